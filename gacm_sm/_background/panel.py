"""The SNPs that the background is fitted on, and how they lie beside those that are tested."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._genotypes.chromosomes import human_name
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._genotypes.structure import join_scaffolds
from gacm_sm._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Panel:
    """``snps`` has each person once, and ``person`` is each row's place among them.

    The genome is cut into parts that are left out in turn. ``part`` is that of each of the panel's
    ``variants``, and ``tested`` that of each of the model's SNPs.
    """

    snps: StandardizedGenotypes
    variants: pd.DataFrame
    person: Ints
    part: Ints
    tested: Ints

    @property
    def usable(self) -> Bools:
        """Not the SNPs of a few carriers, whose weights would tell of those people's outcomes."""
        about = self.snps.moments
        enough = (
            self.snps.n * about.sd**2 >= (tuning.FEW_CARRIERS - 0.5) * (about.high - about.low) ** 2
        )
        return enough & (about.sd > 0)

    @property
    def count(self) -> int:
        return int(max(self.part.max(), self.tested.max())) + 1

    def totals(self, values: Floats) -> Floats:
        """The rows' values, summed for each person."""
        return np.asarray(np.bincount(self.person, values, self.snps.n), np.float64)

    def means(self, values: Floats, frequency: Floats) -> Floats:
        return self.totals(values * frequency) / self.totals(frequency)

    def among_people(
        self, times: Callable[[Floats], Floats], totals: Floats, frequency: Floats
    ) -> Floats:
        """The product with a matrix of the rows, for ``totals`` that each person's rows share."""
        rows = frequency * (totals / self.totals(frequency))[self.person]
        return self.means(times(rows), frequency)


def has_chromosomes(variants: pd.DataFrame) -> bool:
    return variants["chrom"].nunique() > 1


def genome_parts(own: pd.DataFrame, tested: pd.DataFrame) -> tuple[Ints, Ints]:
    """A part for each SNP of a panel, and for each tested one. Those are the chromosomes, with
    small ones joined if there are many; without chromosomes, equal stretches of the columns."""
    if not has_chromosomes(own):
        part = np.arange(len(own)) * tuning.SEGMENTS // len(own)
        return part, part
    codes, given = pd.factorize(pd.concat([own["chrom"], tested["chrom"]]), use_na_sentinel=False)
    part = join_scaffolds(pd.factorize(np.array([human_name(name) for name in given]))[0][codes])
    return part[: len(own)], part[len(own) :]
