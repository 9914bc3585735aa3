"""The prior on the main effects while SNPs are being selected.

Under a wide prior their many columns help a model to separate the outcome, and SNPs without effect
are then drawn in to finish the job. So the width is learned from the fit without SNPs.
"""

import numpy as np

from gacm_sm._fitting.glm import fit_glm
from gacm_sm._fitting.problem import Problem
from gacm_sm._typing import Floats

_WIDTHS = 0.6 ** np.arange(9)
# Under a nonlinear link, main effects grow once strong SNPs are in the model.
_WIDEN = 3.0


def base_precision(problem: Problem) -> Floats:
    """The prior precision of the intercept, covariates and main effects."""
    null, dispersion = problem.null
    scales = np.concatenate([np.empty(0), *(block.scales for block in problem.blocks)])
    fixed = problem.base_precision[: problem.base.shape[1] - len(scales)]
    coef, values = null.coef, []
    for width in _WIDTHS * problem.prior_sd:
        precision = np.append(fixed, (width * scales) ** -2.0)
        fit = fit_glm(problem.response, problem.base, dispersion * precision, coef, tol=1e-8)
        coef, misfit = fit.coef, fit.deviance / dispersion + precision @ fit.coef**2
        values.append(
            -misfit / 2 - np.log(np.diag(fit.cholesky)).sum() - len(scales) * np.log(width)
        )
    width = _WIDEN * _WIDTHS[np.argmax(values)] * problem.prior_sd
    return np.append(fixed, (width * scales) ** -2.0)
