"""Files that appear whole or not at all, and tables that a spreadsheet will not run."""

import contextlib
import csv
import io
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import TypeVar

import pandas as pd

from gacm_sm._messages import counted, warn

_Cell = TypeVar("_Cell")


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """An existing file is replaced only once the new one is on the disk."""
    given = Path(path).expanduser()
    if given.is_char_device() or given.is_fifo():
        given.write_bytes(content)
        return
    # A link may lead into a private folder, where the new file belongs too.
    target = Path(os.path.realpath(given))
    partial, mode = target.parent / partial_name(), 0o600 if target.is_file() else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            # A network disk may not report that it is full until now.
            os.fsync(file.fileno())
        inherit_rights(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(given)) from None
    finally:
        if partial.exists():
            partial.unlink()


def inherit_rights(old: Path, new: Path) -> None:
    """Let nobody read a file who could not read the one that it replaces."""
    if not old.is_file():
        return
    before = old.stat()
    # Some disks have no owners or modes, and refuse to set them.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(new, -1, before.st_gid)
    with contextlib.suppress(OSError):
        # This brings access control lists along, and the old times.
        shutil.copystat(old, new)
        os.utime(new)
        if new.stat().st_gid != before.st_gid:
            new.chmod(before.st_mode & 0o707)


def partial_name() -> str:
    """A hidden name for something still being written."""
    return f".gacm-{secrets.token_hex(4)}.part"


def inert(cell: _Cell) -> _Cell | str:
    """A spreadsheet runs a cell that starts like a formula, unless a quote goes first."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    return cell if re.fullmatch(r"-\d[\d,]*(\.\d*)?(e[-+]\d+)?|-", cell) else f"'{cell}"


def as_tsv(table: pd.DataFrame) -> tuple[str, int]:
    """The table without its index, and how many cells got a quote in front."""
    columns, quoted = [], 0
    for name, column in table.items():
        if column.dtype.kind == "f":
            # One call formats the whole column, several times as fast as pandas does.
            numbers = tuple(column.to_numpy(float, na_value=float("nan")).tolist())
            cells = ("%.10g\n" * len(numbers) % numbers).replace("nan", "NA").splitlines()
        else:
            cells = column.astype(object).where(column.notna(), "NA").tolist()
        if column.dtype.kind == "O":
            given, cells = cells, [*map(inert, cells)]
            quoted += sum(old is not new for old, new in zip(given, cells, strict=True))
        columns.append([inert(name), *cells])
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue(), quoted


def warn_of_quotes(count: int, file: str) -> None:
    """Say how many cells ``as_tsv`` changed, if any."""
    if count:
        message = (
            "Put a ' before {cells} of {file} that a spreadsheet would otherwise run as a formula."
        )
        warn("quoted cells", message, cells=counted(count, "cell"), file=file)
