"""The tensor design of all SNPs, used without ever being formed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._typing import Floats, Ints

_KEPT_DOUBLES = 2**25


def tensor_columns(snps: Floats, basis: Floats) -> Floats:
    """Dense blocks side by side: row i of SNP l's block is ``snps[l, i] * basis[i]``."""
    n, width = basis.shape
    return (snps.T[:, :, None] * basis[:, None, :]).reshape(n, len(snps) * width)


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
    """The columns of a few SNPs: ``snps[l] * bases[l]``, or ``* bases[0]`` where all share one.

    Both have a person in each place of their last axis.
    """

    snps: Floats
    bases: Floats

    def gradient(self, residual: Floats) -> Floats:
        if len(self.bases) == 1:
            return self.snps @ (self.bases[0] * residual).T
        return np.einsum("lki,li->lk", self.bases, self.snps * residual)

    def product(self, coef: Floats) -> Floats:
        if len(self.bases) == 1:
            return np.einsum("ki,ki->i", coef.T @ self.snps, self.bases[0])
        return np.einsum("lki,lk,li->i", self.bases, coef, self.snps)

    def grams(self, weights: Floats) -> Floats:
        """Each SNP's own weighted cross-product matrix."""
        width, root = self.bases.shape[1], np.sqrt(weights)
        grams = np.empty((len(self.snps), width, width))
        for j, snp in enumerate(self.snps):
            block = self.bases[j % len(self.bases)] * (root * snp)
            grams[j] = block @ block.T
        return grams


@dataclass(frozen=True)
class TensorOperator:
    """Every SNP times every column of ``basis``; the rows then go through ``mix``, if any."""

    snps: StandardizedGenotypes
    basis: Floats
    mix: Mixer | None = None
    _mixed: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)

    def weighted_basis(self, residual: Floats) -> Floats:
        """What the SNPs are multiplied with to give their gradients."""
        return self.basis * (self.mix.transposed(residual) if self.mix else residual)[:, None]

    def gradient(self, residual: Floats, among: Ints | None = None) -> Floats:
        """The design's transpose times a vector, a row per SNP, as one matrix product."""
        weighted = self.weighted_basis(residual)
        return self.snps.times(weighted) if among is None else self.snps.take(among) @ weighted

    def columns(self, among: Ints) -> Floats:
        """The dense design of a few SNPs."""
        if self.mix is None or not len(among):
            return tensor_columns(self.snps.take(among), self.basis)
        return self.blocks(among).bases.reshape(-1, len(self.basis)).T

    def blocks(self, among: Ints) -> Blocks:
        """The same, for the solver: formed only where mixing destroys their structure."""
        if self.mix is None:
            return Blocks(self.snps.take(among), np.ascontiguousarray(self.basis.T)[None])
        if len(self._mixed) * self.basis.size > _KEPT_DOUBLES:
            self._mixed.clear()
        if new := [j for j in among if j not in self._mixed]:
            mixed = self.mix(tensor_columns(self.snps.take(np.array(new)), self.basis))
            self._mixed.update(zip(new, np.split(mixed.T, len(new)), strict=True))
        bases = np.ascontiguousarray([self._mixed[j] for j in among])
        return Blocks(np.ones((len(among), len(self.basis))), bases)
