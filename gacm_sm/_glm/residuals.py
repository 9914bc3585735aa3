"""How a fit leans on its rows: leverage, bias, and scores corrected for both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gacm_sm import _tuning as tuning
from gacm_sm._design.tensor import Design, Rows, gram, row_variances
from gacm_sm._glm.resampling import by_size
from gacm_sm._glm.response import Response
from gacm_sm._glm.solver import GLMFit
from gacm_sm._typing import Floats, Ints


@dataclass(frozen=True)
class FittedRows:
    """A ``fit`` of the ``response`` on a ``design``, and what its residuals say of the noise."""

    design: Design
    fit: GLMFit
    response: Response

    @cached_property
    def leverage(self) -> Floats:
        return leverages(self.design, self.fit)

    def scores(self, groups: Ints | None) -> Floats:
        """Corrected for each row's leverage, or for that of the response's ``groups``."""
        if groups is not None:
            return self._group_scores
        spare = 1 - self.leverage / np.maximum(self.response.frequency, 1.0)
        return self.fit.score / np.sqrt(np.maximum(spare, tuning.LEAST_SPARE))

    def variance(self, rows: Rows, groups: Ints | None) -> Floats:
        """That of ``rows`` transposed times the scores."""
        scores = self.scores(groups)
        if groups is None:
            return gram(rows, scores**2 / np.maximum(self.response.frequency, 1.0))
        totals = (
            np.einsum("gi,gik->gk", scores[own], rows[own.ravel()].reshape(*own.shape, -1))
            for own in by_size(groups)
        )
        return np.asarray(sum(total.T @ total for total in totals))

    @cached_property
    def _group_scores(self) -> Floats:
        assert self.response.groups is not None
        return group_scores(self.design, self.fit, self.response.groups)


def group_scores(design: Design, fit: GLMFit, groups: Ints) -> Floats:
    """Bell and McCaffrey's correction: each group's residuals times (I - its hat block)^-1/2."""
    root = np.sqrt(fit.weights)
    residuals = fit.score / np.where(root > 0, root, np.inf)
    for members in by_size(groups):
        rows = members.ravel()
        whitened = linalg.solve_triangular(fit.cholesky, design[rows].T * root[rows], lower=True).T
        axes, lengths, _ = np.linalg.svd(whitened.reshape(*members.shape, -1), full_matrices=False)
        extra = np.maximum(1 - lengths**2, tuning.LEAST_SPARE) ** -0.5 - 1
        along = np.einsum("gik,gi->gk", axes, residuals[members])
        residuals[members] += np.einsum("gik,gk->gi", axes, extra * along)
    return residuals * root


def leverages(design: Design, fit: GLMFit) -> Floats:
    """How much of each row's own outcome goes into its fit, all its repeats together."""
    return fit.weights * row_variances(design, fit.inverse)


def first_order_bias(
    response: Response, design: Design, fit: GLMFit, leverage: Floats, dispersion: float
) -> Floats:
    """Each coefficient's expected error, from the link's curvature and from the prior.

    The first part is that of Cordeiro and McCullagh (1991).
    """
    bend = response.likelihood.link.bend(fit.eta + response.offset)
    return fit.inverse @ (-0.5 * dispersion * leverage * bend @ design - fit.ridge * fit.coef)
