"""How often each SNP is selected when selection is repeated on subsamples."""

import numpy as np
from joblib import Parallel, delayed

from gacm_sm._fitting.problem import Problem
from gacm_sm._fitting.resampling import subsample
from gacm_sm._fitting.selection import Settings, select
from gacm_sm._runtime import blas_threads, count_workers, progress_bar
from gacm_sm._typing import Ints

# Workers receive the genotypes with each batch, so batches are not single subsamples.
_BATCH = 5


def selection_counts(
    problem: Problem,
    settings: Settings,
    n_resamples: int,
    fraction: float,
    seed: int | None,
    n_jobs: int,
    progress: bool,
) -> tuple[Ints, Ints, int]:
    """Per SNP, the subsamples that select it and those where it is constant; and how many
    subsamples had a fit that did not converge.

    Subsamples are drawn without replacement: a person drawn twice would count as evidence twice.
    """
    seeds = np.random.SeedSequence(seed).spawn(n_resamples)
    batches = [seeds[start : start + _BATCH] for start in range(0, n_resamples, _BATCH)]
    counts, troubled = np.zeros((2, len(problem.candidates)), dtype=np.intp), 0
    parallel = Parallel(n_jobs=count_workers(n_jobs), return_as="generator")
    with progress_bar(progress, "Subsamples", "fits", n_resamples) as bar:
        for batch in parallel(delayed(_run)(problem, settings, fraction, b) for b in batches):
            for selected, constant, converged in batch:
                counts[0, selected] += 1
                counts[1, constant] += 1
                troubled += not converged
            bar.update(len(batch))
    return counts[0], counts[1], troubled


def _run(
    problem: Problem, settings: Settings, fraction: float, seeds: list[np.random.SeedSequence]
) -> list[tuple[Ints, Ints, bool]]:
    outcomes = []
    with blas_threads(1, 0):
        for seed in seeds:
            part = problem.among(subsample(problem.response, fraction, np.random.default_rng(seed)))
            result = select(part, settings, lambda step: None)
            outcomes.append(
                (
                    np.append(result.steps[result.chosen].snps, problem.forced),
                    np.flatnonzero(problem.candidates & ~part.candidates),
                    all(step.converged for step in result.steps),
                )
            )
    return outcomes
