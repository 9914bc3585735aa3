"""The group lasso on a small set of SNPs, by proximal Fisher scoring."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._design.operator import Blocks
from gacm_sm._fitting.quadratic import Curvature
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats, Ints

# The curvature is kept until the weights have changed by this much, or a step with it has left
# more than this share of the gap, or taken more than this many sweeps.
_DRIFT, _SLOW, _LONG = 0.02, 0.3, 8


def violations(gradient: Floats, coef: Floats, thresholds: Floats) -> Floats:
    """How far each block is from its optimality condition, relative to its threshold."""
    norms = np.linalg.norm(coef, axis=1)
    pull = coef * (thresholds / np.where(norms > 0, norms, 1.0))[:, None]
    return np.maximum(np.linalg.norm(gradient - pull, axis=1) / thresholds - (norms == 0), 0.0)


@dataclass(frozen=True)
class Iterate:
    """Coefficients of the unpenalized columns and of each SNP, and the predictor they give."""

    base: Floats
    coef: Floats
    eta: Floats


@dataclass
class WorkingSet:
    """Minimizes deviance / 2 + sum(ridge * base**2) / 2 + sum(thresholds * block norms).

    ``curvature`` knows the SNPs by their ``names``, and can be handed on to the next set.
    """

    response: Response
    base: Floats
    ridge: Floats
    blocks: Blocks
    names: Ints
    thresholds: Floats
    curvature: Curvature | None

    def solve(self, at: Iterate, tol: float, budget: int) -> tuple[Iterate, float, int]:
        """The solution, its optimality gap, and how many of the ``budget`` sweeps it took."""
        used, sweeps, previous, linear = 0, 0, np.inf, self.response.is_least_squares
        while True:
            score, weights = self.response.working(at.eta)
            gradient, free = self.blocks.gradient(score), self.base.T @ score
            gap = np.abs(free - self.ridge * at.base).max() / self.thresholds.min()
            gap = max(gap, violations(gradient, at.coef, self.thresholds).max())
            if gap <= tol or used >= budget:
                return at, float(gap), used
            drift = np.inf if self.curvature is None else self.curvature.drift(weights)
            struggling = gap > _SLOW * previous or sweeps > _LONG
            if self.curvature is None or drift > (0.0 if struggling else _DRIFT):
                self.curvature, drift = Curvature(self.base, self.ridge, weights), 0.0
            # Far from the optimum the quadratic is a poor model, and not worth solving well.
            aim = max(tol / 2, min(gap, 1.0) / (1000 if linear else 30))
            state, sweeps = self.curvature.descend(
                self.blocks, self.names, self.thresholds, np.append(at.base, at.coef),
                np.append(free, gradient), aim, budget - used,
            )  # fmt: skip
            used, previous = used + sweeps, gap
            base, coef = state[: len(free)], state[len(free) :].reshape(at.coef.shape)
            proposal = Iterate(base, coef, self.base @ base + self.blocks.product(coef))
            accepted = self._backtrack(at, proposal, score)
            if accepted is None and not drift:
                return at, float(gap), used
            at = accepted or at

    def _penalty(self, base: Floats, coef: Floats) -> float:
        return float(self.ridge @ base**2 / 2 + self.thresholds @ np.linalg.norm(coef, axis=1))

    def _backtrack(self, at: Iterate, proposal: Iterate, score: Floats) -> Iterate | None:
        if self.response.is_least_squares:
            return proposal
        penalty = self._penalty(at.base, at.coef)
        current = self.response.deviance(at.eta) / 2 + penalty
        expected = (
            self._penalty(proposal.base, proposal.coef) - penalty - score @ (proposal.eta - at.eta)
        )
        trial = proposal
        for length in 0.5 ** np.arange(30):
            reached = self.response.deviance(trial.eta) / 2 + self._penalty(trial.base, trial.coef)
            if reached <= current * (1 + 1e-13) + 0.1 * length * expected:
                return trial
            trial = Iterate(
                (at.base + trial.base) / 2, (at.coef + trial.coef) / 2, (at.eta + trial.eta) / 2
            )
        return None
