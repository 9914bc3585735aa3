"""The covariance of the two-step estimate, with the first step's error carried into the second."""

import numpy as np
from scipy import linalg

from gacm_sm._fitting.glm import factorize
from gacm_sm._fitting.procedure import Solution
from gacm_sm._fitting.relatedness import indicator
from gacm_sm._fitting.residuals import LEAST_SPARE
from gacm_sm._typing import Floats, Ints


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
        overlap = first.values.T @ (values * fit.weights[:, None])
        carried = 0.0 if oracle else of_first @ (overlap * ~own[:, None])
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


def covariances(solution: Solution, oracle: bool = False) -> dict[str, Floats]:
    """The coefficients' covariance in each of its forms.

    "family" trusts the variance function; "sandwich" and "cluster" use the residuals instead;
    "model" is the paper's, which takes the first step as known. "shrinkage" is the prior's part,
    which the first three include.
    """
    steps, groups = solution.steps, solution.response.groups
    rows = influence(solution, oracle)
    shrinkage = 0.0 if oracle else _gram(prior_spread(solution))
    found = {
        "family": steps.dispersion * _gram(rows * np.sqrt(steps.first.weights)[:, None]),
        "sandwich": score_variance(solution, rows, None),
    }
    if groups is not None:
        found["cluster"] = score_variance(solution, rows, groups)
    return {name: cov + shrinkage for name, cov in found.items()} | {
        "model": _printed(solution),
        "shrinkage": np.zeros_like(found["family"]) + shrinkage,
    }


def score_variance(solution: Solution, rows: Floats, groups: Ints | None) -> Floats:
    """The variance of ``rows`` transposed times the scores, from the first step's residuals."""
    if groups is not None:
        return _gram(indicator(groups).T @ (rows * solution.group_scores[:, None]))
    repeats = np.maximum(solution.response.frequency, 1.0)
    spare = np.maximum(1 - solution.leverage / repeats, LEAST_SPARE)
    return _gram(rows * (solution.steps.first.score / np.sqrt(spare * repeats))[:, None])


def _printed(solution: Solution) -> Floats:
    """The inverse information of each second step on its own."""
    first, fit, design = solution.plan.first, solution.steps.first, solution.design
    cov = np.zeros((len(design.modifier), len(design.modifier)))
    for k, refit in enumerate(solution.steps.refits):
        own = design.modifier == k
        ridge = fit.ridge[first.modifier == k] if refit is None else refit.ridge
        factor = factorize(design.values[:, own], fit.weights, ridge)
        cov[np.ix_(own, own)] = linalg.cho_solve((factor, True), np.eye(len(ridge)))
    return solution.steps.dispersion * cov


def _gram(root: Floats) -> Floats:
    return root.T @ root


def _solve(values: Floats, weights: Floats, ridge: Floats, carried: Floats | float) -> Floats:
    return linalg.cho_solve((factorize(values, weights, ridge), True), (values - carried).T).T
