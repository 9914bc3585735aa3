"""PLINK's conventions for phenotypes: -9 is missing, 1 a control and 2 a case."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from gacm_sm._messages import counted, listing, suggestion
from gacm_sm._tables.text import extension

_PHENOTYPE = re.compile(r"(?i)pheno(type)?\d*")
_SEX = re.compile(r"(?i)(.*[_. ])?(sex|gender)([_. ].*)?")
_MISSING_CODES = (-9, -99, -999, -9999)


def is_plink_style(path: Path, names: Sequence[str]) -> bool:
    """By the file's ending, or by a header that begins as PLINK requires."""
    return extension(path) in (".fam", ".psam") or list(names[:2]) == ["FID", "IID"]


def blank_minus_nine(path: Path, table: pd.DataFrame, certain: bool) -> list[str]:
    """Set -9 to missing, in place."""
    counts = {}
    for name, values in table.select_dtypes("number").items():
        coded = values == -9
        if not coded.any():
            continue
        if not certain and (values.between(-10, -8) & ~coded).any():
            raise ValueError(
                f"Column {name!r} of {path} holds -9, PLINK's code for missing, among other values "
                "near -9. Pass plink=True if it means missing, or plink=False if it is a value."
            )
        table[name], counts[name] = values.mask(coded), int(coded.sum())
    if not counts:
        return []
    return [
        f"Read -9 as missing, as PLINK does, in {counted(sum(counts.values()), 'cell')} of "
        f"{listing(counts)} in {path.name}."
    ]


def suspect_codes(path: Path, table: pd.DataFrame) -> list[str]:
    """Point out a code like -9 that is a column's only negative value."""
    found: dict[int, list[str]] = {}
    for name, values in table.select_dtypes("number").items():
        low = values.min()
        if low in _MISSING_CODES and not ((values < 0) & (values != low)).any():
            found.setdefault(int(low), []).append(str(name))
    return [
        f"Kept {code} as a value in {listing(names)} of {path.name}. If it means missing, pass "
        f"na_values=[{code}]."
        for code, names in found.items()
    ]


def find_case_control(path: Path, table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns that are surely coded 1/2, and a note on those that only might be."""
    if re.search(r"(?i)\bq?cov(ar|ariate)?s?(\b|_)", path.name) and "phe" not in path.name.lower():
        return [], []
    sure: list[str] = []
    possible: list[str] = []
    for name, values in table.select_dtypes("number").items():
        seen = set(values.dropna())
        if 2 in seen and seen <= {0, 1, 2} and not _SEX.fullmatch(name):
            # Zero is missing to PLINK, but a count or a genotype has these values too.
            (sure if seen == {1, 2} or _PHENOTYPE.fullmatch(name) else possible).append(name)
    note = (
        f"Kept the values 0, 1 and 2 in {listing(possible)} of {path.name}. If they mean missing, "
        "control and case, name the column in case_control=."
    )
    return sure, [note] if possible else []


def recode_case_control(path: Path, table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Turn 1/2 into 0/1 and 0 into missing, in place. A column without a 2 is left alone."""
    notes = []
    for name in names:
        if name not in table:
            raise ValueError(f"{path} has no column {name!r}." + suggestion(name, table.columns))
        values = table[name]
        if odd := set(values.dropna()) - {0, 1, 2}:
            raise ValueError(
                f"Column {name!r} of {path} holds {listing(sorted(odd), 3)}, so it is not coded 1 "
                "for a control and 2 for a case. Take it out of case_control=, or see na_values=."
            )
        unknown, controls, cases = (int((values == code).sum()) for code in range(3))
        if cases:
            table[name] = values.mask(values == 0) - 1
            notes.append(
                f"Recoded {name!r} of {path.name} from PLINK's 1/2 to 0/1: "
                f"{counted(controls, 'control')} and {counted(cases, 'case')}"
                + (f", with {counted(unknown, 'zero')} read as missing." if unknown else ".")
            )
    return notes
