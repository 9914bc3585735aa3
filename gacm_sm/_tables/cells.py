"""From delimited text or a workbook to rows of text cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from gacm_sm._messages import listing
from gacm_sm._tables.extras import require
from gacm_sm._tables.text import read_text

# In order of preference: a semicolon file may hold a decimal comma on every line.
_SEPARATORS = ["\t", ";", ",", "|", " "]
_SNIFFED_ROWS = 200
_INVISIBLE = re.compile("[\u200b-\u200f\u2060]")


@dataclass(frozen=True)
class Cells:
    """The rows that are not blank, by line number. ``separator`` is None for a workbook."""

    rows: dict[int, list[str]]
    separator: str | None
    notes: list[str]


def read_cells(
    path: Path, sep: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> Cells:
    """Split a file into trimmed cells."""
    with open(path, "rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or locked Excel file. Save it as plain .xlsx or CSV.")
    if start == b"PK\x03\x04":
        return _read_workbook(path, sheet)
    text, notes = read_text(path, encoding)
    text = _INVISIBLE.sub("", text)
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, or ' ' for any white space, not {sep!r}.")
    sep = sep or _find_separator(text)
    try:
        return Cells(dict(_split(text, sep)), sep, notes)
    except csv.Error as error:
        raise ValueError(f"{path} has a stray quotation mark {error}. Correct it.") from None


def _split(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    # The strict reader allows nothing between a closing quote and the separator.
    if sep != " " and '" ' in text:
        text = re.sub(rf'(?m)" +(?={re.escape(sep)}|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(f"in the row that starts on line {line}") from None


def _find_separator(text: str) -> str:
    """The separator that gives the most rows one width, of two cells or more."""
    start = text[: 2**22]
    agreement = {}
    for sep in _SEPARATORS:
        widths = Counter[int]()
        try:
            for _, row in islice(_split(start, sep), _SNIFFED_ROWS):
                widths[len(row)] += 1
        except csv.Error:
            # Reported once the separator is known; the rows so far still count.
            pass
        agreement[sep] = max((rows for width, rows in widths.items() if width > 1), default=0)
    best = max(agreement.values())
    if not best:
        return "\t"
    # Spaces occur inside cells and titles, so a real separator wins even on fewer rows.
    return next(sep for sep in _SEPARATORS if agreement[sep] > 0.6 * best)


def _read_workbook(path: Path, sheet: str | None) -> Cells:
    openpyxl = require("openpyxl", "excel", "Excel workbooks")
    try:
        with warnings.catch_warnings(), open(path, "rb") as file:
            # These are about styles and extensions, which hold no values.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(file, data_only=True)
            formulas = openpyxl.load_workbook(file)
    except (KeyError, OSError, ValueError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is a zip archive but no readable .xlsx workbook. Unpack it, or save it again."
        ) from None
    pages = {page.title: page for page in book.worksheets if any(map(any, page.values))}
    if sheet is None:
        shown = [name for name, page in pages.items() if page.sheet_state == "visible"]
        if len(shown) > 1:
            raise ValueError(f"{path} has the sheets {listing(shown)}. Choose one with sheet=.")
        if not shown:
            return Cells({}, None, [])
        sheet = shown[0]
    if sheet not in pages:
        raise ValueError(f"{path} has no filled sheet {sheet!r}, only {listing(pages)}.")
    rows = {}
    for line, row in enumerate(pages[sheet].iter_rows(), 1):
        for cell in row:
            unsaved = cell.value is None and cell.data_type == "n"
            if unsaved and formulas[sheet][cell.coordinate].data_type == "f":
                raise ValueError(
                    f"Cell {cell.coordinate} of {path} is a formula without a saved value. Open "
                    "the workbook in a spreadsheet program and save it again."
                )
        if any(cells := [_shown(cell) for cell in row]):
            rows[line] = cells
    return Cells(rows, None, [])


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value == int(value):
            # An ID shown as 007 is stored as 7, with the format 000.
            padded = re.fullmatch("0+", cell.number_format)
            return str(int(value)).zfill(len(cell.number_format) if padded else 0)
        # With an exponent, a stored 1.234 cannot be mistaken for a grouped thousand.
        return f"{value!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()
