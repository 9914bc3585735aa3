"""From a path to the reader of its format."""

import os
from pathlib import Path

from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.plink import read_bed


def read_genotypes(path: str | os.PathLike[str]) -> Genotypes:
    """Open a genotype file without reading its values.

    Parameters
    ----------
    path : str or path
        A PLINK 1 file set: its ``.bed``, ``.bim`` or ``.fam`` file, or their common prefix.

    Returns
    -------
    Genotypes
        Counts of the A1 allele (the fifth column of the ``.bim``), with the ``.fam``'s
        individual IDs as the samples.
    """
    given = Path(path).expanduser()
    if given.suffix in (".bed", ".bim", ".fam"):
        bed = given.with_suffix(".bed")
    else:
        bed = given.with_name(given.name + ".bed")
    if bed.is_file():
        return read_bed(bed)
    if given.is_file() and given.suffix not in (".bim", ".fam"):
        raise ValueError(
            f"{given} is not a PLINK .bed file, the one format that can be read. "
            "Convert it with plink2 --make-bed, or pass the values as a DataFrame."
        )
    raise FileNotFoundError(f"There is no genotype file {bed}. Check the path.")
