"""Narrow the prior on the SNPs' curves where the data are scarce.

With few observations for each coefficient, a fixed weak prior leaves the curves noisy, and under a
nonlinear link that noise inflates every effect. So the width is learned from the marginal
likelihood, then widened a little, because Laplace's method finds it too narrow for strong effects
and errors must stay honest.
"""

import numpy as np

from gacm_sm._fitting.glm import GLMFit, effect_unit, fit_intercept, fit_with_prior
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.two_step import Plan
from gacm_sm._typing import Floats

# With this many observations for each coefficient, the weak prior is left as it is.
PLENTY = 50.0
_WIDEN = 1.3


def adapt_prior(plan: Plan, response: Response, fit: GLMFit) -> Floats:
    """The share of the weak prior's SD that each curve keeps: a row per SNP, a column per
    modifier. ``fit`` is the first step under the weak prior."""
    design = plan.first
    widths = np.ones((design.snp.max() + 1, design.modifier.max() + 1))
    least = observations(response) / len(design.snp) / PLENTY
    # The curves learn their width from each other, and so do the nuisance terms.
    kinds = [list(range(len(plan.candidates))), [] if plan.nuisance is None else [plan.nuisance]]
    if least >= 1 or not len(widths) or not any(kinds):
        return widths
    own = (design.snp >= 0) & (design.modifier >= 0)
    cell = np.ravel_multi_index((design.snp[own], design.modifier[own]), widths.shape)
    for _ in range(50):
        # MacKay's update: a variance is the sum of squares over the degrees of freedom it took.
        squares = np.bincount(cell, (design.precision * fit.coef**2)[own]).reshape(widths.shape)
        edf, previous = np.bincount(cell, fit.edf[own]).reshape(widths.shape), widths.copy()
        for kind in filter(None, kinds):
            shared = squares[:, kind].sum() / edf[:, kind].sum()
            # One strong curve among many flat ones must not be held to their common width.
            variances = np.maximum((squares + shared) / (edf + 1), shared)[:, kind]
            widths[:, kind] = np.clip(np.sqrt(variances), least / _WIDEN, 1.0)
        if np.allclose(widths, previous, rtol=5e-3, atol=0):
            break
        precision = design.narrowed(widths).precision
        fit = fit_with_prior(response, design.values, precision, fit.coef)[0]
    return np.minimum(_WIDEN * widths, 1.0)


def observations(response: Response) -> float:
    """The sample size, less where a row says little: a rare outcome, or mostly zero counts."""
    null = fit_intercept(response)
    dispersion = response.pearson(null.eta) / response.n if response.has_dispersion else 1.0
    worth = 4 * null.weights.sum() * effect_unit(response, null) ** 2 / dispersion
    return float(min(response.n, worth))
