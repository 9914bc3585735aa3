"""Phenotype and covariate files, lists of names, and the matching of sample IDs."""
