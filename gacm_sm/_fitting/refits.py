"""The two-step estimate under many weightings of the rows at once.

One refit is too small to keep Python's overhead in proportion, so a batch advances together.
Everything has a row per weighting, and starts from the estimate on the whole sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from gacm_sm._fitting.glm import WIDE
from gacm_sm._fitting.procedure import Solution
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Bools, Floats, Ints

_MAX_STEPS = 100
# A refit ends with the step that gains less than this, in units of a chi-square statistic.
_TOLERANCE = 0.02
# Where no row has more leverage than this, the sample's curvature serves for the first steps.
_SMALL_LEVERAGE = 0.35
_SHARED_STEPS = 6


@dataclass(frozen=True)
class _Fits:
    coef: Floats
    deviance: Floats
    edf: Floats
    converged: Bools


@dataclass(frozen=True)
class Refits:
    """``first`` has step one's coefficients. For each environment, ``choices`` says which of the
    plan's candidates step two took (-1 for none), and ``second`` has each one's coefficients."""

    first: Floats
    choices: list[Ints]
    second: list[list[Floats]]
    converged: Bools


class Refitter:
    """Repeats a solution's two steps, with the same prior, dispersion and candidate knots."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        plan, fit = solution.plan, solution.steps.first
        self._ridge = np.maximum(
            fit.ridge, solution.steps.dispersion * plan.first.precision / WIDE**2
        )
        self._shared = solution.leverage.max() < _SMALL_LEVERAGE

    def __call__(self, factors: Floats) -> Refits:
        """Refit with each row counted ``factors`` times."""
        plan, steps = self._solution.plan, self._solution.steps
        response = self._solution.response.reweighted(factors)
        response = replace(response, offset=np.broadcast_to(response.offset, factors.shape))
        start = np.tile(steps.first.coef, (len(factors), 1))
        first = self._fit(response, plan.first.values, self._ridge, start)
        converged, choices, second = first.converged, [], []
        for k, options in enumerate(plan.candidates):
            own = plan.first.modifier == k
            rest = response.shifted((first.coef * ~own) @ plan.first.values.T)
            fits, bics = [], []
            for option in options:
                ridge = plan.ridge(option, steps.dispersion)
                start = first.coef[:, own] @ option.carry.T
                fits.append(self._fit(rest, option.design.values, ridge, start))
                charge = plan.charge(option, fits[-1].edf, self._solution.response.n)
                bics.append(fits[-1].deviance / steps.dispersion + charge)
            choice = np.where(np.isfinite(bics).any(axis=0), np.argmin(bics, axis=0), -1)
            reached = np.array([fit.converged for fit in fits])[choice, range(len(choice))]
            converged = converged & (reached | (choice < 0))
            choices.append(choice)
            second.append([fit.coef for fit in fits])
        return Refits(first.coef, choices, second, converged)

    def _fit(self, response: Response, design: Floats, ridge: Floats, coef: Floats) -> _Fits:
        """Fisher scoring with step halving; a start with invalid means keeps infinite deviance."""
        coef, eta = coef.copy(), coef @ design.T
        deviance = response.deviances(eta)
        converged, edf = np.zeros(len(coef), dtype=bool), np.zeros(len(coef))
        live = np.flatnonzero(np.isfinite(deviance))
        hessian = _hessians(design, self._solution.steps.first.weights[None], ridge)[0]
        for taken in range(_MAX_STEPS):
            if not len(live):
                break
            part = _rows(response, live)
            score, weights = part.working(eta[live])
            gradient = score @ design - ridge * coef[live]
            own = not self._shared or taken >= _SHARED_STEPS
            curvature = _hessians(design, weights, ridge) if own else hessian
            step = _solve(curvature, gradient)
            gain = np.einsum("bq,bq->b", gradient, step)
            objective = deviance[live] + coef[live] ** 2 @ ridge

            done = gain <= _TOLERANCE * self._solution.steps.dispersion
            if done.any():
                ended, last = live[done], curvature[done] if own else curvature
                coef[ended] += step[done]
                deviance[ended] = objective[done] - gain[done] - coef[ended] ** 2 @ ridge
                spread = np.diagonal(np.linalg.inv(last), axis1=-2, axis2=-1)
                edf[ended], converged[ended] = len(ridge) - spread @ ridge, True
            trying = np.flatnonzero(~done)
            for length in 0.5 ** np.arange(30):
                if not len(trying):
                    break
                trial = coef[live[trying]] + length * step[trying]
                moved = trial @ design.T
                reached = _rows(part, trying).deviances(moved)
                better = (
                    reached + trial**2 @ ridge <= objective[trying] - 0.2 * length * gain[trying]
                )
                kept = live[trying[better]]
                coef[kept], eta[kept], deviance[kept] = (
                    trial[better],
                    moved[better],
                    reached[better],
                )
                trying = trying[~better]
            live = np.setdiff1d(live[~done], live[trying])
        return _Fits(coef, deviance, edf, converged)


def _rows(response: Response, which: Ints) -> Response:
    if len(which) == len(response.frequency):
        return response
    return replace(response, frequency=response.frequency[which], offset=response.offset[which])


def _hessians(design: Floats, weights: Floats, ridge: Floats) -> Floats:
    hessians = np.empty((len(weights), len(ridge), len(ridge)))
    for hessian, root in zip(hessians, np.sqrt(weights), strict=True):
        drawn = np.flatnonzero(root)
        rooted = design[drawn] * root[drawn, None]
        np.matmul(rooted.T, rooted, out=hessian)
    diagonal = np.einsum("bqq->bq", hessians)
    # The floor keeps a resample with one outcome, whose weights vanish, from being singular.
    diagonal += ridge + 1e-13 * diagonal.max(axis=1, keepdims=True)
    return hessians


def _solve(curvature: Floats, gradient: Floats) -> np.ndarray:
    if curvature.ndim == 2:
        return np.linalg.solve(curvature, gradient.T).T
    return np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
