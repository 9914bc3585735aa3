"""Run whole fits many times, in worker processes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from joblib import Parallel, delayed

from gacm_sm._runtime import blas_threads, count_workers, progress_bar


def repeat(
    job: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int, progress: bool, what: str
) -> Iterator[Any]:
    """``job`` of each task, in order."""
    workers = count_workers(n_jobs)
    # Workers receive the genotypes with each batch, so batches are not single fits.
    size = 1 if workers == 1 else max(1, len(tasks) // (8 * workers))
    batches = (tasks[start : start + size] for start in range(0, len(tasks), size))
    parallel = Parallel(n_jobs=workers, return_as="generator")
    with progress_bar(progress, what, "fits", len(tasks)) as bar:
        for results in parallel(delayed(_run)(job, batch) for batch in batches):
            yield from results
            bar.update(len(results))


def _run(job: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    with blas_threads(1, 0):
        return [job(task) for task in tasks]
