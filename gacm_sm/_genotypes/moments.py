"""Each SNP's mean, spread and range over the analysed rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gacm_sm._genotypes.source import Source, column_blocks
from gacm_sm._messages import listing
from gacm_sm._runtime import progress_bar
from gacm_sm._typing import Floats, Ints


@dataclass(frozen=True)
class Moments:
    """Per-SNP summaries over the analysed rows. ``sd`` is zero where a SNP does not vary."""

    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    missing: Ints

    def of(self, snps: Ints) -> "Moments":
        return Moments(*(values[snps] for values in vars(self).values()))


def from_values(source: Source, frequency: Floats, names: pd.Index) -> Moments:
    """In one pass over any source."""
    n, p = source.shape
    mean, sd, low, high = np.zeros((4, p))
    missing = np.zeros(p, dtype=np.intp)
    with progress_bar(True, "Reading genotypes", "SNPs", p) as bar:
        for block in column_blocks(n, p):
            values = source.read(np.arange(n), block)
            infinite = np.isinf(values).any(axis=0)
            if infinite.any():
                raise ValueError(
                    f"SNP {listing(names[block[infinite]])} holds infinite values. Correct them, "
                    "or mark them missing with NaN."
                )
            absent = np.isnan(values)
            missing[block] = absent.sum(axis=0)
            low[block], high[block] = np.fmin.reduce(values), np.fmax.reduce(values)
            values[absent] = 0.0
            called = frequency @ ~absent
            mean[block] = frequency @ values / np.where(called > 0, called, 1.0)
            values -= mean[block]
            values[absent] = 0.0
            sd[block] = np.sqrt(frequency @ values**2 / frequency.sum())
            bar.update(len(block))
    return _checked(mean, sd, low, high, missing)


def from_tally(levels: Floats, counts: Floats, totals: Floats) -> Moments:
    """From how many people, of what total frequency, have each of a SNP's levels or NaN."""
    absent = np.isnan(levels)
    seen, weights = np.where(counts > 0, levels, np.nan), np.where(absent, 0.0, totals)
    called, values = weights.sum(axis=1), np.where(absent, 0.0, levels)
    mean = (weights * values).sum(axis=1) / np.where(called > 0, called, 1.0)
    sd = np.sqrt((weights * (values - mean[:, None]) ** 2).sum(axis=1) / totals.sum(axis=1))
    missing = (counts * absent).sum(axis=1).astype(np.intp)
    return _checked(mean, sd, np.fmin.reduce(seen, axis=1), np.fmax.reduce(seen, axis=1), missing)


def _checked(mean: Floats, sd: Floats, low: Floats, high: Floats, missing: Ints) -> Moments:
    # A range at the level of rounding error is no variation; NaN (never called) fails too.
    return Moments(mean, np.where(high - low > 1e-12 * np.abs(mean), sd, 0.0), low, high, missing)
