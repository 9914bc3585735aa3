"""The names under which the Bayesian fit's records are saved."""

BAYES_KINDS: dict[str, type] = {}
