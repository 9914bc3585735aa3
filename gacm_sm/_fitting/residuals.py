"""Scores with the fit's pull towards zero taken out, for robust errors."""

import numpy as np
from scipy import linalg

from gacm_sm._fitting.glm import GLMFit
from gacm_sm._fitting.relatedness import by_size
from gacm_sm._typing import Floats, Ints

# A residual is never inflated by more than the inverse root of this.
LEAST_SPARE = 0.05


def group_scores(design: Floats, fit: GLMFit, groups: Ints) -> Floats:
    """Bell and McCaffrey's correction: each group's residuals times (I - its hat block)^-1/2."""
    root = np.sqrt(fit.weights)
    residuals = fit.score / np.where(root > 0, root, np.inf)
    whitened = linalg.solve_triangular(fit.cholesky, design.T * root, lower=True).T
    for members in by_size(groups):
        axes, lengths, _ = np.linalg.svd(whitened[members], full_matrices=False)
        extra = np.maximum(1 - lengths**2, LEAST_SPARE) ** -0.5 - 1
        along = np.einsum("gik,gi->gk", axes, residuals[members])
        residuals[members] += np.einsum("gik,gk->gi", axes, extra * along)
    return residuals * root
