"""What the genotypes say of relatives and ancestry."""

import numpy as np
import pandas as pd
from scipy import linalg

from gacm_sm import _tuning as tuning
from gacm_sm._genotypes.source import column_blocks
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._messages import DataError, option
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Bools, Floats, Ints

# Up to so many people, decomposing the whole kinship matrix is quick.
_EXACT_PEOPLE = 2000
# Block iteration: with spare axes, the components that stand out converge in a few passes.
_SPARE_AXES, _PASSES, _ANCESTRY_PASSES = 20, 8, 3


def kinship_matrix(snps: StandardizedGenotypes) -> Floats:
    """The genomic relationship matrix of the standardized SNPs, with a mean diagonal of one."""
    remedy = f"Pass a sparse one, or use {option('groups')}."
    require_memory(5 * snps.n**2, "A kinship matrix of everyone", remedy)
    matrix = np.zeros((snps.n, snps.n))
    for _, block in snps.blocks():
        matrix += block.T @ block
    if not matrix.any():
        raise DataError("No SNP varies, so the genotypes say nothing of kinship or ancestry.")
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


def join_scaffolds(labels: Ints) -> Ints:
    """Each chromosome that is left out costs a fit, so very many are joined with neighbours."""
    if len(sizes := np.bincount(labels)) <= tuning.MOST_CHROMOSOMES:
        return labels
    return ((np.cumsum(sizes) - sizes) * tuning.MOST_CHROMOSOMES // len(labels))[labels]


def genome_halves(chromosomes: pd.Series, usable: Bools, most: int = 2000) -> list[Ints]:
    """Two sets of evenly spaced SNPs that are not linked with each other.

    They are on alternate chromosomes; or if there is only one, at its two ends.
    """
    snps = np.flatnonzero(usable)
    codes = pd.factorize(chromosomes.iloc[snps], use_na_sentinel=False)[0]
    halves = (
        [snps[codes % 2 == k] for k in range(2)] if codes.any() else np.array_split(snps, 3)[::2]
    )
    return [half[:: max(1, -(-len(half) // most))] for half in halves]


def polygenic_scores(snps: StandardizedGenotypes, among: Ints, values: Floats) -> Floats:
    """The sum of some SNPs, each times its product with ``values``, which has a row per person."""
    total = np.zeros_like(values)
    for block in column_blocks(snps.n, len(among)):
        calls = snps.take(among[block])
        total += calls.T @ (calls @ values)
    return total


def ancestry_loadings(snps: StandardizedGenotypes, halves: list[Ints], known: Floats) -> Floats:
    """The SNPs' weights, both ``halves`` in turn, in each axis of ancestry that is not ``known``.

    The axes are the first half's principal components. Those are kept that the second half
    confirms, which a region of long LD or chance would not.
    """
    span, (first, second) = linalg.orth(known), halves
    product = np.random.default_rng(0).standard_normal((snps.n, tuning.ANCESTRY_AXES))
    for _ in range(_ANCESTRY_PASSES):
        axes = np.linalg.qr(product - span @ (span.T @ product))[0]
        product = polygenic_scores(snps, first, axes)
    axes = axes @ np.linalg.eigh(axes.T @ product)[1]
    loadings = [snps.times(axes, half) for half in (first, second)]
    found, confirmed = ((own**2).mean(axis=0) - 1 for own in loadings)
    return np.vstack(loadings)[:, confirmed > tuning.ANCESTRY_AGREEMENT * np.maximum(found, 1.0)]


def weighted_sums(snps: StandardizedGenotypes, among: Ints, weights: Floats) -> Floats:
    """For each person and column of ``weights``, the sum of some SNPs times their rows of it."""
    total = np.zeros((snps.n, weights.shape[1]))
    for block in column_blocks(snps.n, len(among)) if weights.size else ():
        total += snps.take(among[block]).T @ weights[block]
    return total
