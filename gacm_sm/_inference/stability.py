"""How often each SNP is selected when selection is repeated on subsamples."""

from functools import partial

import numpy as np

from gacm_sm._fitting.procedure import Procedure
from gacm_sm._fitting.resampling import subsample
from gacm_sm._fitting.response import Response
from gacm_sm._inference.repeat import repeat
from gacm_sm._typing import Ints


def selection_counts(
    procedure: Procedure,
    response: Response,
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
    job = partial(_run, procedure, response, fraction)
    counts, troubled = np.zeros((2, procedure.snps.p), dtype=np.intp), 0
    for selected, constant, converged in repeat(job, seeds, n_jobs, progress, "Subsamples"):
        counts[0, selected] += 1
        counts[1, constant] += 1
        troubled += not converged
    return counts[0], counts[1], troubled


def _run(
    procedure: Procedure, response: Response, fraction: float, seed: np.random.SeedSequence
) -> tuple[Ints, Ints, bool]:
    rows = subsample(response, fraction, np.random.default_rng(seed))
    choice = procedure.choose(response.reweighted(rows))
    return choice.snps, choice.constant, all(step.converged for step in choice.outcome.steps)
