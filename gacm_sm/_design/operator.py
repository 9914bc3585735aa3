"""The tensor design of all SNPs, used without ever being formed."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._typing import Floats, Ints


def tensor_columns(snps: Floats, basis: Floats) -> Floats:
    """Dense blocks side by side: row i of SNP l's block is ``snps[l, i] * basis[i]``."""
    n, width = basis.shape
    return (snps.T[:, :, None] * basis[:, None, :]).reshape(n, len(snps) * width)


@dataclass(frozen=True)
class TensorOperator:
    """Every SNP times every column of ``basis``."""

    snps: StandardizedGenotypes
    basis: Floats

    def gradient(self, residual: Floats, among: Ints | None = None) -> Floats:
        """The design's transpose times a vector, a row per SNP, as one matrix product."""
        weighted = self.basis * residual[:, None]
        return self.snps.times(weighted) if among is None else self.snps.take(among) @ weighted

    def columns(self, among: Ints) -> Floats:
        """The dense design of a few SNPs."""
        return tensor_columns(self.snps.take(among), self.basis)


def tensor_product(snps: Floats, basis: Floats, coef: Floats) -> Floats:
    """The design of ``snps`` times coefficients that have a row per SNP."""
    return np.einsum("ik,ik->i", snps.T @ coef, basis)


def block_grams(snps: Floats, basis: Floats, weights: Floats) -> Floats:
    """Each SNP's own weighted cross-product matrix."""
    grams = np.empty((len(snps), basis.shape[1], basis.shape[1]))
    root = np.sqrt(weights)
    for j, snp in enumerate(snps):
        block = basis * (root * snp)[:, None]
        grams[j] = block.T @ block
    return grams
