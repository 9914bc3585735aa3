"""The cores, memory and cluster that a command may use."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

from gacm_sm._runtime import blas_threads
from gacm_sm._runtime.cluster import on_cluster
from gacm_sm._runtime.extras import require
from gacm_sm._runtime.memory import set_memory_limit


@contextlib.contextmanager
def resources(options: argparse.Namespace) -> Iterator[None]:
    """The flags bind every step. Without --threads, each step chooses for itself."""
    with contextlib.ExitStack() as stack:
        if options.threads:
            stack.enter_context(blas_threads(options.threads, 0))
        if options.memory is not None:
            stack.callback(set_memory_limit, set_memory_limit(options.memory))
        if options.scheduler is not None:
            stack.enter_context(on_cluster(stack.enter_context(_connect(options.scheduler))))
        yield


def _connect(address: str) -> Any:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one, and give --scheduler "
            "the address that it prints."
        ) from None
