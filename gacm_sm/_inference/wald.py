"""Wald tests of whether a SNP's effect varies.

They use the first step, whose knots are not chosen by looking at the outcome, and take the prior
off the coefficients that they test.
"""

import numpy as np
from scipy import linalg, stats

from gacm_sm._fitting.response import Response
from gacm_sm._fitting.workspace import Solution
from gacm_sm._typing import Bools, Floats

# A direction on which the data have less than this share of the say is not tested.
_SILENT = 1e-3


def wald_pvalue(solution: Solution, response: Response, tested: Bools) -> float:
    """The p-value of some first-step coefficients being zero; NaN if the data say nothing."""
    fit, dispersion = solution.steps.first, solution.steps.dispersion
    posterior = np.linalg.inv(fit.inverse[np.ix_(tested, tested)])
    shares, axes = linalg.eigh(posterior - np.diag(fit.ridge[tested]), posterior)
    heard = shares > _SILENT
    df = np.count_nonzero(heard)
    if not df:
        return np.nan
    statistic = ((fit.coef[tested] @ posterior @ axes[:, heard]) ** 2 / shares[heard]).sum()
    if response.has_dispersion:
        residual_df = max(response.n - fit.edf.sum(), 1.0)
        return float(stats.f.sf(statistic / dispersion / df, df, residual_df))
    return float(stats.chi2.sf(statistic, df))


def varying_pvalues(solution: Solution, response: Response, shape: tuple[int, int]) -> Floats:
    """For each SNP and modifier, the p-value of an effect that does not change with it."""
    design = solution.plan.first
    pvalues = [
        wald_pvalue(solution, response, (design.snp == snp) & (design.modifier == modifier))
        for snp, modifier in np.ndindex(shape)
    ]
    return np.reshape(pvalues, shape)
