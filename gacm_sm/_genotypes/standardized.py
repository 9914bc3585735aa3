"""The analysed rows of the genotypes: mean-imputed, centred and scaled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gacm_sm._messages import listing
from gacm_sm._runtime import progress_bar
from gacm_sm._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from gacm_sm._genotypes.container import Genotypes

_BLOCK_DOUBLES = 2**22
# Up to 1 GiB stays in memory; more is read again from the source on every pass.
_RESIDENT_DOUBLES = 2**27


@dataclass(frozen=True)
class Moments:
    """Per-SNP summaries over the analysed rows. ``sd`` is zero where a SNP does not vary."""

    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    missing: Ints


class StandardizedGenotypes:
    """SNPs by people, each SNP with mean 0 and variance 1 under the frequency weights."""

    def __init__(self, genotypes: Genotypes, rows: Ints, frequency: Floats) -> None:
        self.genotypes, self.rows = genotypes, rows
        self.n, self.p = len(rows), genotypes.shape[1]
        self._resident: Floats | None = None
        self.moments = self._summarize(frequency)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_resident": None}

    def raw(self, snps: Ints) -> Floats:
        """The named SNPs on the user's scale, missing calls imputed: SNPs by people."""
        values = self.genotypes._read(self.rows, snps).T
        return np.where(np.isnan(values), self.moments.mean[snps, None], values)

    def take(self, snps: Ints) -> Floats:
        """The named SNPs, standardized: SNPs by people."""
        if self._resident is not None:
            return self._resident[snps]
        sd = self.moments.sd[snps, None]
        centred = self.raw(snps) - self.moments.mean[snps, None]
        return np.ascontiguousarray(centred / np.where(sd > 0, sd, np.inf))

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """One pass over all SNPs."""
        if self._resident is None and self.n * self.p <= _RESIDENT_DOUBLES:
            resident = np.empty((self.p, self.n))
            for span in self._spans():
                resident[span] = self.take(np.arange(span.start, span.stop))
            self._resident = resident
        for span in self._spans():
            if self._resident is not None:
                yield span, self._resident[span]
            else:
                yield span, self.take(np.arange(span.start, span.stop))

    def times(self, matrix: Floats) -> Floats:
        """The product of all SNPs with a matrix that has a row per person."""
        product = np.empty((self.p, matrix.shape[1]))
        for span, block in self.blocks():
            product[span] = block @ matrix
        return product

    def varies(self, people: Bools) -> Bools:
        """Which SNPs take more than one value among some of the people."""
        return np.concatenate([np.ptp(block[:, people], axis=1) > 0 for _, block in self.blocks()])

    def carriers(self, snps: slice | Ints, values: Floats) -> Bools:
        """Who is called, and away from the commoner end of the range, in standardized ``values``.

        For a genotype these are the carriers of the minor allele.
        """
        about = self.moments
        low, high, mean = (part[snps, None] for part in (about.low, about.high, about.mean))
        sd = np.where(about.sd[snps, None] > 0, about.sd[snps, None], np.nan)
        towards = np.where(mean - low <= high - mean, 1.0, -1.0)
        edge = (np.where(towards > 0, low, high) - mean + towards * (high - low) / 4) / sd
        found = values * towards > edge * towards
        return found & ((values != 0) | (about.missing[snps, None] == 0))

    def _spans(self) -> list[slice]:
        width = max(1, _BLOCK_DOUBLES // self.n)
        return [slice(start, min(start + width, self.p)) for start in range(0, self.p, width)]

    def _summarize(self, frequency: Floats) -> Moments:
        mean, sd, low, high = np.zeros((4, self.p))
        missing = np.zeros(self.p, dtype=np.intp)
        with progress_bar(True, "Reading genotypes", "SNPs", self.p) as bar:
            for span in self._spans():
                values = self.genotypes._read(self.rows, np.arange(span.start, span.stop))
                infinite = np.isinf(values).any(axis=0)
                if infinite.any():
                    raise ValueError(
                        f"SNP {listing(self.genotypes.variants.index[span][infinite])} holds "
                        "infinite values. Correct them, or mark them missing with NaN."
                    )
                absent = np.isnan(values)
                missing[span] = absent.sum(axis=0)
                low[span], high[span] = np.fmin.reduce(values), np.fmax.reduce(values)
                values[absent] = 0.0
                called = frequency @ ~absent
                mean[span] = frequency @ values / np.where(called > 0, called, 1.0)
                values -= mean[span]
                values[absent] = 0.0
                sd[span] = np.sqrt(frequency @ values**2 / frequency.sum())
                bar.update(span.stop - span.start)
        # A range at the level of rounding error is no variation; NaN (never called) fails too.
        sd[~(high - low > 1e-12 * np.abs(mean))] = 0.0
        return Moments(mean, sd, low, high, missing)
