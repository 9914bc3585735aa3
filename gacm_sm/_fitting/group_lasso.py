"""The group lasso over all SNPs: strong rule, working set and a full optimality check."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._fitting.glm import find_undetermined, fit_glm
from gacm_sm._fitting.problem import Problem
from gacm_sm._fitting.working_set import Iterate, WorkingSet
from gacm_sm._typing import Floats, Ints

# The working set grows by at most this many SNPs at once, or by its own size.
_GROWTH = 20
# With no more candidates than this, reading their columns beats a pass over all SNPs.
_FEW = 256


@dataclass(frozen=True)
class PathPoint:
    """The solution at one penalty. ``coef`` has a row per ``active`` SNP, forced ones aside."""

    penalty: float
    active: Ints
    coef: Floats
    base: Floats
    eta: Floats
    deviance: float
    objective: float
    gap: float
    sweeps: int
    converged: bool


class GroupLasso:
    """Minimizes deviance / (2 n) + penalty * sum(weights * block norms), warm from the last call.

    The base columns and the forced SNPs are unpenalized, unless they have no finite fit of their
    own: then they keep their weak prior. An infinite weight leaves a SNP out.
    """

    def __init__(self, problem: Problem, weights: Floats, maxiter: int, tol: float) -> None:
        self.problem, self.maxiter, self.tol = problem, maxiter, tol
        self._pool = np.flatnonzero(problem.candidates & np.isfinite(weights))
        self._weights = weights[self._pool]
        self._base, self._ridge, start = _fit_unpenalized(problem)
        width = problem.operator.basis.shape[1]
        self._active = np.empty(0, dtype=np.intp)
        self._at = Iterate(start, np.empty((0, width)), self._base @ start)
        self._entry = self._entry_penalties(self._at.eta)
        self.largest_penalty = self._last = float(self._entry.max(initial=0.0))

    def next_penalty(self, smallest_ratio: float) -> float:
        """A penalty at which few more SNPs enter, so that no pass is spent where none does."""
        waiting = np.sort(np.delete(self._entry, self._active))[::-1]
        rank = len(self._active) // 6
        entry = 0.98 * waiting[rank] if rank < len(waiting) else 0.0
        return float(np.clip(entry, smallest_ratio * self._last, 0.98 * self._last))

    def solve(self, penalty: float) -> PathPoint:
        """The solution at a positive penalty."""
        response, operator = self.problem.response, self.problem.operator
        members, at = self._active, self._at
        joining = self._strongest(members, min(2 * penalty - self._last, penalty))
        gap, sweeps = 0.0, 0
        while len(members) + len(joining):
            members = np.concatenate([members, joining])
            padding = np.zeros((len(joining), at.coef.shape[1]))
            working = WorkingSet(
                response, self._base, self._ridge, operator.blocks(self._pool[members]),
                response.n * penalty * self._weights[members],
            )  # fmt: skip
            at = Iterate(at.base, np.vstack([at.coef, padding]), at.eta)
            at, gap, used = working.solve(at, self.tol, self.maxiter - sweeps)
            sweeps += used
            self._entry = self._entry_penalties(at.eta)
            joining = self._strongest(members, penalty * (1 + self.tol))
            if gap > self.tol or not len(joining):
                break
        gap = max(gap, np.delete(self._entry, members).max(initial=0.0) / penalty - 1)

        norms = np.linalg.norm(at.coef, axis=1)
        keep = np.flatnonzero(norms)[np.argsort(members[norms > 0])]
        self._active, self._at = members[keep], Iterate(at.base, at.coef[keep], at.eta)
        self._last = min(penalty, self.largest_penalty)
        deviance = response.deviance(at.eta)
        objective = (deviance + self._ridge @ at.base**2) / (2 * response.n)
        return PathPoint(
            penalty=penalty,
            active=self._pool[self._active],
            coef=self._at.coef,
            base=at.base,
            eta=at.eta,
            deviance=deviance,
            objective=float(objective + penalty * self._weights[members] @ norms),
            gap=float(gap),
            sweeps=sweeps,
            converged=bool(gap <= self.tol),
        )

    def _entry_penalties(self, eta: Floats) -> Floats:
        """Below which penalty each SNP would leave zero, the rest held still."""
        response, operator = self.problem.response, self.problem.operator
        score = response.working(eta)[0]
        if len(self._pool) <= _FEW:
            gradient = operator.gradient(score, self._pool)
        else:
            gradient = operator.gradient(score)[self._pool]
        return np.linalg.norm(gradient, axis=1) / (response.n * self._weights)

    def _strongest(self, members: Ints, level: float) -> Ints:
        above = np.setdiff1d(np.flatnonzero(self._entry > level), members)
        return above[np.argsort(-self._entry[above])][: max(_GROWTH, len(members))]


def _fit_unpenalized(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """The columns outside the penalty, their ridge, and their fit before any SNP enters."""
    null, dispersion = problem.null
    forced = problem.operator.columns(problem.forced)
    base = np.hstack([problem.base, forced])
    precision = np.append(problem.base_precision, np.full(forced.shape[1], problem.prior_sd**-2))
    start = np.append(null.coef, np.zeros(forced.shape[1]))
    fit = fit_glm(problem.response, base, dispersion * precision, start)
    if not find_undetermined(problem.response, base, fit).any():
        fit = fit_glm(problem.response, base, np.zeros(len(start)), fit.coef)
    return base, fit.ridge, fit.coef
