"""The log marginal likelihood of a set of SNPs, by Laplace's method.

Each SNP has its own component of the effect prior. The sum over all their combinations is taken
around the best one, a SNP at a time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp
from statsmodels.genmod import families

from gacm_sm._fitting.effect_prior import default_prior
from gacm_sm._fitting.glm import GLMFit, fit_glm
from gacm_sm._fitting.main_prior import base_precision
from gacm_sm._fitting.problem import Problem
from gacm_sm._typing import Floats, Ints

_ROUNDS = 8
# The odds against each set size, given the one before. With all sizes alike, a study without any
# effect would select a SNP nearly one time in twenty.
_FIRST_ODDS, _LATER_ODDS = 2.0, 1.3
# The odds against one more SNP never fall below this, however few candidates are left.
_LEAST_ODDS = 10.0


@dataclass(frozen=True)
class Scored:
    """A set of SNPs at its posterior mode. ``sd`` and ``coef`` have a row per SNP.

    ``support`` is each SNP's log Bayes factor given the others. ``value`` is the log marginal
    likelihood plus the log prior of the set, up to a constant.
    """

    snps: tuple[int, ...]
    components: Ints
    sd: Floats
    coef: Floats
    fit: GLMFit
    dispersion: float
    support: Floats
    value: float


class Evidence:
    """Scores sets of SNPs, each once."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.prior = problem, default_prior(problem)
        null, dispersion = problem.null
        response = problem.response
        # With exact zeros the deviance misjudges the dispersion; Pearson's statistic sets it right.
        zeros = isinstance(response.family, families.Tweedie) or bool(response.dispersed)
        self._size = response.n * (null.deviance / response.pearson(null.eta) if zeros else 1.0)
        self._width = problem.operator.basis.shape[1]
        self._base_precision = base_precision(problem)
        self._values: dict[tuple[int, ...], float] = {}
        nothing = np.empty((0, self._width))
        none = np.empty(0, dtype=np.intp)
        start = Scored((), none, nothing, nothing, null, dispersion, np.empty(0), 0.0)
        self.empty = self.score(np.empty(0, dtype=np.intp), start)

    def size_cost(self, size: int) -> float:
        """Minus the log prior of one set of this many SNPs: a little over log C(p, s)."""
        entered = np.arange(1, size - len(self.problem.forced) + 1)
        odds = (self.problem.n_tested - entered + 1) / entered
        odds *= np.where(entered == 1, _FIRST_ODDS, _LATER_ODDS)
        return float(np.log(np.maximum(odds, _LEAST_ODDS)).sum())

    def known(self, snps: Ints) -> float | None:
        """The value of a set that was scored before."""
        return self._values.get(self._key(snps))

    def score(self, snps: Ints, near: Scored) -> Scored:
        """Score ``snps`` and the forced SNPs, starting from the fit of a similar set."""
        key = self._key(snps)
        components, coef = np.zeros(len(key), dtype=np.intp), np.zeros((len(key), self._width))
        kept, was_kept = np.isin(key, near.snps), np.isin(near.snps, key)
        components[kept], coef[kept] = near.components[was_kept], near.coef[was_kept]
        if not kept.all():
            entering = Quadratic(self, near).entering(np.array(key)[~kept])
            components[~kept] = np.argmax(entering, axis=1)

        best = self._settle(key, self._laplace(key, components, coef, near))
        if not best.fit.converged:
            best = replace(best, value=-np.inf)
        self._values[key] = best.value
        return best

    def _settle(self, snps: tuple[int, ...], at: Scored) -> Scored:
        """Move the SNPs to their best components, then sum over each one's alternatives."""
        for attempt in range(_ROUNDS, -1, -1):
            weighted = Quadratic(self, at).members()
            own = weighted[np.arange(len(snps)), at.components]
            gains = weighted.max(axis=1) - own
            if not attempt or not gains.any():
                break
            # All at once is quick; SNPs in LD can spoil it for each other, so then one alone.
            for moving in np.unique([gains > 0, gains == gains.max()], axis=0)[::-1]:
                components = np.where(moving, weighted.argmax(axis=1), at.components)
                moved = self._laplace(snps, components, at.coef, at)
                if moved.value > at.value:
                    at = moved
                    break
            else:
                break
        support = logsumexp(weighted, axis=1)
        value = at.value + (support - own).sum() - self.size_cost(len(snps))
        return replace(at, support=support, value=value)

    def _key(self, snps: Ints) -> tuple[int, ...]:
        return tuple(int(j) for j in np.union1d(snps, self.problem.forced))

    def _laplace(
        self, snps: tuple[int, ...], components: Ints, coef: Floats, near: Scored
    ) -> Scored:
        """The joint log probability of the data and the components, at the best dispersion."""
        problem, response = self.problem, self.problem.response
        q = problem.base.shape[1]
        sd = np.array([self.prior.sd(c) for c in components]).reshape(coef.shape)
        used = sd > 0
        design = problem.operator.beside(problem.base, np.array(snps, dtype=np.intp), used)
        precision = np.append(self._base_precision, sd[used] ** -2.0)
        start = min(
            np.append(near.fit.coef[:q], coef[used]),
            np.append(problem.null[0].coef, np.zeros(used.sum())),
            key=lambda guess: response.deviance(design @ guess),
        )
        proposed = near.dispersion
        for _ in range(20):
            dispersion = proposed
            fit = fit_glm(response, design, dispersion * precision, start, tol=1e-6 / response.n)
            if not response.has_dispersion:
                break
            proposed = fit.deviance / max(self._size - fit.edf.sum(), 1.0)
            proposed, start = max(proposed, 1e-10 * problem.null[1]), fit.coef
            if abs(proposed / dispersion - 1) < 0.1 / np.sqrt(response.n):
                break
        log_determinant = 2 * np.log(np.diag(fit.cholesky)).sum() - len(start) * np.log(dispersion)
        value = -0.5 * (
            fit.deviance / dispersion
            + self._size * np.log(dispersion)
            + precision @ fit.coef**2
            + log_determinant
        )
        value += self.prior.log_probability(components) - np.log(sd[used]).sum()
        coef = np.zeros(sd.shape)
        coef[used] = fit.coef[q:]
        return Scored(snps, components, sd, coef, fit, dispersion, np.empty(0), float(value))


class Quadratic:
    """The log-likelihood expanded at a scored set, to judge single changes without refitting.

    Each method gives a row per SNP of log Bayes factor plus log prior, a column per component.
    """

    def __init__(self, evidence: Evidence, at: Scored) -> None:
        self._prior, self._operator, self._at = evidence.prior, evidence.problem.operator, at
        base, used, self._width = evidence.problem.base, at.sd > 0, at.sd.shape[1]
        self._design = self._operator.beside(base, np.array(at.snps, dtype=np.intp), used)
        self._owner = np.append(np.full(base.shape[1], -1), np.nonzero(used)[0])

    def entering(self, snps: Ints) -> Floats:
        """For adding each of ``snps``."""
        factors = self._factors([self._conditional(j) for j in snps])
        return factors + self._prior.log_weights_given(self._at.components)

    def members(self) -> Floats:
        """For each SNP of the set, given the others."""
        places = range(len(self._at.snps))
        factors = self._factors(
            [self._conditional(self._at.snps[place], place) for place in places]
        )
        return factors + np.reshape([self._weights_at(place) for place in places], factors.shape)

    def replacing(self, place: int, snps: Ints) -> Floats:
        """For each of ``snps`` in the place of one member."""
        factors = self._factors([self._conditional(j, place) for j in snps])
        return factors + self._weights_at(place)

    def _weights_at(self, place: int) -> Floats:
        return self._prior.log_weights_given(np.delete(self._at.components, place))

    def _conditional(self, snp: int, without: int | None = None) -> tuple[Floats, Floats]:
        """A SNP's information and score at zero, the set (less a member) integrated out."""
        fit, own = self._at.fit, self._owner == without
        # A member's own fit goes back into the residual, as one more column.
        back = None if without is None else self._design[:, own] @ fit.coef[own]
        cross, gram, score = self._operator.products(
            snp, back, self._design, fit.weights, fit.score
        )
        cross[own] = 0.0
        solved = fit.inverse @ cross
        information = gram - cross.T @ solved
        if without is None:
            return information, score
        information += solved[own].T @ np.linalg.solve(fit.inverse[np.ix_(own, own)], solved[own])
        return information[:-1, :-1], score[:-1] + information[:-1, -1]

    def _factors(self, blocks: list[tuple[Floats, Floats]]) -> Floats:
        shape = (len(blocks), self._width)
        information = np.array([block[0] for block in blocks]).reshape(*shape, self._width)
        score = np.array([block[1] for block in blocks]).reshape(shape)
        dispersion = self._at.dispersion
        return self._prior.log_factors(information / dispersion, score / dispersion)
