"""What the reader of a format is asked for, and what it hands back."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gacm_sm._genotypes.source import Source
from gacm_sm._genotypes.tally import Tally


class Site(NamedTuple):
    """A record of a file, which gives one SNP for each of its ``counted`` alleles."""

    number: int
    id: str
    chrom: str | None
    pos: int | None
    counted: list[str]
    other: str | None


@dataclass(frozen=True)
class Request:
    """``wants`` is asked once about every site; None wants them all."""

    dosages: bool = True
    sample_file: Path | None = None
    wants: Callable[[Site], bool] | None = None
    tally: Tally = field(default_factory=Tally)

    def takes(self, site: Site) -> bool:
        return self.wants is None or self.wants(site)


@dataclass(frozen=True)
class Opened:
    """A file's values, with ``people_table`` and ``variant_table`` for their labels."""

    source: Source
    people: pd.DataFrame
    variants: pd.DataFrame
    notes: list[str] = field(default_factory=list)


# The people of a file, and its sites, each with its values: counted alleles by people.
Scan = tuple[pd.DataFrame, Iterator[tuple[Site, np.ndarray]]]


def people_table(iid: Any, fid: Any = None, sex: Any = None) -> pd.DataFrame:
    """``iid``, ``sex`` (1 male, 2 female, 0 unknown) and, if the file has them, ``fid``."""
    people = pd.DataFrame({"iid": pd.Series(list(iid), dtype=object), "sex": np.int8(0)})
    if fid is not None:
        people["fid"] = pd.Series(list(fid), dtype=object)
    if sex is not None:
        codes = {"1": 1, "M": 1, "MALE": 1, "2": 2, "F": 2, "FEMALE": 2}
        people["sex"] = np.array([codes.get(str(code).upper(), 0) for code in sex], dtype=np.int8)
    return people


def variant_table(sites: Iterable[Site]) -> pd.DataFrame:
    """A row for each counted allele of each site, indexed by name."""
    rows = [(s.id, s.chrom, s.pos, allele, s.other) for s in sites for allele in s.counted]
    table = pd.DataFrame(rows, columns=["id", "chrom", "pos", "counted", "other"], dtype=object)
    return table.set_index("id")


def wanted_columns(opened: Opened, request: Request) -> np.ndarray:
    """The chosen SNPs of a file that was opened whole."""
    table = opened.variants
    if request.wants is None:
        return np.arange(len(table))
    places = table.reindex(columns=["chrom", "pos"]).astype(object)
    rows = places.where(places.notna(), None).itertuples()
    sites = (Site(j, str(name), chrom, pos, [], None) for j, (name, chrom, pos) in enumerate(rows))
    return np.flatnonzero([request.wants(site) for site in sites])
