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
_PLENTY = 50.0
_WIDEN = 1.3


def adapt_prior(plan: Plan, response: Response, fit: GLMFit) -> Floats:
    """The share of the weak prior's SD that each curve keeps: a row per SNP, a column per
    environment. ``fit`` is the first step under the weak prior."""
    design = plan.first
    shape = (design.snp.max() + 1, len(plan.candidates))
    least = _observations(response) / len(design.snp) / _PLENTY
    if least >= 1 or not all(shape):
        return np.ones(shape)
    curved = (design.snp >= 0) & (design.modifier >= 0) & (design.modifier < shape[1])
    curve = np.ravel_multi_index((design.snp[curved], design.modifier[curved]), shape)
    widths = np.ones(shape)
    for _ in range(50):
        # MacKay's update: a variance is the sum of squares over the degrees of freedom it took.
        squares = np.bincount(curve, (design.precision * fit.coef**2)[curved])
        edf = np.bincount(curve, fit.edf[curved])
        shared = squares.sum() / edf.sum()
        # One strong curve among many flat ones must not be held to their common width.
        own = np.maximum((squares + shared) / (edf + 1), shared)
        previous, widths = widths, np.clip(np.sqrt(own), least / _WIDEN, 1.0).reshape(shape)
        if np.allclose(widths, previous, rtol=5e-3, atol=0):
            break
        fit = fit_with_prior(response, design.values, design.narrowed(widths).precision, fit.coef)[
            0
        ]
    return np.minimum(_WIDEN * widths, 1.0)


def _observations(response: Response) -> float:
    """The sample size, less where a row says little: a rare outcome, or mostly zero counts."""
    null = fit_intercept(response)
    dispersion = response.pearson(null.eta) / response.n if response.has_dispersion else 1.0
    worth = 4 * null.weights.sum() * effect_unit(response, null) ** 2 / dispersion
    return float(min(response.n, worth))
