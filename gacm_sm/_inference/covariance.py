"""The covariance of the two-step estimate, with the first step's error carried into the second."""

import numpy as np
from scipy import linalg

from gacm_sm._fitting.glm import factorize
from gacm_sm._fitting.workspace import Solution
from gacm_sm._typing import Floats


def influence(solution: Solution, oracle: bool = False) -> Floats:
    """To first order, the estimate's error is this matrix's transpose times the rows' scores.

    The oracle's offsets are true, so nothing is carried from its first step.
    """
    first, fit = solution.plan.first, solution.steps.first
    refits, modifier = solution.steps.refits, solution.design.modifier
    of_first = first.values @ fit.inverse
    result = np.empty_like(solution.design.values)
    constants = ~np.isin(first.modifier, range(len(refits)))
    result[:, ~np.isin(modifier, range(len(refits)))] = (
        _solve(first.values[:, constants], fit.weights, fit.ridge[constants], 0.0)
        if oracle
        else of_first[:, constants]
    )
    for k, refit in enumerate(refits):
        own, values = first.modifier == k, solution.design.values[:, modifier == k]
        if refit is None:
            result[:, modifier == k] = of_first[:, own]
            continue
        overlap = first.values[:, ~own].T @ (values * fit.weights[:, None])
        carried = 0.0 if oracle else of_first[:, ~own] @ overlap
        result[:, modifier == k] = _solve(values, fit.weights, refit.ridge, carried)
    return result


def prior_spread(solution: Solution) -> Floats:
    """A square root of the error expected from shrinkage, were the truth drawn from the prior.

    With it, the covariance of a one-step fit is the posterior's, and where the data say nothing
    the errors are wide, not zero.
    """
    plan, fit = solution.plan, solution.steps.first
    refits, modifier = solution.steps.refits, solution.design.modifier
    of_first = np.sqrt(solution.steps.dispersion * fit.ridge)[:, None] * fit.inverse
    result = np.empty((len(of_first), len(modifier)))
    constants = ~np.isin(plan.first.modifier, range(len(refits)))
    result[:, ~np.isin(modifier, range(len(refits)))] = of_first[:, constants]
    for k, refit in enumerate(refits):
        own = of_first[:, plan.first.modifier == k]
        result[:, modifier == k] = (
            own if refit is None else own @ plan.candidates[k][refit.choice].carry.T
        )
    return result


def model_root(solution: Solution, oracle: bool = False) -> Floats:
    """A matrix whose cross-product is the covariance, if the family's variance is right."""
    spread = np.sqrt(solution.steps.dispersion * solution.steps.first.weights)
    noise = influence(solution, oracle) * spread[:, None]
    return noise if oracle else np.vstack([noise, prior_spread(solution)])


def _solve(values: Floats, weights: Floats, ridge: Floats, carried: Floats | float) -> Floats:
    return linalg.cho_solve((factorize(values, weights, ridge), True), (values - carried).T).T
