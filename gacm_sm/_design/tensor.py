"""The design of a few SNPs, which multiplies and gives cross-products without being formed."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from gacm_sm._runtime.threads import over_rows, sum_over_rows
from gacm_sm._typing import Bools, Floats, Ints

# A design larger than this is never formed whole.
_FORMED_DOUBLES = 2**20


class Rows(Protocol):
    """A tall matrix that can give some of its rows. An array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice | Ints, /) -> Floats: ...


class RowTransform(Protocol):
    """A linear map of the rows, such as the one that makes relatives independent."""

    def __call__(self, values: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...


def tensor_columns(snps: Floats, basis: Floats, before: Floats | None = None) -> Floats:
    """Dense blocks side by side: row i of SNP l's block is ``snps[l, i] * basis[i]``.

    Any columns ``before`` them come first, which saves copying the blocks to join the two.
    """
    n, width = basis.shape
    q = 0 if before is None else before.shape[1]
    columns = np.empty((n, q + len(snps) * width))
    if before is not None:
        columns[:, :q] = before
    blocks = columns[:, q:].reshape(n, len(snps), width)
    np.multiply(snps.T[:, :, None], basis[:, None, :], out=blocks)
    return columns


class Design:
    """The columns of ``base``, then each of ``snps`` (rows) times the ``basis`` columns that it has
    ``used``: by default all, and one alone for a constant effect.

    ``design @ coef``, ``values @ design`` and ``design[rows]`` act as on the matrix, which is kept
    only if it is small.
    """

    # So that NumPy leaves ``values @ design`` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        base: Floats,
        snps: Floats | None = None,
        basis: Floats | None = None,
        used: Bools | None = None,
    ) -> None:
        self.base = base
        self.snps = np.empty((0, len(base))) if snps is None else snps
        self.basis = base[:, :0] if basis is None else basis
        self.used = np.ones((len(self.snps), self.basis.shape[1]), bool) if used is None else used
        self.shape = len(base), base.shape[1] + int(self.used.sum())
        self._last: tuple[Floats, Floats] | None = None

    @cached_property
    def _matrix(self) -> Floats | None:
        if not self.used.any():
            return self.base
        return self._form(slice(None)) if np.prod(self.shape) <= _FORMED_DOUBLES else None

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: slice | Ints) -> Floats:
        return self._form(rows) if self._matrix is None else self._matrix[rows]

    def __matmul__(self, coef: Floats) -> Floats:
        if self._matrix is not None:
            return self._matrix @ coef
        if coef.ndim > 1:
            return by_rows(self, lambda block: block @ coef)
        q, blocks = self.base.shape[1], np.zeros(self.used.shape)
        blocks[self.used] = coef[q:]

        def part(rows: slice) -> Floats:
            curves = np.einsum("ik,ik->i", self.snps[:, rows].T @ blocks, self.basis[rows])
            return self.base[rows] @ coef[:q] + curves

        return np.concatenate(over_rows(part, len(self)))

    def __rmatmul__(self, values: Floats) -> Floats:
        if self._matrix is not None:
            return values @ self._matrix
        if values.ndim > 1:
            return sum_over_rows(lambda rows: values[:, rows] @ self[rows], len(self))

        def part(rows: slice) -> Floats:
            blocks = self.snps[:, rows] @ (self.basis[rows] * values[rows, None])
            return np.append(values[rows] @ self.base[rows], blocks[self.used])

        return sum_over_rows(part, len(self))

    def information(self, weights: Floats) -> Floats:
        """``gram`` of itself. The last is kept: least squares asks for it at every new ridge."""
        if (last := self._last) is None or not np.array_equal(last[0], weights):
            last = self._last = weights.copy(), gram(self, weights)
        return last[1].copy()

    def part(self, keep: Bools) -> "Design":
        """Some of the columns."""
        q, used = self.base.shape[1], self.used.copy()
        used[self.used] = keep[q:]
        return Design(self.base[:, keep[:q]], self.snps, self.basis, used)

    def whitened(self, whitener: RowTransform | None) -> "Design":
        """Mixing the rows destroys the structure, so the result is dense."""
        return self if whitener is None else Design(whitener(self[:]))

    def _form(self, rows: slice | Ints) -> Floats:
        base, basis = self.base[rows], self.basis[rows]
        if self.used.all():
            return tensor_columns(self.snps[:, rows], basis, base)
        columns, start = np.empty((self.shape[1], len(base))), base.shape[1]
        columns[:start] = base.T
        for j in np.flatnonzero(self.used.any(axis=1)):
            own = basis.T[self.used[j]]
            np.multiply(own, self.snps[j, rows], out=columns[start : start + len(own)])
            start += len(own)
        return columns.T


def gram(matrix: Rows, weights: Floats, other: Rows | None = None) -> Floats:
    """The weighted cross-products of a matrix's columns with themselves, or with an ``other``'s."""
    root = np.sqrt(weights)[:, None]

    def part(rows: slice) -> Floats:
        rooted = matrix[rows] * root[rows]
        return rooted.T @ (rooted if other is None else other[rows] * root[rows])

    return sum_over_rows(part, len(matrix))


def by_rows(matrix: Rows, function: Callable[[Floats], Floats]) -> Floats:
    """A function that treats each row on its own, applied to a run of them at a time."""
    return np.concatenate(over_rows(lambda rows: function(matrix[rows]), len(matrix)))


def row_variances(matrix: Rows, cov: Floats) -> Floats:
    """The variance of each row times coefficients that have the covariance ``cov``."""
    return by_rows(matrix, lambda block: np.einsum("ij,ij->i", block @ cov, block))
