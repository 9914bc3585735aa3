"""The tensor design of all SNPs, used without ever being formed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._runtime.threads import sum_over_rows
from gacm_sm._typing import Bools, Floats, Ints

_KEPT_DOUBLES = 2**25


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


@dataclass(frozen=True)
class Mixer:
    """Takes from each row part of what it shares with related rows, leaving them uncorrelated.

    Rows times ``root`` lose the fraction ``shrink`` of their length along each of the orthonormal
    ``axes``, which may be sparse.
    """

    axes: Any
    shrink: Floats
    root: Floats

    def __call__(self, values: Floats) -> Floats:
        return self._apply(values, self.root, self._inverse_root)

    def transposed(self, values: Floats) -> Floats:
        return self._apply(values, self._inverse_root, self.root)

    @property
    def _inverse_root(self) -> Floats:
        return 1 / np.where(self.root > 0, self.root, np.inf)

    def _apply(self, values: Floats, before: Floats, after: Floats) -> Floats:
        along = self.axes.T @ (values.T * before).T
        return values - ((self.axes @ (along.T * self.shrink).T).T * after).T


@dataclass(frozen=True)
class Blocks:
    """The columns of a few SNPs: ``snps[l] * bases[l]``, or ``* bases[0]`` where it is ``shared``.

    Both have a person in each place of their last axis.
    """

    snps: Floats
    bases: Floats
    shared: bool

    def part(self, places: Ints) -> "Blocks":
        """Some of the SNPs, in rising order."""
        if len(places) == len(self.snps):
            return self
        bases = self.bases if self.shared else self.bases[places]
        return Blocks(self.snps[places], bases, self.shared)

    def gradient(self, residual: Floats) -> Floats:
        if self.shared:
            return self.snps @ (self.bases[0] * residual).T
        return np.einsum("lki,li->lk", self.bases, self.snps * residual)

    def product(self, coef: Floats) -> Floats:
        if self.shared:
            return np.einsum("ki,ki->i", coef.T @ self.snps, self.bases[0])
        return np.einsum("lki,lk,li->i", self.bases, coef, self.snps)

    def grams(self, weights: Floats) -> Floats:
        """Each SNP's own weighted cross-product matrix."""
        width, root = self.bases.shape[1], np.sqrt(weights)

        def part(people: slice) -> Floats:
            grams = np.empty((len(self.snps), width, width))
            for j, snp in enumerate(self.snps[:, people] * root[people]):
                block = self.bases[j % len(self.bases), :, people] * snp
                grams[j] = block @ block.T
            return grams

        return sum_over_rows(part, len(root))


@dataclass(frozen=True)
class TensorOperator:
    """Every SNP times every column of ``basis``; the rows then go through ``mix``, if any."""

    snps: StandardizedGenotypes
    basis: Floats
    mix: Mixer | None = None
    _mixed: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.basis.T)[None]

    def weighted_basis(self, residual: Floats) -> Floats:
        """What the SNPs are multiplied with to give their gradients."""
        return self.basis * (self.mix.transposed(residual) if self.mix else residual)[:, None]

    def gradient(self, residual: Floats, among: Ints | None = None) -> Floats:
        """The design's transpose times a vector, a row per SNP, as one matrix product."""
        return self.snps.times(self.weighted_basis(residual), among)

    def columns(self, among: Ints) -> Floats:
        """The dense design of a few SNPs."""
        if self.mix is None or not len(among):
            return tensor_columns(self.snps.take(among), self.basis)
        return self.blocks(among).bases.reshape(-1, len(self.basis)).T

    def beside(self, base: Floats, among: Ints, used: Bools) -> Floats:
        """``base``, then each SNP's ``used`` columns, without ever forming the others."""
        columns = np.empty((base.shape[1] + used.sum(), len(base)))
        columns[: base.shape[1]] = base.T
        if len(among):
            blocks = self.blocks(among)
            for column, j, k in zip(columns[base.shape[1] :], *np.nonzero(used), strict=True):
                np.multiply(blocks.bases[0 if blocks.shared else j, k], blocks.snps[j], out=column)
        return columns.T

    def products(
        self, snp: int, extra: Floats | None, design: Floats, weights: Floats, residual: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """One SNP's columns, and any ``extra`` one after them, times three things: a design and
        themselves, both under ``weights``, and a residual."""
        blocks = self.blocks(np.array([snp]))

        def part(people: slice) -> Floats:
            block = blocks.bases[0, :, people] * blocks.snps[0, people]
            if extra is not None:
                block = np.vstack([block, extra[people]])
            weighted = block * weights[people]
            products = weighted @ design[people], weighted @ block.T, block @ residual[people]
            return np.column_stack(products)

        found, q = sum_over_rows(part, len(design)), design.shape[1]
        return found[:, :q].T, found[:, q:-1], found[:, -1]

    def blocks(self, among: Ints) -> Blocks:
        """The same, for the solver: formed only where mixing destroys their structure."""
        if self.mix is None:
            return Blocks(self.snps.take(among), self._by_column, True)
        if len(self._mixed) * self.basis.size > _KEPT_DOUBLES:
            self._mixed.clear()
        if new := [j for j in among if j not in self._mixed]:
            mixed = self.mix(tensor_columns(self.snps.take(np.array(new)), self.basis))
            self._mixed.update(zip(new, np.split(mixed.T, len(new)), strict=True))
        bases = np.ascontiguousarray([self._mixed[j] for j in among])
        return Blocks(np.ones((len(among), len(self.basis))), bases, False)
