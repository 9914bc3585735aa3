"""The prior on what is always in the model: intercept, covariates and main effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gacm_sm._bayes.slab import Mixture, Slab
from gacm_sm._typing import Floats, Ints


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
