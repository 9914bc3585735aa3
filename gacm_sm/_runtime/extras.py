"""Packages that are installed only on request."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional package, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module}, which cannot be imported ({error}). "
            f'Install it with: pip install "gacm_sm[{extra}]"'
        ) from None
