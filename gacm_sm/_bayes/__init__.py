"""The Bayesian fit: search over models, and samplers."""
