"""The names under which the Bayesian fit's records are saved."""

from gacm_sm._bayes.chain import Schedule
from gacm_sm._bayes.draws import Draws
from gacm_sm._bayes.prior import Prior
from gacm_sm._results.bayes.posterior import Posterior

BAYES_KINDS: dict[str, type] = {
    "bayes_draws": Draws,
    "bayes_posterior": Posterior,
    "bayes_prior": Prior,
    "bayes_schedule": Schedule,
}
