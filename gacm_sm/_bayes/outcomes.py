"""Draw outcomes, and score the observed one, under many values of the parameters."""

import numpy as np
from statsmodels.genmod import families

from gacm_sm._fitting.response import Response, valid_means
from gacm_sm._typing import Floats

# NumPy refuses to draw a Poisson count near the largest integer.
_LARGEST_RATE = 1e15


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
        if not np.allclose(weights, np.round(weights)):
            raise ValueError(
                "Binomial outcomes cannot be drawn, because var_weights are not whole numbers of "
                "trials. Round them, or leave out the predictive draws."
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
        raise ValueError(
            "Outcomes of this family cannot be drawn: a Tweedie's var_power must be from 1 to 2, "
            "or 3. Leave out the predictive draws."
        )
    return np.where(valid, values, np.nan)


def pointwise_log_likelihood(response: Response, eta: Floats, dispersion: Floats) -> Floats:
    """A row per draw. A row of the data that stands for several people counts for all of them."""
    family, weights, means = response.family, response.var_weights, response.mean(eta)
    with np.errstate(all="ignore"):
        if isinstance(family, families.Binomial):
            # statsmodels reads the trials from the family, and weights as repeats.
            family = families.Binomial(family.link, check_link=False)
            family.n, weights = weights, np.ones(len(weights))
        rows = [
            family.loglike_obs(response.y, mean, weights, scale)
            for mean, scale in zip(means, dispersion, strict=True)
        ]
    return response.frequency * np.array(rows)
