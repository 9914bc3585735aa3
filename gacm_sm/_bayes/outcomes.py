"""Draw outcomes, and score the observed one, under many values of the parameters."""

from dataclasses import replace

import numpy as np
from statsmodels.genmod import families

from gacm_sm._fitting.response import Response, valid_means
from gacm_sm._typing import Floats

# NumPy refuses to draw a Poisson count near the largest integer.
_LARGEST_RATE = 1e15


class NoDistribution(ValueError):
    """The model gives the outcome a mean and a variance, and no more."""


def draw_outcomes(
    response: Response, eta: Floats, dispersion: Floats, rng: np.random.Generator
) -> Floats:
    """A row per draw; NaN where the mean is not one that the family can have.

    A row of weight w is the average of w observations, so a binomial outcome is a proportion.
    """
    family, weights = response.family, response.var_weights
    mean = response.mean(eta)
    valid = valid_means(family, mean)
    mean, scale = np.where(valid, mean, 0.5), dispersion[:, None] / weights
    power = getattr(family, "var_power", None)

    def counts(rate: Floats) -> Floats:
        return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), np.nan)

    if isinstance(family, families.Binomial):
        if response.has_dispersion or not np.allclose(weights, np.round(weights)):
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


def pointwise_log_likelihood(response: Response, eta: Floats, dispersion: Floats) -> Floats:
    """A row per draw. A row of the data that stands for several people counts for all of them."""
    family, weights, means = response.family, response.var_weights, response.mean(eta)
    if response.has_dispersion and not replace(response, dispersed=None).has_dispersion:
        raise NoDistribution(
            "An overdispersed fit has no likelihood. Use NegativeBinomial, or variance='family'."
        )
    with np.errstate(all="ignore"):
        if isinstance(family, families.Binomial):
            # statsmodels reads the trials from the family, and weights as repeats.
            family = families.Binomial(family.link, check_link=False)
            family.n, weights = weights, np.ones(len(weights))
        rows = [
            family.loglike_obs(response.y, mean, weights, scale)
            for mean, scale in zip(means, dispersion, strict=True)
        ]
    if not np.isfinite(rows).all():
        raise NoDistribution(
            f"statsmodels has no finite likelihood for this {type(family).__name__}."
        )
    return response.frequency * np.array(rows)
