"""PLINK 1 binary files, through bed-reader."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gacm_sm._genotypes.container import Genotypes
from gacm_sm._typing import Floats, Ints

_MAGIC = b"\x6c\x1b"


@dataclass(frozen=True)
class BedSource:
    """A .bed file. It holds no open handle, so that it can be pickled."""

    path: str
    shape: tuple[int, int]

    def read(self, rows: Ints, columns: Ints) -> Floats:
        from bed_reader import open_bed

        self.check()
        with open_bed(Path(self.path), iid_count=self.shape[0], sid_count=self.shape[1]) as bed:
            return bed.read(index=(rows, columns), dtype="float64")

    def check(self) -> None:
        """Refuse a file that is not a .bed, or not the one that .fam and .bim describe."""
        with open(self.path, "rb") as file:
            header = file.read(3)
        if header[:2] != _MAGIC:
            raise ValueError(
                f"{self.path} does not begin as a PLINK .bed file does. "
                "Write it again with plink --make-bed."
            )
        n, p = self.shape
        by_person = header[2:] == b"\x00"
        expected = 3 + (n * ((p + 3) // 4) if by_person else p * ((n + 3) // 4))
        actual = Path(self.path).stat().st_size
        if actual != expected:
            raise ValueError(
                f"{self.path} has {actual} bytes, but {n} people and {p} SNPs need {expected}. "
                "The file is cut short, or its .fam and .bim belong to another."
            )


def read_bed(path: Path) -> Genotypes:
    """Open a .bed with its .fam and .bim. Values count A1, the .bim's fifth column."""
    people = _six_columns(path.with_suffix(".fam"))
    sites = _six_columns(path.with_suffix(".bim"))
    source = BedSource(str(path.resolve()), (len(people), len(sites)))
    source.check()
    variants = pd.DataFrame(
        {
            "chrom": sites[0],
            "pos": sites[3].astype(np.float64).astype(np.int64),
            "counted": sites[4],
            "other": sites[5],
        }
    ).set_axis(sites[1])
    return Genotypes._from_source(source, people[1], variants)


def _six_columns(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is missing. A .bed file needs its .bim and .fam beside it, of the same name."
        )
    try:
        table = pd.read_csv(
            path, sep=r"\s+", header=None, dtype=str, na_filter=False, quoting=csv.QUOTE_NONE
        )
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a PLINK table: {error}") from None
    if table.shape[1] != 6 or (table[5] == "").any():
        raise ValueError(f"{path} must have six columns on every line, as PLINK writes it.")
    return table
