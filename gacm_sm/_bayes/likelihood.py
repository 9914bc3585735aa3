"""The likelihood as the samplers call it, many thousand times a second."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats


@dataclass(frozen=True)
class Likelihood:
    """The dispersion, where there is one, has an inverse gamma prior of ``shape`` and ``scale``."""

    response: Response
    shape: float
    scale: float

    @cached_property
    def is_logistic(self) -> bool:
        family = self.response.family
        # Probit and its like derive from Logit, and the deprecated `logit` does too.
        logit = type(family.link) is links.Logit or type(family.link).__name__ == "logit"
        return isinstance(family, families.Binomial) and logit

    @cached_property
    def is_least_squares(self) -> bool:
        return self.response.is_least_squares

    @property
    def is_quasi(self) -> bool:
        """Whether the dispersion is judged by Pearson's statistic, for want of a density."""
        exact = (families.Gaussian, families.InverseGaussian, families.Gamma)
        return self.response.has_dispersion and not isinstance(self.response.family, exact)

    def deviance(self, eta: Floats) -> float:
        """The deviance, up to a constant for the logit; infinite where a mean is invalid."""
        response = self.response
        if self.is_least_squares:
            return float(response.weights @ (response.y - response.offset - eta) ** 2)
        if self.is_logistic:
            total = eta + response.offset
            softplus = np.maximum(total, 0.0) + np.log1p(np.exp(-np.abs(total)))
            return float(2 * (response.weights @ (softplus - response.y * total)))
        return response.deviance(eta)

    def score(self, eta: Floats) -> Floats:
        """Each row's score at unit dispersion."""
        response = self.response
        if self.is_least_squares:
            return response.weights * (response.y - response.offset - eta)
        if self.is_logistic:
            return response.weights * (response.y - special.expit(eta + response.offset))
        return response.working(eta)[0]

    def draw_dispersion(
        self, eta: Floats, deviance: float, current: float, rng: np.random.Generator
    ) -> float:
        """Update the dispersion, given the means."""
        response = self.response
        if not response.has_dispersion:
            return 1.0
        if isinstance(response.family, families.Gamma):
            return self._walk_gamma(deviance, current, rng)
        squares = response.pearson(eta) if self.is_quasi else deviance
        return (self.scale + squares / 2) / rng.gamma(self.shape + response.n / 2)

    @cached_property
    def _precisions(self) -> tuple[Floats, Floats]:
        """The distinct variance weights, and how many observations have each."""
        distinct, which = np.unique(self.response.var_weights, return_inverse=True)
        return distinct, np.bincount(which, self.response.frequency).astype(np.float64)

    def _walk_gamma(self, deviance: float, current: float, rng: np.random.Generator) -> float:
        """Metropolis steps on the logarithm: the gamma's shape has no conjugate prior."""
        weights, counts = self._precisions

        def log_density(dispersion: float) -> float:
            shapes = weights / dispersion
            normalizer = counts @ (shapes * np.log(shapes) - shapes - special.gammaln(shapes))
            kernel = (self.scale + deviance / 2) / dispersion + self.shape * np.log(dispersion)
            return float(normalizer - kernel)

        height = log_density(current)
        for step in 3 * rng.standard_normal(3) / np.sqrt(self.response.n):
            trial = current * np.exp(step)
            if (reached := log_density(trial)) > height - rng.exponential():
                current, height = trial, reached
        return current
