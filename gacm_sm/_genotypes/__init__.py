"""Genotypes: sources of blocks, the labelled container, and the standardized matrix."""
