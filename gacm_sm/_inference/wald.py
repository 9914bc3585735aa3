"""Wald tests of whether a SNP has an effect, whether it varies, and whether nonlinearly.

They use the first step, whose knots are not chosen by looking at the outcome, and take the prior
off the coefficients that they test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import linalg, special, stats

from gacm_sm import _tuning as tuning
from gacm_sm._design.coordinates import Coordinates
from gacm_sm._estimation.apart import OwnBlocks
from gacm_sm._estimation.two_step import TwoStepFit
from gacm_sm._glm.resampling import clusters
from gacm_sm._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class ShapeTests:
    """P-values with a row per SNP. ``varying`` has a column per modifier, and ``nonlinear`` one
    per environment."""

    any_effect: Floats
    varies: Floats
    varying: Floats
    nonlinear: Floats


@dataclass(frozen=True)
class _Block:
    """One SNP's coefficients, with their inverse curvature, their ridge and their modifiers.

    ``robust`` gives the cluster-robust covariance of some contrasts of them, a column for each.
    """

    coef: Floats
    inverse: Floats
    ridge: Floats
    modifier: Ints
    robust: Callable[[Floats], Floats]


def shape_tests(coordinates: Coordinates, solution: TwoStepFit) -> ShapeTests:
    """Every test of every SNP in the fit."""
    layout, apart, groups = coordinates.layout, solution.apart, clusters(solution.response)
    size, count = solution.plan.first.snp.max() + 1, len(layout.modifiers)
    inside = zip(coordinates.columns.x, layout.environments, strict=True)
    x = [np.clip(values, *env.limits) for values, env in inside]
    lines = [_line(b(own), own) for b, own in zip(coordinates.first_bases, x, strict=True)]
    blocks = {j: (_in_fit(solution, j), lines) for j in range(size)}
    if apart is not None:
        lines = [_line(apart.columns[:, apart.modifier == k], own) for k, own in enumerate(x)]
        for place, (j, variance) in enumerate(zip(apart.snps, _robust(solution), strict=True)):
            blocks[j] = _with_own(blocks[j][0], apart, place, variance), lines
    test = partial(_pvalue, solution, 0 if groups is None else solution.response.count(groups))
    tests = ShapeTests(
        np.empty(size), np.empty(size), np.empty((size, count)), np.empty((size, len(lines)))
    )
    for j, (block, lines) in blocks.items():
        own = block.modifier < count - layout.adjusted
        tests.any_effect[j] = test(block, own)
        tests.varies[j] = test(block, own & (block.modifier >= 0))
        tests.varying[j] = [test(block, block.modifier == k) for k in range(count)]
        tests.nonlinear[j] = [test(block, block.modifier == k, v) for k, v in enumerate(lines)]
    return tests


def _in_fit(solution: TwoStepFit, j: int) -> _Block:
    first, fit = solution.plan.first, solution.first
    own = first.snp == j

    @cache
    def cov() -> Floats:
        return solution.rows.variance(first.design @ fit.inverse[:, own], solution.response.groups)

    inverse, modifier = fit.inverse[np.ix_(own, own)], first.modifier[own]
    return _Block(fit.coef[own], inverse, fit.ridge[own], modifier, lambda c: c.T @ cov() @ c)


def _robust(solution: TwoStepFit) -> Floats:
    """The cluster-robust variance of each constant that stands alone, where groups allow it."""
    first, apart, groups = solution.plan.first, solution.apart, clusters(solution.response)
    assert apart is not None
    if groups is None:
        return np.zeros(len(apart.snps))
    rows = first.design @ solution.first.inverse[:, np.isin(first.snp, apart.snps)]
    return np.diag(solution.rows.variance(rows, groups))


def _with_own(constant: _Block, apart: OwnBlocks, place: int, variance: float) -> _Block:
    """A SNP's ``constant`` with its block from ``apart``, which is orthogonal to it."""
    inverse = np.linalg.inv(apart.information[place] + np.diag(apart.ridge))
    observed = apart.observed.get("cluster", apart.information)[place]
    cov = linalg.block_diag(variance, inverse @ observed @ inverse)
    return _Block(
        np.append(constant.coef, inverse @ apart.scores[place]),
        linalg.block_diag(constant.inverse, inverse),
        np.append(constant.ridge, apart.ridge),
        np.append(-1, apart.modifier),
        lambda contrasts: contrasts.T @ cov @ contrasts,
    )


def _pvalue(
    solution: TwoStepFit, groups: int, block: _Block, tested: Bools, allowed: Floats | None = None
) -> float:
    """That of some coefficients being zero, or a multiple of ``allowed``, among so many ``groups``.

    NaN if there is nothing to test, or the data say nothing of it.
    """
    fit, response = solution.first, solution.response
    # With as many coefficients as rows, no noise is left to test against.
    if not tested.any() or (response.has_dispersion and response.n - fit.edf.sum() < 0.5):
        return np.nan
    posterior = np.linalg.inv(block.inverse[np.ix_(tested, tested)])
    information = posterior - np.diag(block.ridge[tested])
    shares, axes = linalg.eigh(information, posterior)
    # Along these axes the scores are independent, each with the dispersion as its variance.
    axes = axes[:, shares > tuning.SILENT] / np.sqrt(shares[shares > tuning.SILENT])
    if allowed is not None and axes.size:
        axes = axes @ linalg.null_space((allowed @ information @ axes)[None])
    df = axes.shape[1]
    if not df:
        return np.nan
    scores = block.coef[tested] @ posterior @ axes
    if response.has_dispersion:
        residual_df = max(response.n - fit.edf.sum(), 1.0)
        pvalue = special.fdtrc(df, residual_df, scores @ scores / solution.dispersion / df)
    else:
        pvalue = special.chdtrc(df, scores @ scores)
    if df < groups / 3:
        variance = block.robust(np.eye(len(tested))[:, tested] @ posterior @ axes)
        statistic = scores @ np.linalg.pinv(variance) @ scores
        # Where few groups carry the allele, the robust test alone rejects far too often.
        robust = stats.f.sf(statistic * (groups - df) / (df * (groups - 1)), df, groups - df)
        pvalue = max(pvalue, robust)
    return float(pvalue)


def _line(columns: Floats, x: Floats) -> Floats | None:
    """The coefficients of a straight line; None where the curves hold none, as cyclic ones."""
    target = (x - x.mean()) / x.std()
    centred = columns - columns.mean(axis=0)
    coef = np.linalg.lstsq(centred, target, rcond=None)[0]
    return coef if np.abs(centred @ coef - target).max() < 1e-5 else None


def q_values(pvalues: Floats, constancy: Floats) -> Floats:
    """The false discovery rate at which each SNP is found to vary.

    It is the larger of two. Benjamini and Hochberg's trusts no prior, and takes the SNPs as given.
    The other is the mean of ``constancy``, each SNP's posterior probability of not varying, over
    all that are at least as likely to vary. Its prior allows for all the SNPs that were not
    selected.
    """
    q, tested = np.full(len(pvalues), np.nan), np.flatnonzero(~np.isnan(pvalues))
    if len(tested):
        q[tested] = np.maximum(
            stats.false_discovery_control(pvalues[tested]), false_discovery_rates(constancy[tested])
        )
    return q


def false_discovery_rates(doubts: Floats) -> Floats:
    """From each claim's probability of being false: their mean over all that are as sure."""
    ranked = np.sort(doubts)
    counts = np.searchsorted(ranked, doubts, side="right")
    return np.cumsum(ranked)[counts - 1] / counts
