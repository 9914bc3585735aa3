"""The posterior that a chain explores, and the point where it stands."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gacm_sm._bayes.logistic import logistic_deviance, logistic_score
from gacm_sm._glm.response import Response
from gacm_sm._prior.slab import Mixture, Slab, choose
from gacm_sm._selection.problem import Problem
from gacm_sm._typing import Floats, Ints

_KEPT_DOUBLES = 2**25


@dataclass(frozen=True)
class LogLikelihood:
    """The likelihood as the samplers call it, many thousand times a second.

    The dispersion, where there is one, has an inverse gamma prior of ``shape`` and ``scale``.
    """

    response: Response
    shape: float
    scale: float

    def deviance(self, eta: Floats) -> float:
        """The deviance, up to a constant for the logit; infinite where a mean is invalid."""
        response = self.response
        if response.likelihood.is_least_squares:
            return float(response.weights @ (response.y - response.offset - eta) ** 2)
        if response.likelihood.is_logistic:
            return logistic_deviance(eta, *self._rows)
        return response.deviance(eta)

    def score(self, eta: Floats) -> Floats:
        """Each row's score at unit dispersion."""
        response = self.response
        if response.likelihood.is_least_squares:
            return response.weights * (response.y - response.offset - eta)
        if response.likelihood.is_logistic:
            return logistic_score(eta, *self._rows)
        return response.working(eta)[0]

    def draw_dispersion(
        self, eta: Floats, deviance: float, current: float, rng: np.random.Generator
    ) -> float:
        """Update the dispersion, given the means; without a density, by Pearson's statistic."""
        response = self.response
        if not response.has_dispersion:
            return 1.0
        if not response.likelihood.is_conjugate:
            return self._walk(deviance, current, rng)
        squares = deviance if response.likelihood.has_density else response.pearson(eta)
        return (self.scale + squares / 2) / rng.gamma(self.shape + response.n / 2)

    @cached_property
    def _rows(self) -> tuple[Floats, ...]:
        # Copies, so that a kernel is compiled for one kind of array only.
        response = self.response
        return tuple(np.array([response.y, response.weights, response.offset], dtype=np.float64))

    @cached_property
    def _precisions(self) -> tuple[Floats, Floats]:
        """The distinct variance weights, and how many observations have each."""
        distinct, which = np.unique(self.response.var_weights, return_inverse=True)
        return distinct, np.bincount(which, self.response.frequency).astype(np.float64)

    def _walk(self, deviance: float, current: float, rng: np.random.Generator) -> float:
        """Metropolis steps on the logarithm: the way where no prior is conjugate."""
        weights, counts = self._precisions

        def log_density(dispersion: float) -> float:
            normalizer = counts @ self.response.likelihood.log_normalizer(weights / dispersion)
            kernel = (self.scale + deviance / 2) / dispersion + self.shape * np.log(dispersion)
            return float(normalizer - kernel)

        height = log_density(current)
        for step in 3 * rng.standard_normal(3) / np.sqrt(self.response.n):
            trial = current * np.exp(step)
            if (reached := log_density(trial)) > height - rng.exponential():
                current, height = trial, reached
        return current


@dataclass(frozen=True)
class Baseline:
    """The intercept and covariates have the fixed ``precision``. The main effects, whose basis
    has ``scales``, are the curves of a SNP that is 1 for everyone, and are never flat.

    Their size is learned because a wide prior on so many columns favours models that separate the
    outcome, and with them SNPs that have no effect.
    """

    precision: Floats
    slab: Slab
    scales: Floats

    @cached_property
    def kinds(self) -> Ints:
        return self.slab.kinds_of(np.ones((1, 1 + len(self.scales)), dtype=bool))

    def density(self, base: Floats) -> tuple[Mixture, float]:
        """The main effects' prior, and the log prior of the rest up to a constant."""
        q = len(self.precision)
        main = self.slab.mixture(np.append(0.0, base[q:] / self.scales)[None], self.kinds)
        return main, float(-self.precision @ base[:q] ** 2 / 2)

    def draw_precision(self, main: Mixture, rng: np.random.Generator) -> Floats:
        """Of every column, given the main effects."""
        return np.append(self.precision, (main.draw(rng)[0][0, 1:] * self.scales) ** -2.0)


@dataclass(frozen=True)
class Sparsity:
    """All SNPs' log prior odds move together by one of the ``shifts``. ``log_weights`` are those
    of a shift and a model without SNPs."""

    shifts: Floats
    log_weights: Floats

    def draw(self, count: int, rng: np.random.Generator) -> float:
        """A shift, given the number of SNPs in the model."""
        return float(self.shifts[choose(self.log_weights + count * self.shifts, rng)])


FIXED = Sparsity(np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class Term:
    """One SNP's columns, a row each: ``genotype`` times ``basis``. Whitened ones do not factor, so
    they are all in ``basis``."""

    genotype: Floats
    basis: Floats

    def effect(self, coef: Floats, own: slice = slice(None)) -> Floats:
        return self.genotype * (coef @ self.basis[own])

    def gradient(self, score: Floats) -> Floats:
        return self.basis @ (self.genotype * score)


@dataclass(frozen=True)
class Target:
    """``log_odds`` are each SNP's prior odds of being in the model. If no SNP has any, the model
    keeps those that the chain starts with.

    Each row of ``fold`` makes one of the slab's columns from the problem's.
    """

    problem: Problem
    likelihood: LogLikelihood
    baseline: Baseline
    slab: Slab
    log_odds: Floats
    fold: Floats
    sparsity: Sparsity = FIXED
    _whitened: dict[int, Term] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def selects(self) -> bool:
        return bool(np.isfinite(self.log_odds).any())

    # The samplers take subsets of columns, which is quickest when each column is a row.
    @cached_property
    def base(self) -> Floats:
        return np.ascontiguousarray(self.problem.base.T)

    @cached_property
    def basis(self) -> Floats:
        return self.fold @ self.problem.operator.basis.T

    @property
    def whitens(self) -> bool:
        return self.problem.operator.whitener is not None

    def genotypes(self, snps: Ints) -> Floats:
        return self.problem.operator.snps.take(snps)

    def term(self, snp: int) -> Term:
        if snp in self._whitened:
            # Put last, so that the one unused for longest is the first to go.
            return self._whitened.setdefault(snp, self._whitened.pop(snp))
        genotype, operator = self.genotypes(np.array([snp]))[0], self.problem.operator
        if operator.whitener is None:
            return Term(genotype, self.basis)
        if len(self._whitened) * self.basis.size > _KEPT_DOUBLES:
            del self._whitened[next(iter(self._whitened))]
        columns, matrix = operator.basis * genotype[:, None], self._whitening
        columns = operator.whitener(columns) if matrix is None else matrix @ columns.astype("f4")
        return self._whitened.setdefault(snp, Term(self.basis[0], self.fold @ columns.T))

    @cached_property
    def _whitening(self) -> np.ndarray | None:
        """Worth forming only where SNPs are proposed, since each goes through it."""
        whitener = self.problem.null.noise.whitener
        return whitener.single_matrix() if whitener and self.selects else None

    def scores(self, score: Floats) -> Floats:
        """All SNPs' gradients, in one pass."""
        return self.problem.operator.gradient(score) @ self.fold.T

    def typical_information(self, weights: Floats) -> Floats:
        problem = self.problem
        return (
            self.fold
            @ problem.operator.typical_information(problem.candidates, weights)
            @ self.fold.T
        )


@dataclass
class State:
    """``terms``, ``coef`` and ``kinds`` have an entry for each of ``snps``.

    ``deviance`` and ``score`` are the likelihood's at ``eta``, at unit dispersion. ``centres``,
    ``regime`` and ``shift`` are what the SNPs share of the prior.
    """

    snps: Ints
    terms: list[Term]
    coef: Floats
    kinds: Ints
    base: Floats
    dispersion: float
    eta: Floats
    deviance: float
    score: Floats
    centres: Ints
    regime: int = 0
    shift: float = 0.0

    def add(self, snp: int, term: Term, coef: Floats, kinds: Ints) -> None:
        self.snps, self.terms = np.append(self.snps, snp), [*self.terms, term]
        self.coef, self.kinds = np.vstack([self.coef, coef]), np.vstack([self.kinds, kinds])

    def drop(self, place: int) -> None:
        kept = np.arange(len(self.snps)) != place
        self.snps, self.coef, self.kinds = self.snps[kept], self.coef[kept], self.kinds[kept]
        del self.terms[place]

    def move_to(self, eta: Floats, likelihood: LogLikelihood) -> None:
        self.eta, self.deviance, self.score = eta, likelihood.deviance(eta), likelihood.score(eta)

    def gain(self, deviance: float) -> float:
        """The log-likelihood at another deviance, less the present one."""
        return (self.deviance - deviance) / (2 * self.dispersion)


def state_at(
    target: Target, snps: Ints, coef: Floats, kinds: Ints, base: Floats, dispersion: float
) -> State:
    """A state with arrays of its own. The first sweep draws its centres."""
    terms, likelihood = [*map(target.term, snps)], target.likelihood
    eta = base @ target.base + sum(map(Term.effect, terms, coef))
    return State(
        snps=snps.copy(),
        terms=terms,
        coef=coef.copy(),
        kinds=kinds.copy(),
        centres=np.full(2, len(target.slab.sizes) // 2),
        base=base.copy(),
        dispersion=dispersion,
        eta=eta,
        deviance=likelihood.deviance(eta),
        score=likelihood.score(eta),
    )


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Metropolis' rule. A ratio that is NaN is refused."""
    return bool(log_ratio > -rng.exponential())
