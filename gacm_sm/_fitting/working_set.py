"""The group lasso on a small set of SNPs, by proximal Fisher scoring."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gacm_sm._design.operator import Blocks
from gacm_sm._fitting.glm import factorize
from gacm_sm._fitting.kernels import sweep
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats

_EXTRAPOLATE_EVERY = 6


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


@dataclass(frozen=True)
class WorkingSet:
    """Minimizes deviance / 2 + sum(ridge * base**2) / 2 + sum(thresholds * block norms)."""

    response: Response
    base: Floats
    ridge: Floats
    blocks: Blocks
    thresholds: Floats

    def solve(self, at: Iterate, tol: float, budget: int) -> tuple[Iterate, float, int]:
        """The solution, its optimality gap, and how many of the ``budget`` sweeps it took."""
        used = 0
        while True:
            score, weights = self.response.working(at.eta)
            gap = self._gap(at, score)
            if gap <= tol or used >= budget:
                return at, gap, used
            # Far from the optimum the quadratic is a poor model, and not worth solving well.
            aim = tol / 2 if self.response.is_least_squares else max(tol / 2, min(gap, 1.0) / 30)
            proposal, sweeps = self._solve_quadratic(at, score, weights, aim, budget - used)
            used += sweeps
            accepted = self._backtrack(at, proposal, score)
            if accepted is None:
                return at, gap, used
            at = accepted

    def _gap(self, at: Iterate, score: Floats) -> float:
        gradient = self.blocks.gradient(score)
        free = np.abs(self.base.T @ score - self.ridge * at.base).max() / self.thresholds.min()
        return float(max(free, violations(gradient, at.coef, self.thresholds).max()))

    def _penalty(self, base: Floats, coef: Floats) -> float:
        return float(self.ridge @ base**2 / 2 + self.thresholds @ np.linalg.norm(coef, axis=1))

    def _solve_quadratic(
        self, at: Iterate, score: Floats, weights: Floats, tol: float, budget: int
    ) -> tuple[Iterate, int]:
        curvatures, axes = np.linalg.eigh(self.blocks.grams(weights))
        curvatures = np.maximum(curvatures, 1e-12 * curvatures[:, -1:])
        factor = factorize(self.base, weights, self.ridge)
        inverse = linalg.cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
        q, size = len(at.base), len(at.base) + at.coef.size

        def parts(state: Floats) -> tuple[Floats, Floats, Floats]:
            return state[:q], state[q:size].reshape(at.coef.shape), state[size:]

        def objective(state: Floats) -> float:
            base, coef, change = parts(state)
            return float(change @ (weights * change / 2 - score)) + self._penalty(base, coef)

        state = np.concatenate([at.base, at.coef.ravel(), np.zeros(len(score))])
        base, coef, change = parts(state)
        history: list[Floats] = []
        sweeps, worst = 0, np.inf
        while sweeps < budget and worst > tol:
            residual = score - weights * change
            worst = sweep(
                self.blocks.snps, self.blocks.bases, weights, axes, curvatures, self.thresholds,
                coef, residual, change,
            )  # fmt: skip
            step = inverse @ (self.base.T @ residual - self.ridge * base)
            base += step
            change += self.base @ step
            sweeps += 1
            history.append(state.copy())
            if len(history) == _EXTRAPOLATE_EVERY and worst > tol:
                guess = _anderson(np.array(history), size)
                if objective(guess) < objective(state):
                    state[:] = guess
                history.clear()
        return Iterate(base, coef, self.base @ base + self.blocks.product(coef)), sweeps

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


def _anderson(history: Floats, size: int) -> Floats:
    """Extrapolate from the last sweeps, which zigzag between SNPs in strong LD."""
    steps = np.diff(history[:, :size], axis=0)
    gram = steps @ steps.T
    gram += (1e-12 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    mix = np.linalg.solve(gram / np.trace(gram), np.ones(len(gram)))
    return mix @ history[1:] / mix.sum()
