"""The statsmodels face of a fit: names, checks and delegation."""
