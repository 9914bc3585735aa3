"""Draw outcomes from a family."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from gacm_sm._fitting.response import valid_means
from gacm_sm._typing import Floats

# NumPy refuses to draw a Poisson count near the largest integer.
_LARGEST_RATE = 1e15


class NoDistribution(ValueError):
    """The model gives the outcome a mean and a variance, and no more."""


def draw_outcomes(
    family: Any, mean: Floats, dispersion: Floats | float, weights: Floats, rng: np.random.Generator
) -> Floats:
    """One for each mean; NaN where that is not one that the family can have.

    A row of weight w is the average of w observations, so a binomial outcome is a proportion. The
    Poisson and negative binomial are stretched by a dispersion other than 1.
    """
    binomial = isinstance(family, families.Binomial)
    valid = (mean >= 0) & (mean <= 1) if binomial else valid_means(family, mean)
    mean, scale = np.where(valid, mean, 0.5), dispersion / weights
    power = getattr(family, "var_power", None)

    def counts(rate: Floats) -> Floats:
        return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), np.nan)

    if binomial:
        if np.any(dispersion != 1) or not np.allclose(weights, np.round(weights)):
            raise NoDistribution(
                "Binomial outcomes can be drawn only for whole numbers of trials, without "
                "overdispersion. Check var_weights, or fit with variance='family'."
            )
        trials = np.round(weights).astype(np.int64)
        values = rng.binomial(trials, mean) / trials
    elif isinstance(family, families.Gaussian):
        values = rng.normal(mean, np.sqrt(scale))
    elif isinstance(family, families.Poisson) or power == 1:
        values = scale * counts(mean / scale)
    elif isinstance(family, families.NegativeBinomial):
        values = scale * counts(rng.gamma(weights / family.alpha, family.alpha * mean))
    elif isinstance(family, families.Gamma) or power == 2:
        values = rng.gamma(1 / scale, scale * mean)
    elif isinstance(family, families.InverseGaussian) or power == 3:
        values = rng.wald(mean, 1 / scale)
    elif power is not None and 1 < power < 2:
        shape = counts(mean ** (2 - power) / (scale * (2 - power))) * (2 - power) / (power - 1)
        values = rng.gamma(shape, scale * (power - 1) * mean ** (power - 1))
    else:
        raise NoDistribution("A Tweedie outcome can be drawn only for var_power 1 to 2, or 3.")
    return np.where(valid, values, np.nan)
