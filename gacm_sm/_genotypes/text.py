"""Genotypes as text with a row for each person: PLINK's .raw, and plain tables."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from gacm_sm._genotypes.request import Opened, Request, Scan, Site, people_table, variant_table
from gacm_sm._genotypes.source import ArraySource, column_blocks, hard_calls
from gacm_sm._genotypes.tally import Event
from gacm_sm._messages import listing, warn
from gacm_sm._tables.header import FAM_COLUMNS
from gacm_sm._tables.ids import family_column, id_column, is_id_name
from gacm_sm._tables.reader import read_table
from gacm_sm._tables.text import open_bytes

# rs1_A, or rs1_A(/G) with the other allele. A symbolic allele may hold an underscore.
_HEADING = re.compile(r"(.+?)_(<[^>]*>|[^_(]+)(?:\(/(.*)\))?")
_PLACES = {"chr", "chrom", "#chrom", "chromosome", "pos", "position", "bp", "snp", "rsid"}


@contextmanager
def scan_raw(path: Path, request: Request) -> Iterator[Scan]:
    """Counts of the allele that ends each column's name."""
    with open_bytes(path) as file, tempfile.TemporaryFile() as by_person:
        names = file.readline().decode(errors="replace").split()[6:]
        sites = [site for site in _sites(path, names, request) if request.takes(site)]
        columns = [site.number for site in sites]
        labels = []
        for number, line in enumerate(file, 2):
            if cells := line.decode(errors="replace").split(None, 6):
                by_person.write(_row(path, number, cells, len(names))[columns].tobytes())
                labels.append(cells[:6])
                request.tally[Event.UNFINISHED] += not line.endswith(b"\n")
        if not labels:
            raise ValueError(f"{path} has a header but no people.")
        fid, iid, _, _, sex, _ = zip(*labels, strict=True)
        yield people_table(iid, fid, sex), _transposed(by_person, len(labels), sites)


def _sites(path: Path, names: list[str], request: Request) -> Iterator[Site]:
    for number, name in enumerate(names):
        if not (parts := _HEADING.fullmatch(name)):
            raise ValueError(
                f"Column {name!r} of {path} does not end in its counted allele, as in rs1_A. "
                "Write the file again with plink2 --export A."
            )
        if parts[2] == "HET":
            request.tally[Event.DOMINANCE] += 1
        else:
            yield Site(number, parts[1], None, None, [parts[2]], parts[3])


def _row(path: Path, number: int, cells: list[str], width: int) -> np.ndarray:
    try:
        values = np.loadtxt([cells[6].replace("NA", "nan")], np.float32, comments=None, ndmin=1)
    except (ValueError, IndexError):
        values = np.empty(0, np.float32)
    if len(values) != width or ((values < 0) | (values > 2)).any():
        raise ValueError(
            f"Line {number} of {path} does not have {width:,} genotypes, each from 0 to 2 or NA, "
            "after its six labels. The file is cut short or was edited: write it again."
        )
    return values


def _transposed(file: IO[bytes], n: int, sites: list[Site]) -> Iterator[tuple[Site, np.ndarray]]:
    file.flush()
    if not sites:
        return
    values = np.memmap(file, np.float32, "r", shape=(n, len(sites)))
    for block in column_blocks(n, len(sites)):
        for j, column in zip(block, np.array(values[:, block].T), strict=True):
            yield sites[j], column[None]


def open_table(path: Path, request: Request) -> Opened:
    """A column of sample IDs and a column for each SNP, read as any table is."""
    table = read_table(path, case_control=[])
    names = list(table.columns)
    if places := [name for name in names if name.lower() in _PLACES]:
        raise ValueError(
            f"{path} has the column {listing(places)}, so its rows seem to be SNPs. A table of "
            "genotypes needs a row for each person: transpose it, or convert it with plink2."
        )
    ids = id_column(table)
    if ids is None or table[ids].isna().any():
        raise ValueError(
            f"{path} does not give every row a sample ID. Name the column of IDs 'IID'; or, to "
            "match rows by position, pass read_table(path) as the SNPs."
        )
    people = people_table(table[ids].astype(str), family_column(table), table.get("SEX"))
    snps = [n for n in names if n != ids and n not in FAM_COLUMNS and not is_id_name(n)]
    if names[:6] == FAM_COLUMNS and all(map(_HEADING.fullmatch, snps)):
        sites = list(_sites(path, snps, request))
        snps, variants = [snps[site.number] for site in sites], variant_table(sites)
    else:
        variants = pd.DataFrame(index=snps)
    if text := [name for name in snps if table[name].dtype == object]:
        raise ValueError(
            f"Column {listing(text)} of {path} holds text. Code genotypes as counts of one allele, "
            "with NA for a missing call, and leave other columns out."
        )
    values = table[snps].to_numpy(dtype=np.float64, na_value=np.nan)
    notes = list(table.attrs["notes"])
    if (odd := ((values < 0) | (values > 2)).any(axis=0)).any():
        notes.append(
            f"Column {listing(np.array(snps)[odd])} of {path.name} has values outside 0 to 2, "
            "which were used as they are. Write NA for a missing call, and leave out what is no "
            "SNP."
        )
        warn(notes[-1])
    if not request.dosages:
        given, values = values, hard_calls(values)
        request.tally[Event.UNCERTAIN] += int(np.count_nonzero(np.isnan(values) & ~np.isnan(given)))
    if labels := [name for name in names if name in FAM_COLUMNS[2:]]:
        notes.append(f"Did not take {listing(labels)} of {path.name} for SNPs.")
    return Opened(ArraySource(values), people, variants, notes)
