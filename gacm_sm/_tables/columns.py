"""Give each column of text cells its type."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from gacm_sm._messages import counted, listing
from gacm_sm._tables.header import Grid
from gacm_sm._tables.numbers import MISSING, Spelling, spell

_EXACT_DIGITS = 15


def typed_columns(
    path: Path,
    grid: Grid,
    ids: Collection[str],
    separator: str | None,
    decimal: str | None,
    na_values: Collection[str],
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The table, notes on how it was read, and doubts that deserve a warning."""
    cells = {
        name: ["" if cell in na_values else cell for cell in column] if na_values else column
        for name, column in grid.columns.items()
        if name not in ids
    }
    spellings = {name: spell(column) for name, column in cells.items()}
    first = next(iter(grid.columns))
    numeric = {
        name: spelling
        for name, spelling in spellings.items()
        if not spelling.words
        and (spelling.readings or not spelling.blanks)
        and not _is_code(spelling, len(grid.lines), name == first)
    }
    elsewhere = {mark for spelling in numeric.values() for mark in spelling.marks}
    table: dict[str, object] = {}
    commas, grouped, notes, doubts = [], [], [], []
    for name, given in grid.columns.items():
        if name in ids:
            table[name] = pd.Series([str(cell) or None for cell in given], dtype=object)
        elif name in numeric:
            spelling = numeric[name]
            mark = _decimal_mark(path, grid, name, spelling, elsewhere, separator, decimal)
            table[name] = _numbers(cells[name], spelling, mark)
            if mark == "," and any("," in cell for cell in spelling.readings):
                commas.append(name)
            if any(set(cell) & set(",. '") - {mark} for cell in spelling.readings):
                grouped.append(name)
            if spelling.blanks:
                count = counted(sum(cell in spelling.blanks for cell in cells[name]), "cell")
                notes.append(f"Read {listing(spelling.blanks)} as missing in {count} of {name!r}.")
        else:
            table[name] = _labels(cells[name])
            doubts += _stray_words(path, grid, name, spellings[name])
    if commas:
        notes.append(f"Read decimal commas in {listing(commas)}.")
    if grouped:
        notes.append(f"Read thousands separators in {listing(grouped)}.")
    return pd.DataFrame(table), notes, doubts


def _is_code(spelling: Spelling, n_rows: int, is_first: bool) -> bool:
    """Whether digits are labels that a number would not give back, as 007 is."""
    cells = spelling.readings
    if not all(cell.isdigit() for cell in cells):
        return False
    if any(len(cell) > _EXACT_DIGITS for cell in cells):
        return True
    padded = [cell for cell in cells if re.match(r"0\d", cell)]
    # Months and hours are padded to two digits, and are numbers all the same.
    return bool(padded) and (is_first or len(cells) == n_rows or max(map(len, padded)) > 2)


def _decimal_mark(
    path: Path,
    grid: Grid,
    name: str,
    spelling: Spelling,
    elsewhere: set[str],
    separator: str | None,
    decimal: str | None,
) -> str:
    def place(cell: str) -> str:
        return f"{cell!r} on line {grid.lines[grid.columns[name].index(cell)]}"

    marks = spelling.marks | ({decimal} if decimal else set())
    if len(marks) > 1:
        needs = {next(iter(w)): c for c, w in spelling.readings.items() if len(w) == 1}
        found = " and ".join(place(cell) for mark, cell in needs.items() if mark != decimal)
        raise ValueError(
            f"Column {name!r} of {path} has {found}, so its decimal mark is "
            + (f"not always {decimal!r}." if decimal else "unclear.")
            + " Write all its numbers with the same mark."
        )
    if marks or not spelling.ambiguous:
        return next(iter(marks), ".")
    cell = spelling.ambiguous[0]
    written = "," if "," in cell else "."
    if elsewhere == {written} or (written == "." and not elsewhere and separator != ";"):
        return written
    raise ValueError(
        f"Column {name!r} of {path} has {place(cell)}, where {written!r} could mark decimals or "
        "thousands. Say which mark is the decimal one: decimal='.' or decimal=','."
    )


def _numbers(cells: list[str], spelling: Spelling, mark: str) -> np.ndarray:
    lookup = {cell: ways[mark] for cell, ways in spelling.readings.items()}
    values = np.array([lookup.get(cell, np.nan) for cell in cells])
    whole = all(mark not in cell and abs(v) < 2**53 and v == int(v) for cell, v in lookup.items())
    return values.astype(np.int64) if whole and not np.isnan(values).any() else values


def _labels(cells: list[str]) -> pd.Series:
    labels = [None if cell in MISSING else str(cell) for cell in cells]
    if {label.lower() for label in set(labels) if label} <= {"true", "false"}:
        truths = [label and label.lower() == "true" for label in labels]
        return pd.Series(truths, dtype="boolean" if None in truths else bool)
    return pd.Series(labels, dtype=object)


def _stray_words(path: Path, grid: Grid, name: str, spelling: Spelling) -> list[str]:
    """What makes a text column suspect: it is mostly numbers, or spells one label two ways."""
    words = spelling.words
    # Words like <0.5 or (1.2) may well outnumber the plain numbers.
    plain = [word for word in words if not re.fullmatch(r"[<>(=~ ]*[\d.,]+[-%) ]*", word)]
    if words and len(spelling.readings) > len(plain):
        line = grid.lines[grid.columns[name].index(words[0])]
        return [
            f"Column {name!r} of {path.name} is mostly numbers but was kept as text, because of "
            f"line {line}. Correct that cell, or list it in na_values=."
        ]
    if len({word.casefold() for word in words} - {"true", "false"}) not in (0, len(words)):
        return [
            f"Column {name!r} of {path.name} has labels that differ only in upper and lower case. "
            "They were kept apart; if they mean the same, spell them alike."
        ]
    return []
