"""Compilation, threads, memory and progress bars."""

import contextlib
import functools
import numbers
import os
from collections.abc import Callable
from typing import Any

# Below this many genotypes, BLAS threads cost more to wake than they save.
_THREADED_SIZE = 20_000_000


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with numba, cached on disk wherever a cache can be written."""
    import numba

    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(n_jobs: int | None, size: int) -> contextlib.AbstractContextManager[Any]:
    """Limit BLAS to ``n_jobs`` threads; by default to one for a small problem."""
    if n_jobs is None:
        if size >= _THREADED_SIZE:
            return contextlib.nullcontext()
        n_jobs = 1
    return _thread_pools().limit(limits=count_workers(n_jobs), user_api="blas")


def count_workers(n_jobs: int) -> int:
    """Resolve joblib's convention, where -1 is every core."""
    from joblib import effective_n_jobs

    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive integer, or -1 for all cores, not {n_jobs!r}.")
    return int(effective_n_jobs(n_jobs))


def require_memory(doubles: float, what: str, remedy: str) -> None:
    """Refuse at once what could only end with the process being killed."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return
    if 8 * doubles > limit:
        raise MemoryError(
            f"{what} needs about {8 * doubles / 2**30:,.0f} GiB and this machine has "
            f"{limit / 2**30:,.0f} GiB. {remedy}"
        )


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
