"""Numbers as the summaries and the report print them."""

import numpy as np


def format_number(value: float) -> str:
    """With four decimals, as in statsmodels' tables, unless that would hide the size."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def format_figures(value: float, figures: int = 3) -> str:
    """With that many significant figures, trailing zeros included."""
    return f"{value:#.{figures}g}".rstrip(".")


def format_pvalue(value: float, equals: str = "") -> str:
    """``equals`` goes in front, unless the value is a bound."""
    if np.isnan(value):
        return "-"
    if value < 1e-300:
        return "<1e-300"
    return equals + format(value, ".3f" if value >= 0.001 else ".1e")


def limit_headers(alpha: float) -> list[str]:
    """The headings of an interval's two columns."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
