"""The log-likelihood of each observation, under many values of the parameters."""

from dataclasses import replace

import numpy as np
from statsmodels.genmod import families

from gacm_sm._fitting.outcomes import NoDistribution
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats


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
