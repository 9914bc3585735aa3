"""The prior on which SNPs are in the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gacm_sm._bayes.slab import choose
from gacm_sm._typing import Floats, Ints

_LEAST_LIMIT = 200


@dataclass(frozen=True)
class Spike:
    """A set of s SNPs has the log prior ``log_set[s]`` plus the sum of its ``log_weights``.

    ``log_counts`` is the prior of s itself. A SNP of weight zero never enters.
    """

    log_weights: Floats
    log_counts: Floats
    log_set: Floats

    @property
    def limit(self) -> int:
        """The most SNPs that a model can hold."""
        return len(self.log_counts) - 1

    def log_odds(self, snps: int | slice, others: int) -> Floats:
        """The prior odds of one more SNP."""
        return self.log_weights[snps] + self.log_set[others + 1] - self.log_set[others]

    def draw(self, draws: int, rng: np.random.Generator) -> list[Ints]:
        """Sets from the prior."""
        counts = choose(np.tile(self.log_counts, (draws, 1)), rng)
        tables = list(islice(_symmetric_sums(self.log_weights), counts.max()))
        sets = []
        for count in counts:
            # The last member first; the rest are then a set among the SNPs before it.
            ends = [len(self.log_weights)]
            for table in tables[:count][::-1]:
                ends.append(int(np.searchsorted(table, table[ends[-1] - 1] - rng.exponential())))
            sets.append(np.array(ends[1:], dtype=np.intp))
        return sets


def make_spike(weights: Floats, expected: float) -> Spike:
    """A geometric count, so that the prior allows for the number of SNPs tried."""
    limit = min(np.count_nonzero(weights), max(_LEAST_LIMIT, int(10 * expected)))
    log_counts = np.arange(limit + 1) * np.log(expected / (1 + expected))
    log_counts -= np.logaddexp.reduce(log_counts)
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    totals = [0.0, *(table[-1] for table in islice(_symmetric_sums(log_weights), limit))]
    return Spike(log_weights, log_counts, log_counts - totals)


def _symmetric_sums(log_weights: Floats) -> Iterator[Floats]:
    """For s = 1, 2, ...: the log of the summed weight of all sets of s among SNPs 0 to j."""
    before = np.zeros(len(log_weights))
    while True:
        table = np.logaddexp.accumulate(log_weights + before)
        yield table
        before = np.append(-np.inf, table[:-1])
