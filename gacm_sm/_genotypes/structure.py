"""What the genotypes say of relatives and ancestry."""

import numpy as np

from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats

_EXACT_PEOPLE = 2000
_SPARE_AXES = 20
_PASSES = 8


def kinship_matrix(snps: StandardizedGenotypes) -> Floats:
    """The genomic relationship matrix of the standardized SNPs, with a mean diagonal of one."""
    require_memory(
        5 * snps.n**2, "A kinship matrix of everyone", "Pass a sparse one, or use groups=."
    )
    matrix = np.zeros((snps.n, snps.n))
    for _, block in snps.blocks():
        matrix += block.T @ block
    if not matrix.any():
        raise ValueError("No SNP varies, so the genotypes say nothing of kinship or ancestry.")
    return matrix / np.diag(matrix).mean()


def principal_components(snps: StandardizedGenotypes, count: int) -> Floats:
    """That matrix's leading eigenvectors, with variance one; for many people by block iteration."""
    if snps.n <= _EXACT_PEOPLE:
        span, product = np.eye(snps.n), kinship_matrix(snps)
    else:
        product = np.random.default_rng(0).standard_normal((snps.n, count + _SPARE_AXES))
        for _ in range(_PASSES):
            span = np.linalg.qr(product)[0]
            product = np.zeros_like(span)
            for _, block in snps.blocks():
                product += block.T @ (block @ span)
    axes = span @ np.linalg.eigh(span.T @ product)[1][:, : -count - 1 : -1]
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(count)]) * np.sqrt(snps.n)
