"""The model's way into the Bayesian fit."""


class FitsBayes:
    """Gives the model ``fit_bayes``."""
