"""The mixed model without one chromosome's part in the kinship, so that no locus hides itself.

The variance components stay as they were learned with all chromosomes.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from gacm_sm import _tuning as tuning
from gacm_sm._genotypes.source import column_blocks
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._genotypes.structure import join_scaffolds
from gacm_sm._glm.response import Response
from gacm_sm._noise.components import Kinship, RandomEffects
from gacm_sm._noise.null_model import NullFit
from gacm_sm._noise.whitener import TriangularWhitener, Whitener
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats, Ints

# A kinship with less than this share of the variance hides nothing.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class LeftOut:
    """``kinship`` is that of the other chromosomes. ``own`` and ``others`` are the mean information
    of the SNPs left out, and of the rest, on the columns of some basis."""

    kinship: Floats
    own: Floats
    others: Floats


@dataclass(frozen=True)
class Baseline:
    """What some SNPs are tested against: an outcome and the ``base`` columns, both whitened.

    ``plain`` is the outcome under its family, with its outliers winsorized.
    """

    response: Response
    base: Floats
    whitener: Whitener | TriangularWhitener | None
    plain: Response
    left_out: LeftOut | None = None

    @classmethod
    def of(cls, null: NullFit) -> "Baseline":
        return cls(null.response, null.base, null.noise.whitener, null.noise.variance.response)


def sets_to_leave_out(
    chromosomes: pd.Series, snps: StandardizedGenotypes, null: NullFit
) -> Ints | None:
    """A label for each SNP; None unless, without any one set, enough are left for a kinship."""
    if null.noise.mixed is None or null.noise.mixed.shares[Kinship.name] < _LEAST_SHARE:
        return None
    labels = join_scaffolds(pd.factorize(chromosomes, use_na_sentinel=False)[0])
    sizes = np.bincount(labels, snps.moments.sd > 0)
    return labels if sizes.sum() - sizes.max() >= tuning.FEW_MARKERS / 2 else None


def leave_out(
    null: NullFit, random: RandomEffects, snps: StandardizedGenotypes, among: Ints, basis: Floats
) -> Baseline:
    """The baseline for some SNPs, where the kinship came from them and the other ``snps``."""
    mixed, n = null.noise.mixed, snps.n
    assert mixed is not None
    require_memory(6 * n**2, "Leaving a chromosome out of the kinship", "Pass a sparse kinship.")
    own = np.zeros((n, n))
    for block in column_blocks(n, len(among)):
        values = snps.take(among[block])
        own += values.T @ values
    if not own.any():
        return Baseline.of(null)
    # The kinship was scaled to a mean diagonal of one, and so are both of its parts.
    total = _sum_of_squares(snps, null.response.frequency)
    others = random.components[Kinship.name].covariance * (total / n) - own
    others *= n / np.trace(others)
    own *= n / np.trace(own)

    root = np.sqrt(null.response.weights)
    scaled = mixed.basis * np.sqrt(null.response.frequency / mixed.noise)[:, None]
    covariance = np.eye(n)
    for name, component in random.components.items():
        alike = others if name == Kinship.name else component.covariance
        part = scaled @ mixed.covariances[name] @ scaled.T
        part *= alike if isinstance(alike, np.ndarray) else alike.toarray()
        covariance += part
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    whitener = TriangularWhitener(factor, root)
    whitened = whitener(mixed.whitener.undone(np.column_stack([null.base, null.response.y])))

    axes = np.linalg.qr(whitened[:, :-1] * root[:, None])[0]
    fixed = whitener.transposed(axes * root[:, None]) / root[:, None]
    # Only the lower triangle of the residuals' projection is formed.
    projection = linalg.lapack.dpotri(factor, lower=True)[0]
    projection = linalg.blas.dsyrk(-1.0, fixed, 1.0, projection, lower=True, overwrite_c=True)
    columns = basis * root[:, None]
    information = [
        columns.T @ linalg.blas.dsymm(1.0, projection * kinship.T, columns, lower=True)
        for kinship in (own, others)
    ]
    response = replace(null.response, y=whitened[:, -1])
    return Baseline(
        response,
        whitened[:, :-1],
        whitener,
        null.noise.variance.response,
        LeftOut(others, *information),
    )


def _sum_of_squares(snps: StandardizedGenotypes, frequency: Floats) -> float:
    if (frequency == 1).all():
        return float(snps.n * np.count_nonzero(snps.moments.sd))
    return float(sum((block**2).sum() for _, block in snps.blocks()))
