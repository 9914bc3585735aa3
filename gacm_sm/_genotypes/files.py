"""Read one study's genotype files, whatever their format."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gacm_sm._genotypes.choice import PeopleChoice, SnpChoice
from gacm_sm._genotypes.chromosomes import inheritance
from gacm_sm._genotypes.chunked import open_zarr
from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.paths import Paths, find_files, format_of
from gacm_sm._genotypes.pgen import open_pgen
from gacm_sm._genotypes.plink import open_bed
from gacm_sm._genotypes.request import Opened, Request, wanted_columns
from gacm_sm._genotypes.source import JoinedSource, Source, View
from gacm_sm._genotypes.store import open_converted
from gacm_sm._genotypes.tally import Event, Tally, sentences
from gacm_sm._genotypes.text import open_table
from gacm_sm._messages import warn
from gacm_sm._tables.ids import ids_of, match_ids
from gacm_sm._tables.lists import Listed

# The other formats are converted to a temporary store.
_DIRECT = {"bed": open_bed, "pgen": open_pgen, "zarr": open_zarr, "table": open_table}


def read_genotypes(
    path: Paths,
    *,
    keep: Listed | None = None,
    remove: Listed | None = None,
    extract: Listed | None = None,
    exclude: Listed | None = None,
    region: str | int | Iterable[str | int] | None = None,
    dosages: bool = True,
    sample_file: str | os.PathLike[str] | None = None,
) -> Genotypes:
    """Open genotype files without loading their values into memory.

    VCF, BCF, BGEN and ``.raw`` files are decoded once, into a temporary file under ``TMPDIR``
    that is deleted with the result. Only a plain table is held in memory.

    Parameters
    ----------
    path : str, path or list of them
        A ``.bed``, ``.pgen``, ``.vcf``, ``.vcf.gz``, ``.bcf``, ``.bgen`` or ``.raw`` file or its
        prefix; a ``.zarr`` or ``.vcz`` store; or a table with a column of sample IDs and one for
        each SNP. A list, or a pattern like ``"chr*.bed"``, joins files of the same people.
    keep, remove : list or path, optional
        The people to keep, and to leave out: IDs, or a file as for PLINK's ``--keep``.
    extract, exclude : list or path, optional
        The SNPs to keep, and to leave out: names, or a file of names.
    region : str or list of str, optional
        Chromosomes or stretches to keep, like ``"6"`` or ``"6:25000000-34000000"``, ends included.
    dosages : bool
        Use dosages where the file has them. If false, use its hard calls; in a file that has
        none, a dosage within 0.1 of a whole number is that number and any other is missing.
    sample_file : str or path, optional
        The ``.sample`` file of a BGEN file, if it is not beside it under the same name.

    Returns
    -------
    Genotypes
        Counts from 0 to 2 of the allele in ``variants["counted"]``: A1 of a ``.bed``, ALT of a
        ``.pgen`` or VCF, the second allele of a BGEN file, the one that a ``.raw`` column names.

    Notes
    -----
    A multi-allelic site gives one SNP for each alternate allele, a haploid call counts 0 or 2,
    and a half call is missing. Sites without genotypes or with polyploid calls are left out.
    The model's summary counts each of these, and a loss of data is also a warning.
    """
    files = {file: format_of(file) for file in find_files(path)}
    if sample_file is not None and "bgen" not in files.values():
        raise ValueError("sample_file= goes with a BGEN file. To choose people, use keep=.")
    tally = Tally()
    people, snps = PeopleChoice(keep, remove), SnpChoice(extract, exclude, region, tally)
    request = Request(
        dosages=dosages,
        sample_file=None if sample_file is None else Path(sample_file).expanduser(),
        wants=snps.wants if snps.restricts else None,
        tally=tally,
    )
    opened = _side_by_side(
        {file: _open(file, kind, request) for file, kind in files.items()}, tally
    )
    if not len(opened.variants):
        reasons = " ".join(sentences(tally) + snps.misses()) or "It lists no variants."
        raise ValueError(f"No SNP was read from {', '.join(map(str, files))}. {reasons}")
    genotypes = Genotypes._from_source(opened.source, opened.people["iid"], opened.variants)
    genotypes._people = opened.people.drop(columns="iid")
    tally[Event.NOT_DIPLOID] = int(np.count_nonzero(inheritance(genotypes.variants["chrom"])))
    stays, notes, doubts = people.apply(genotypes._ids)
    genotypes._notes = opened.notes + sentences(tally) + snps.misses() + notes
    if losses := sentences(tally, only_losses=True) + snps.misses() + doubts:
        warn(" ".join(losses))
    return genotypes if stays.all() else genotypes[stays]


def _open(path: Path, format: str, request: Request) -> Opened:
    if format not in _DIRECT:
        return open_converted(format, path, request)
    opened = _DIRECT[format](path, request)
    columns = wanted_columns(opened, request)
    if len(columns) == len(opened.variants):
        return opened
    view = View(opened.source, np.arange(len(opened.people)), columns)
    return replace(opened, source=view, variants=opened.variants.iloc[columns])


def _side_by_side(parts: dict[Path, Opened], tally: Tally) -> Opened:
    (first_path, first), *others = parts.items()
    if not others:
        return first
    wanted = ids_of(f"people of {first_path}", first.people["iid"], first.people.get("fid"))
    sources: list[Source] = [first.source]
    for path, part in others:
        held = ids_of(f"people of {path}", part.people["iid"], part.people.get("fid"))
        if held.keys.equals(wanted.keys):
            sources.append(part.source)
            continue
        rows = match_ids(wanted, held).rows
        if (rows < 0).any() or len(rows) != len(part.people):
            raise ValueError(
                f"{first_path} has {len(rows):,} people and {path} has {len(part.people):,}, with "
                f"{np.count_nonzero(rows >= 0):,} in common. Files that are read as one must hold "
                "the same people: cut them down with plink2 --keep."
            )
        tally[Event.REORDERED] += bool((np.diff(rows) < 0).any())
        sources.append(View(part.source, rows, np.arange(len(part.variants))))
    tables = [part.variants.astype(object) for part in parts.values()]
    notes = [note for part in parts.values() for note in part.notes]
    joined = JoinedSource(tuple(sources))
    return Opened(joined, first.people, pd.concat(tables), list(dict.fromkeys(notes)))
