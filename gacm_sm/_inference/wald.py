"""Wald tests of whether a SNP's effect varies.

They use the first step, whose knots are not chosen by looking at the outcome.
"""

import numpy as np
from scipy import stats

from gacm_sm._fitting.response import Response
from gacm_sm._fitting.workspace import Solution
from gacm_sm._typing import Floats


def varying_pvalues(solution: Solution, response: Response, shape: tuple[int, int]) -> Floats:
    """For each SNP and modifier, the p-value of an effect that does not change with it."""
    design, fit = solution.plan.first, solution.steps.first
    edf = fit.edf
    pvalues = np.empty(shape)
    for snp, modifier in np.ndindex(shape):
        own = (design.snp == snp) & (design.modifier == modifier)
        covariance = solution.steps.dispersion * fit.inverse[np.ix_(own, own)]
        statistic = fit.coef[own] @ np.linalg.solve(covariance, fit.coef[own])
        # Under shrinkage the statistic's mean is the effective degrees of freedom.
        df = max(edf[own].sum(), 1.0)
        if response.has_dispersion:
            pvalue = stats.f.sf(statistic / df, df, max(response.n - edf.sum(), 1.0))
        else:
            pvalue = stats.chi2.sf(statistic, df)
        pvalues[snp, modifier] = pvalue
    return pvalues
