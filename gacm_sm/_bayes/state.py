"""The posterior that a chain explores, and the point where it stands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gacm_sm._bayes.baseline import Baseline
from gacm_sm._bayes.likelihood import Likelihood
from gacm_sm._bayes.slab import Slab
from gacm_sm._fitting.problem import Problem
from gacm_sm._typing import Floats, Ints


@dataclass(frozen=True)
class Target:
    """``log_odds`` are each SNP's prior odds of being in the model. If no SNP has any, the model
    keeps those that the chain starts with."""

    problem: Problem
    likelihood: Likelihood
    baseline: Baseline
    slab: Slab
    log_odds: Floats

    @cached_property
    def selects(self) -> bool:
        return bool(np.isfinite(self.log_odds).any())

    # The samplers take subsets of columns, which is quickest when each column is a row.
    @cached_property
    def base(self) -> Floats:
        return np.ascontiguousarray(self.problem.base.T)

    @cached_property
    def basis(self) -> Floats:
        return np.ascontiguousarray(self.problem.operator.basis.T)

    def genotypes(self, snps: Ints) -> Floats:
        return self.problem.operator.snps.take(snps)


@dataclass
class State:
    """``genotypes``, ``coef`` and ``kinds`` have a row for each of ``snps``.

    ``deviance`` and ``score`` are the likelihood's at ``eta``, at unit dispersion.
    """

    snps: Ints
    genotypes: Floats
    coef: Floats
    kinds: Ints
    centres: Ints
    base: Floats
    dispersion: float
    eta: Floats
    deviance: float
    score: Floats

    def move_to(self, eta: Floats, likelihood: Likelihood) -> None:
        self.eta, self.deviance, self.score = eta, likelihood.deviance(eta), likelihood.score(eta)

    def gain(self, deviance: float) -> float:
        """The log-likelihood at another deviance, less the present one."""
        return (self.deviance - deviance) / (2 * self.dispersion)


def state_at(
    target: Target, snps: Ints, coef: Floats, kinds: Ints, base: Floats, dispersion: float
) -> State:
    """A state with arrays of its own. The first sweep draws its centres."""
    genotypes, likelihood = target.genotypes(snps), target.likelihood
    eta = base @ target.base + (genotypes * (coef @ target.basis)).sum(axis=0)
    return State(
        snps=snps.copy(),
        genotypes=genotypes,
        coef=coef.copy(),
        kinds=kinds.copy(),
        centres=np.zeros(2, dtype=np.intp),
        base=base.copy(),
        dispersion=dispersion,
        eta=eta,
        deviance=likelihood.deviance(eta),
        score=likelihood.score(eta),
    )


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Metropolis' rule. A ratio that is NaN is refused."""
    return bool(log_ratio > -rng.exponential())
