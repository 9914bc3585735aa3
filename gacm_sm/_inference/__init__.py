"""Covariances, tests and resampling of a fitted model."""
