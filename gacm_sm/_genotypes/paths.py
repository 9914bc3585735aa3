"""From what the user typed to files and their formats."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from gacm_sm._messages import listing
from gacm_sm._tables.header import FAM_COLUMNS
from gacm_sm._tables.text import extension, open_bytes

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_FORMATS = {
    ".bed": "bed", ".pgen": "pgen", ".vcf": "vcf", ".bcf": "vcf", ".bgen": "bgen",
    ".zarr": "zarr", ".vcz": "zarr",
}  # fmt: skip
_COMPANIONS = {
    ".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen", ".sample": ".bgen",
}  # fmt: skip
_COMPLETIONS = [".bed", ".pgen", ".bgen", ".vcf.gz", ".vcf", ".bcf", ".raw"]
_INDEXES = (".bgi", ".csi", ".tbi", ".log", ".pgi")
_CONVERTIBLE = (".ped", ".map", ".tped", ".tfam", ".traw", ".gen", ".haps")


def find_files(given: Paths) -> list[Path]:
    """The main file of each file set that is named, by itself or by a pattern."""
    files = []
    for entry in [given] if isinstance(given, str | os.PathLike) else given:
        path = Path(entry).expanduser()
        if path.exists() or not re.search(r"[*?\[]", path.name):
            files.append(_main_file(path))
            continue
        names = [name for name in glob.glob(str(path)) if not name.endswith(_INDEXES)]
        if not names:
            raise FileNotFoundError(f"No genotype file matches {path}. Check the pattern.")
        matches = dict.fromkeys(_main_file(Path(name)) for name in sorted(names, key=_natural))
        if len({extension(file) for file in matches}) > 1:
            raise ValueError(
                f"{path} matches files of several formats ({listing(f.name for f in matches)}). "
                "End the pattern with one of them, as in 'chr*.bed'."
            )
        files += matches
    if not files:
        raise ValueError("No genotype file was named.")
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError(f"A genotype file is named twice among {listing(files)}. Name each once.")
    return files


def _natural(name: str) -> list[str | int]:
    """So that chr2 comes before chr10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _main_file(path: Path) -> Path:
    ending = extension(path)
    if ending in _COMPANIONS:
        path = path.with_name(path.name[: path.name.lower().rindex(ending)] + _COMPANIONS[ending])
        ending = extension(path)
    if path.is_file() or (path.is_dir() and _FORMATS.get(ending) == "zarr"):
        return path
    found = [file for end in _COMPLETIONS if (file := Path(f"{path}{end}")).is_file()]
    if len(found) > 1:
        # They need not hold the same values: a .bed has lost a .pgen's dosages.
        raise ValueError(f"{path} could be {listing(f.name for f in found)}. Name one of them.")
    if found:
        return found[0]
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it, or a pattern like *.bed.")
    raise FileNotFoundError(f"There is no genotype file {path}. Check the path.")


def format_of(path: Path) -> str:
    """By the file's ending, and for text by its first line."""
    ending = extension(path)
    if ending in _CONVERTIBLE:
        raise ValueError(
            f"{path} is in a format ({ending}) that is not read. Convert it with "
            "plink2 --make-pgen."
        )
    if ending in _FORMATS:
        return _FORMATS[ending]
    with open_bytes(path) as file:
        start = file.read(100).decode("latin-1")
    if start.startswith("##fileformat=VCF"):
        return "vcf"
    return "raw" if start.split()[:6] == FAM_COLUMNS else "table"
