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
    """By the file's ending, or by PLINK's two columns of IDs."""
    return extension(path) in (".fam", ".psam") or {"FID", "IID"} <= set(map(str.upper, names))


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


def find_case_control(path: Path, table: pd.DataFrame) -> tuple[list[str], ...]:
    """The columns that are surely coded 1/2, then notes and warnings on those that might be."""
    if re.search(r"(?i)\bq?cov(ar|ariate)?s?(\b|_)", path.name) and "phe" not in path.name.lower():
        return [], [], []
    sure, counts, constant = [], [], []
    for name, values in table.select_dtypes("number").items():
        seen = set(values.dropna())
        if not seen <= {0, 1, 2} or _SEX.fullmatch(name):
            continue
        if seen == {1, 2} or (2 in seen and _PHENOTYPE.fullmatch(name)):
            sure.append(name)
        elif seen in ({1}, {2}):
            # A few people to predict for may show one code of a column that the fit recoded.
            constant.append(name)
        elif 2 in seen:
            counts.append(name)

    def unsure(names: list[str]) -> list[str]:
        note = (
            f"Kept the values of {listing(names)} in {path.name}, which may or may not be PLINK's "
            "codes (1 control, 2 case, 0 missing). Name the columns to recode in case_control=, "
            "or pass [] for none."
        )
        return [note] if names else []

    return sure, unsure(counts), unsure(constant)


def recode_case_control(path: Path, table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Turn 1/2 into 0/1 and 0 into missing, in place. A column of 0 and 1 is left alone."""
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
        if cases or (controls and not unknown):
            table[name] = values.mask(values == 0) - 1
            notes.append(
                f"Recoded {name!r} of {path.name} from PLINK's 1/2 to 0/1: "
                f"{counted(controls, 'control')} and {counted(cases, 'case')}"
                + (f", with {counted(unknown, 'zero')} read as missing." if unknown else ".")
            )
    return notes
