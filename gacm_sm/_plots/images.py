"""matplotlib figures as image files."""

import io
from collections.abc import Callable
from typing import Any

DPI = 144


def as_png(draw: Callable[[], Any]) -> bytes:
    """Draw without showing anything, and leave no figure open."""
    from matplotlib import pyplot

    with pyplot.ioff():
        figure, image = draw(), io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=DPI, facecolor="white")
    finally:
        pyplot.close(figure)
    return image.getvalue()
