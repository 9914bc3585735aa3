"""Tasks on a Dask cluster. The client holds for a whole call, so no solver has to pass it on."""

import contextlib
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from gacm_sm._runtime.threads import blas_threads

_client: ContextVar[Any] = ContextVar("client", default=None)


@contextlib.contextmanager
def on_cluster(client: Any) -> Iterator[None]:
    """Inside, passes over the SNPs and resamples go to ``client``, unless it is None."""
    if client is None:
        yield
        return
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "status")):
        raise TypeError(
            f"client must be a dask.distributed.Client, not {client!r}. Make one from a cluster "
            "or a scheduler's address with Client(...)."
        )
    if client.status != "running" or client.asynchronous:
        raise ValueError("The Dask client is closed or asynchronous. Connect a new, blocking one.")
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)


def current_client() -> Any:
    """The client in force, or None."""
    return _client.get()


def count_slots(client: Any) -> int:
    """How many tasks the cluster runs at once; 1 while its workers are still in a queue."""
    return max(1, sum(client.nthreads().values()))


class _Parcel:
    """Keeps Dask from searching a value for tasks and collections of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def send(client: Any, value: Any) -> Any:
    """A future of ``value``, for many tasks to share.

    Scattered data die with their worker. The argument of a task stays with the scheduler.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_keep, _Parcel(value), key=f"gacm-data-{uuid.uuid4().hex}")


def on_workers(
    client: Any, job: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[Any]:
    """``job(*task)`` of each task, in order. A task may hold futures from ``send``."""
    shared, ahead = send(client, job), max(64, 4 * count_slots(client))
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(client.submit(_run, shared, *task, key=f"gacm-{uuid.uuid4().hex}"))
            # Results wait on the workers until their turn, so only so many are asked for.
            if len(pending) >= ahead:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
    finally:
        # A traceback would keep these alive, and the cluster at work on them.
        pending.clear()


def _result(future: Any) -> Any:
    try:
        return future.result()
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"A Dask worker cannot open a file ({error}). Workers read the genotypes themselves, "
            "so put the files where every worker sees them under the same path."
        ) from error


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _run(job: _Parcel, *task: Any) -> Any:
    # A worker inside the caller's process may have inherited the client.
    _client.set(None)
    # Dask already runs a task on each core.
    with blas_threads(1, 0):
        return job.value(*(part.value if isinstance(part, _Parcel) else part for part in task))
