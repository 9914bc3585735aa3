"""The protocol behind every kind of genotype input, and its in-memory form."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gacm_sm._typing import Floats, Ints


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
