"""Wording and delivery of warnings and errors."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, SupportsFloat

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class Doubt(str):
    """A note to read before quoting any number. The report repeats these at its top."""


def doubt(message: str, category: type[Warning] = UserWarning) -> str:
    """Warn, and give the note that keeps the warning with the results."""
    warn(message, category)
    return Doubt(message)


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    items = list(names)
    shown = ", ".join(repr(str(name)) for name in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: SupportsFloat, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{float(number):,.0f} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, or nothing."""
    close = difflib.get_close_matches(str(name), [str(item) for item in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(option: str, value: object, least: int) -> None:
    """Refuse a value that is no integer, or too small."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{option} must be an integer of at least {least}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    """Refuse a level that is no probability."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {alpha!r}.")
