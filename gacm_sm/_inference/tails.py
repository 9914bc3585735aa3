"""The null distribution of a score statistic when the residuals are fixed and the SNP is random.

The scores are sums of each person's genotype times a fixed row of ``loadings``. However skewed the
residuals, only the genotype's own distribution then needs to be known, and the sample gives it.
"""

import numpy as np
from scipy import stats

from gacm_sm._typing import Floats

_LEVELS = 15
_MAX_STEPS = 40


def inverse_root(matrix: Floats) -> Floats:
    """The symmetric inverse square root; directions without variance are left at zero."""
    values, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(np.where(values > 1e-12 * values[-1], values, np.inf)) @ axes.T


class Tail:
    """For the squared length of standardized scores; a row of loadings stands ``counts`` times."""

    def __init__(self, loadings: Floats, counts: Floats, spare: float) -> None:
        self._counts, self._spare = counts, spare
        self._rows = rows = loadings @ inverse_root(loadings.T @ (loadings * counts[:, None]))
        own, n = (rows**2).sum(axis=1), counts.sum()
        self._df = k = max(round(counts @ own), 1)
        # How far the loadings are from normal, in the three ways that reach the third cumulant.
        self._fourth = counts @ own**2 - k * (k + 2) / n
        self._sixth = (
            counts @ own**3 - 3 * (k + 4) * (counts @ own**2) / n + 2 * k * (k + 2) * (k + 4) / n**2
        )
        cubes = sum(((rows.T * (counts * column) @ rows) ** 2).sum() for column in rows.T)
        self._skew = 4 * cubes + 6 * (((counts * own) @ rows) ** 2).sum()

    def by_moments(self, statistics: Floats, moments: Floats) -> Floats:
        """P-values from a gamma with the statistic's first three cumulants.

        ``moments`` has a row for the SNPs' third, fourth and sixth standardized moments.
        """
        k, n = self._df, max(self._spare, 2 * self._df + 2.0)
        third, fourth, sixth = moments
        kurtosis, higher = fourth - 3, sixth - 15 * fourth - 10 * third**2 + 30
        variance = np.maximum(2 * k * (n - k) / (n + 2) + kurtosis * self._fourth, 0.2 * k)
        cumulant = 8 * k * (n - k) * (n - 2 * k) / ((n + 2) * (n + 4))
        cumulant += 12 * kurtosis * self._fourth + third**2 * self._skew + higher * self._sixth
        scale = np.maximum(cumulant / (2 * variance), variance / (4 * k))
        shape = variance / scale**2
        return stats.gamma.sf(statistics, shape, loc=k - shape * scale, scale=scale)

    def by_saddlepoint(self, scores: Floats, snp: Floats, share: Floats) -> float:
        """The far tail's p-value, from the saddlepoint of the scores' cumulant function."""
        levels, weights = _distribution(snp, share)
        rows, counts = self._rows, self._counts

        def tilted(point: Floats) -> tuple[float, Floats]:
            exponents = np.outer(rows @ point, levels)
            top = exponents.max(axis=1)
            odds = np.exp(exponents - top[:, None]) * weights
            totals = odds.sum(axis=1)
            return float(point @ scores - counts @ (top + np.log(totals))), odds / totals[:, None]

        point = np.zeros(len(scores))
        height, odds = tilted(point)
        for _ in range(_MAX_STEPS):
            mean = odds @ levels
            gradient = scores - (counts * mean) @ rows
            curvature = rows.T * (counts * (odds @ levels**2 - mean**2)) @ rows
            step = np.linalg.solve(curvature + 1e-9 * np.eye(len(point)), gradient)
            if gradient @ step < 1e-3:
                break
            for length in 0.5 ** np.arange(30):
                reached, moved = tilted(point + length * step)
                if reached > height:
                    point, height, odds = point + length * step, reached, moved
                    break
            else:
                break
        return float(stats.chi2.sf(2 * height, self._df))


def _distribution(snp: Floats, share: Floats) -> tuple[Floats, Floats]:
    """A standardized SNP's values and their shares; dosages are rounded to a few levels."""
    bins = np.round((snp - snp.min()) / np.ptp(snp) * (_LEVELS - 1)).astype(int)
    weights = np.bincount(bins, share).astype(np.float64)
    levels = np.bincount(bins, share * snp)[weights > 0] / weights[weights > 0]
    weights = weights[weights > 0]
    return levels / np.sqrt(weights @ levels**2), weights
