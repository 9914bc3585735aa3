"""The priors on the main effects, and on many covariates, while SNPs are being selected.

Under a wide prior their many columns help a model to separate the outcome, and SNPs without effect
are then drawn in to finish the job. So the widths are learned from the fit without SNPs.
"""

import numpy as np

from gacm_sm._fitting.curve_prior import PLENTY, observations
from gacm_sm._fitting.glm import GLMFit, effect_unit, fit_glm, fit_intercept, fit_with_prior
from gacm_sm._fitting.problem import COVARIATE_WIDTH, PRIOR_SCALE, Block, Problem, base_columns
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats, Ints

_WIDTHS = 0.6 ** np.arange(9)
# Under a nonlinear link, main effects grow once strong SNPs are in the model.
_WIDEN = 3.0
_MANY = 5


def base_precision(problem: Problem) -> Floats:
    """The prior precision of the intercept, covariates and main effects."""
    scales = np.concatenate([np.empty(0), *(block.scales for block in problem.blocks)])
    precision, main = problem.base_precision, 1 + problem.n_covariates + np.arange(len(scales))
    sds = problem.prior_sd * scales
    width = _best_width(problem.response, problem.base, precision, problem.null, main, sds)
    precision[main] = (_WIDEN * width * sds) ** -2.0
    return precision


def covariate_width(response: Response, covariates: Floats, blocks: list[Block]) -> float:
    """The relative width of the covariates' prior: narrowed only where they crowd the data."""
    count = covariates.shape[1]
    if response.is_least_squares or count < _MANY or observations(response) >= PLENTY * count:
        return COVARIATE_WIDTH
    (base, widths), intercept = base_columns(covariates, blocks), fit_intercept(response)
    sd, start = PRIOR_SCALE * effect_unit(response, intercept), np.zeros(base.shape[1])
    precision, start[0] = (sd * widths) ** -2.0, intercept.coef[0]
    null = fit_with_prior(response, base, precision, start)
    return _best_width(response, base, precision, null, 1 + np.arange(count), np.full(count, sd))


def _best_width(
    response: Response,
    base: Floats,
    precision: Floats,
    null: tuple[GLMFit, float],
    which: Ints,
    sds: Floats,
) -> float:
    """The multiple of ``sds``, as some columns' prior, that has the highest marginal likelihood."""
    coef, dispersion, values, precision = null[0].coef, null[1], [], precision.copy()
    for width in _WIDTHS:
        precision[which] = (width * sds) ** -2.0
        fit = fit_glm(response, base, dispersion * precision, coef, tol=1e-8)
        coef, misfit = fit.coef, fit.deviance / dispersion + precision @ fit.coef**2
        values.append(-misfit / 2 - np.log(np.diag(fit.cholesky)).sum() - len(sds) * np.log(width))
    return float(_WIDTHS[np.argmax(values)])
