"""The protocol behind every kind of genotype input, and its in-memory form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gacm_sm._typing import Floats, Ints

_BLOCK_DOUBLES = 2**22


class Source(Protocol):
    """People by SNPs, read a block at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def read(self, rows: Ints, columns: Ints) -> Floats:
        """A new float64 array, with NaN for missing calls."""
        ...


@dataclass(frozen=True, eq=False)
class ArraySource:
    """A numeric array, left in its own dtype until a block is read."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def read(self, rows: Ints, columns: Ints) -> Floats:
        return np.asarray(self.values[np.ix_(rows, columns)], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class View:
    """Some rows and columns of another source."""

    source: Source
    rows: Ints
    columns: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def read(self, rows: Ints, columns: Ints) -> Floats:
        return self.source.read(self.rows[rows], self.columns[columns])


@dataclass(frozen=True, eq=False)
class JoinedSource:
    """Sources side by side, with the same people in the same order."""

    parts: tuple[Source, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    def read(self, rows: Ints, columns: Ints) -> Floats:
        values = np.empty((len(rows), len(columns)), order="F")
        start = 0
        for part in self.parts:
            within = (columns >= start) & (columns < start + part.shape[1])
            if within.any():
                values[:, within] = part.read(rows, columns[within] - start)
            start += part.shape[1]
        return values


def column_blocks(n: int, p: int) -> Iterator[Ints]:
    """Runs of columns that are small enough to read at once."""
    width = max(1, _BLOCK_DOUBLES // max(n, 1))
    for start in range(0, p, width):
        yield np.arange(start, min(start + width, p))


def hard_calls(values: np.ndarray) -> np.ndarray:
    """Dosages within 0.1 of a whole number as that number, and the others as missing."""
    nearest = np.round(values)
    # PLINK 2 compares in steps of 2**-14, which decides the dosages on the boundary.
    return np.where(np.abs(values - nearest) * 2**14 < 1638.5, nearest, np.nan)
