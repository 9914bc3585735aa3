"""A table as the summary and the report show it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Text in cells. ``aligns`` has "l" or "r" for each column."""

    rows: list[list[str]]
    aligns: str
    headers: list[str] | None = None
    title: str = ""
