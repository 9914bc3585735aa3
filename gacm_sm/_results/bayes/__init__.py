"""The statsmodels face of the Bayesian fit."""
