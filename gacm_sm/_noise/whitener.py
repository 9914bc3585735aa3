"""The map that turns correlated rows into independent ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gacm_sm._noise.components import Matrix
from gacm_sm._typing import Floats


@dataclass(frozen=True)
class Whitener:
    """Takes from each row part of what it shares with related rows, leaving them uncorrelated.

    Rows times ``root`` lose the fraction ``shrink`` of their length along each of the orthonormal
    ``axes``.
    """

    axes: Matrix
    shrink: Floats
    root: Floats

    def __call__(self, values: Floats) -> Floats:
        return self._apply(values, self.root, self._inverse_root)

    def transposed(self, values: Floats) -> Floats:
        return self._apply(values, self._inverse_root, self.root)

    def undone(self, values: Floats) -> Floats:
        """The values that this whitener turns into those given."""
        return replace(self, shrink=1 - 1 / (1 - self.shrink))(values)

    def by_row(self, score: Floats) -> Floats:
        """Whitened scores, each of which is mostly its own row's."""
        return score

    def single_matrix(self) -> np.ndarray | None:
        """The whole map in single precision, where that is quicker than two products with the
        axes. For a dense kinship it is four times as quick."""
        n, rank = self.axes.shape
        dense = isinstance(self.axes, np.ndarray) and n < 2 * rank
        return self(np.eye(n)).astype(np.float32) if dense else None

    @property
    def _inverse_root(self) -> Floats:
        return 1 / np.where(self.root > 0, self.root, np.inf)

    def _apply(self, values: Floats, before: Floats, after: Floats) -> Floats:
        along = self.axes.T @ (values.T * before).T
        return values - ((self.axes @ (along.T * self.shrink).T).T * after).T


@dataclass(frozen=True)
class TriangularWhitener:
    """As ``Whitener``, from the lower Cholesky ``factor`` of the covariance of rows times ``root``.

    That is far cheaper to find than the axes, but a whitened row no longer stands for one row.
    """

    factor: Floats
    root: Floats

    def __call__(self, values: Floats) -> Floats:
        return (self._solve((values.T * self.root).T, 0).T / self.root).T

    def transposed(self, values: Floats) -> Floats:
        return (self._solve((values.T / self.root).T, 1).T * self.root).T

    def by_row(self, score: Floats) -> Floats:
        return self.transposed(score)

    def _solve(self, values: Floats, turned: int) -> Floats:
        return linalg.solve_triangular(self.factor, values, turned, lower=True, check_finite=False)
