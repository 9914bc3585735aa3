"""Tables that are written piece by piece: plain ones, and the GWAS Catalog's GWAS-SSF."""

import datetime
import hashlib
import json
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from gacm_sm import __version__
from gacm_sm._genotypes.chromosomes import inheritance, plain_name
from gacm_sm._messages import warn
from gacm_sm._tables.writing import as_tsv, warn_of_quotes
from gacm_sm._typing import Floats

_NUMBERS = {str(k): k for k in range(1, 26)} | {
    "X": 23,
    "XY": 23,
    "PAR1": 23,
    "PAR2": 23,
    "Y": 24,
    "MT": 25,
}


class TableFile:
    """It belongs in the hidden folder of an ``Output``, which shows it only once it is whole."""

    def __init__(self, path: Path, missing: str = "NA") -> None:
        self.path, self._missing, self._quoted = path, missing, 0

    def add(self, piece: pd.DataFrame) -> None:
        text, quoted = as_tsv(piece)
        self._quoted += quoted
        if self._missing != "NA":
            text = re.sub(r"\tNA(?=[\t\n])", f"\t{self._missing}", text)
        with self.path.open("ab") as file:
            file.write(
                (text.partition("\n")[2] if file.tell() else text).encode(errors="backslashreplace")
            )

    def finish(self) -> None:
        with self.path.open("ab") as file:
            # A network disk may not report that it is full until now.
            os.fsync(file.fileno())
        warn_of_quotes(self._quoted, self.path.name)


class SsfFile:
    """GWAS-SSF v1.1: the average effect in the mandatory columns, and the rest after them.

    ``chromosomes`` are all that the pieces will have.
    """

    def __init__(self, path: Path, chromosomes: pd.Series) -> None:
        self._file, self._left_out = TableFile(path, "#NA"), Counter[str]()
        names = chromosomes.drop_duplicates()
        # PLINK numbers the human X, Y, XY and MT from 23 to 26, and this format MT as 25.
        plain = [
            own or plain_name(name) for name, own in zip(names, inheritance(names), strict=True)
        ]
        if "X" in plain:
            plain = ["XY" if name == "25" else name for name in plain]
        self._numbers = {name: _NUMBERS.get(own, 0) for name, own in zip(names, plain, strict=True)}

    def add(self, piece: pd.DataFrame) -> None:
        chromosome = piece["chrom"].map(self._numbers).fillna(0).astype(int)
        counted_allele, other = (
            piece[name].fillna("").astype(str).str.upper() for name in ("counted", "other")
        )
        needs = {
            "no test": piece[["effect", "se", "p_main", "frequency"]].notna().all(axis=1),
            "no position on chromosomes 1 to 25": (chromosome > 0) & (piece["pos"].fillna(0) > 0),
            "alleles other than A, C, G and T": counted_allele.str.fullmatch("[ACGT]+")
            & other.str.fullmatch("[ACGT]+"),
        }
        kept = np.ones(len(piece), dtype=bool)
        for reason, met in needs.items():
            self._left_out[reason] += int((kept & ~met.to_numpy(bool)).sum())
            kept &= met.to_numpy(bool)
        names = piece.index.to_series().astype(str)
        columns = {
            "chromosome": chromosome,
            "base_pair_location": piece["pos"],
            "effect_allele": counted_allele,
            "other_allele": other,
            "beta": piece["effect"],
            "standard_error": piece["se"],
            "effect_allele_frequency": piece["frequency"],
            "p_value": _as_text(piece["log10p_main"].to_numpy()),
            "rsid": names.where(names.str.fullmatch("rs[0-9]+")),
            "n": piece["n"],
            # PLINK splits a line at any blank.
            "snp": names.str.replace(r"\s", "_", regex=True),
        }
        columns |= {
            "_".join(name.split()): piece[name]
            for name in piece
            if name.startswith(("slope[", "se_slope["))
        }
        for test in ("joint", "interaction", "nonlinear"):
            columns[f"p_{test}"] = _as_text(piece[f"log10p_{test}"].to_numpy())
        self._file.add(pd.DataFrame(columns)[kept])

    def finish(self, trait: str, build: str | None, counts: dict[str, int]) -> str:
        """The text of the metadata file."""
        self._file.finish()
        if reasons := [f"{count:,} with {why}" for why, count in self._left_out.items() if count]:
            message = "GWAS-SSF cannot hold some SNPs, which {file} lacks: {reasons}."
            warn("not in SSF", message, file=self._file.path.name, reasons="; ".join(reasons))
        with self._file.path.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        sample: dict[str, object] = {"sample_size": counts["n"]}
        if "n_cases" in counts:
            cases = counts["n_cases"]
            sample |= {
                "case_control_study": True,
                "case_count": cases,
                "control_count": counts["n"] - cases,
            }
        entries = {
            "trait_description": [trait],
            "genome_assembly": build or "NR",
            "coordinate_system": "1-based",
            "genotyping_technology": ["NR"],
            "samples": [{"sample_ancestry_category": ["NR"]} | sample],
            "data_file_name": self._file.path.name,
            "file_type": "GWAS-SSF v1.1",
            "data_file_md5sum": digest.hexdigest(),
            "analysis_software": f"gacm_sm {__version__}",
            "is_harmonised": False,
            "is_sorted": False,
        }
        # A JSON value is a YAML value too.
        lines = [
            f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in entries.items()
        ]
        return "".join([f"date_metadata_last_modified: {datetime.date.today()}\n", *lines])


def _as_text(logs: Floats) -> list[str | None]:
    """P-values from their logarithms, so that the smallest are not written as zero."""
    return [
        None
        if np.isnan(log)
        else f"{10**log:.6g}"
        if log > -300
        else f"{10 ** (log % 1):.5f}e{log // 1:.0f}"
        for log in logs.tolist()
    ]
