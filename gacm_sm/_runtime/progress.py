"""Progress bars."""

from typing import Any


def progress_bar(show: bool, description: str, unit: str, total: int | None = None) -> Any:
    """A bar that appears after a second of work, and only on a terminal."""
    from tqdm import tqdm

    return tqdm(
        desc=description,
        unit=f" {unit}",
        total=total,
        delay=1.0,
        leave=False,
        disable=None if show else True,
    )
