"""Step one of the estimate, under whichever prior was asked for."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._fitting.curve_prior import adapt_prior
from gacm_sm._fitting.glm import WIDE, GLMFit, find_undetermined, fit_intercept, fit_with_prior
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.two_step import Plan
from gacm_sm._typing import Bools


@dataclass(frozen=True)
class FirstStep:
    """``plan`` has the prior that was used; the data alone leave ``undetermined`` open."""

    plan: Plan
    fit: GLMFit
    dispersion: float
    undetermined: Bools


def first_step(plan: Plan, response: Response, adapt: bool) -> FirstStep:
    """Fit under the weak prior; then narrow it, if ``adapt``, or lift it, if the plan has none."""
    values, precision = plan.first.values, plan.first.precision
    start = np.zeros(len(precision))
    start[0] = fit_intercept(response).coef[0]
    fit, dispersion = fit_with_prior(response, values, precision, start)
    undetermined = find_undetermined(response, values, fit)
    if adapt:
        plan = plan.narrowed(adapt_prior(plan, response, fit))
        fit, dispersion = fit_with_prior(response, values, plan.first.precision, fit.coef)
    elif not plan.prior:
        weakest = precision / WIDE**2 * undetermined.any()
        fit, dispersion = fit_with_prior(response, values, weakest, fit.coef)
    return FirstStep(plan, fit, dispersion, undetermined)
