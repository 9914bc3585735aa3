"""The bootstrap of the two-step estimate, plain and smoothed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed

from gacm_sm._fitting.procedure import Procedure, Solution
from gacm_sm._fitting.refits import Refitter
from gacm_sm._fitting.resampling import Bootstrap
from gacm_sm._fitting.response import Response
from gacm_sm._inference.joined import Joined, flatten
from gacm_sm._inference.repeat import repeat
from gacm_sm._runtime import blas_threads, count_workers, progress_bar, require_memory
from gacm_sm._typing import Bools, Floats, Ints

Seeds = list[np.random.SeedSequence]
# The units' counts, the estimates, and which of them converged: a row per resample in each.
Batch = tuple[Floats, Floats, Bools]
_BATCH = 50
_BATCH_DOUBLES = 2**18


@dataclass(frozen=True)
class Resampled:
    """What the resamples say, in the coordinates of ``Joined``.

    ``plain`` is their covariance. ``raw`` is Efron's for their ``mean``; of that, about ``noise``
    times ``plain`` is Monte Carlo error.
    """

    mean: Floats
    plain: Floats
    raw: Floats
    noise: float
    failed: int
    reselected: bool = False

    def smoothing_gain(self, contrasts: Floats) -> float:
        """The variance of a curve of the ``mean``, as a fraction of the plain variance.

        It cannot exceed one (Efron 2014, theorem 2). Without its noise, Efron's formula is too low
        in small samples, so the answer is midway between the two.
        """
        plain, raw = (np.sum(contrasts @ cov * contrasts, axis=1) for cov in (self.plain, self.raw))
        if not (plain > 0).all():
            return 1.0
        return (1 + float(np.clip(np.mean(raw / plain) - self.noise, 0.5, 1.0))) / 2

    def transformed(self, matrix: Floats) -> "Resampled":
        """In other coordinates."""
        plain, raw = (matrix @ cov @ matrix.T for cov in (self.plain, self.raw))
        return replace(self, mean=matrix @ self.mean, plain=plain, raw=raw)


def draw_seeds(n_boot: int, seed: int | None, size: int) -> Seeds:
    """A seed for each resample of ``size`` parameters, so that no answer depends on the workers."""
    require_memory(n_boot * (4.0 * size + 100), f"n_boot={n_boot:,}", "Use fewer resamples.")
    return np.random.SeedSequence(seed).spawn(n_boot)


def refit(
    solution: Solution, joined: Joined, seeds: Seeds, n_jobs: int, progress: bool
) -> Resampled:
    """Repeat both steps on the same SNPs."""
    sampler, refitter = Bootstrap(solution.response), Refitter(solution)

    def run(batch: Seeds) -> Batch:
        counts = np.array([sampler.counts(np.random.default_rng(seed)) for seed in batch])
        refits = refitter(sampler.factors(counts))
        return counts, flatten(*joined.of_refits(solution.plan, refits)), refits.converged

    def batches() -> Iterator[Batch]:
        size = batch_size(solution)
        parallel = Parallel(count_workers(n_jobs), require="sharedmem", return_as="generator")
        tasks = (delayed(run)(seeds[start : start + size]) for start in range(0, len(seeds), size))
        with blas_threads(1, 0), progress_bar(progress, "Resamples", "fits", len(seeds)) as bar:
            for batch in parallel(tasks):
                yield batch
                bar.update(len(batch[0]))

    return _summarize(batches(), sampler.expected)


def batch_size(solution: Solution) -> int:
    """How many refits advance together."""
    n, width = solution.plan.first.values.shape
    return int(np.clip(min(_BATCH_DOUBLES // n, 32 * _BATCH_DOUBLES // width**2), 1, _BATCH))


def reselect(
    procedure: Procedure, snps: Ints, joined: Joined, seeds: Seeds, n_jobs: int, progress: bool
) -> Resampled:
    """Repeat selection too. Where one of ``snps`` is not selected, its effect is zero."""
    response = procedure.workspace.response
    job = partial(_reselected, procedure, response, snps, joined)
    batches = repeat(job, seeds, n_jobs, progress, "Resamples")
    return replace(_summarize(batches, Bootstrap(response).expected), reselected=True)


def _reselected(
    procedure: Procedure,
    response: Response,
    snps: Ints,
    joined: Joined,
    seed: np.random.SeedSequence,
) -> Batch:
    sampler = Bootstrap(response)
    counts = sampler.counts(np.random.default_rng(seed))[None]
    factors = sampler.factors(counts)
    # A resample doubles the noise of every SNP without effect, and scores of them would enter.
    # So a newcomer must first be selected with each person who was drawn counted once.
    newcomers = procedure.choose(response.reweighted(np.minimum(factors[0], 1.0))).snps
    among = np.union1d(snps, newcomers)
    chosen = procedure.choose(response.reweighted(factors[0]), among=among).snps
    solution = procedure.solve(response, chosen)
    refits = Refitter(solution)(factors)
    covariates, blocks = joined.of_refits(solution.plan, refits)
    places = {snp: place for place, snp in enumerate(chosen, 1)}
    wanted = blocks[:, [0, *(places.get(snp, 0) for snp in snps)]]
    wanted[:, 1:][:, ~np.isin(snps, chosen)] = 0.0
    return counts, flatten(covariates, wanted), refits.converged


def _summarize(batches: Iterable[Batch], expected: Floats) -> Resampled:
    """Sums are kept as the batches come, so that the counts of all resamples are never held."""
    scale, kept, failed = np.sqrt(np.maximum(expected, 1.0)), [], 0
    totals, products, squares = np.zeros(len(expected)), np.zeros(1), 0.0
    for counts, estimates, converged in batches:
        excess = (counts[converged] - expected) / scale
        kept.append(estimates[converged])
        failed += int((~converged).sum())
        totals, products = totals + excess.sum(axis=0), products + excess.T @ kept[-1]
        squares += (excess**2).sum()
    draws = np.vstack(kept)
    count = len(draws)
    if count < max(2, failed):
        raise ValueError(
            f"{failed:,} of {count + failed:,} resamples did not converge, too many for a band. "
            "Use method='asymptotic', fewer knots, or the family's log or logit link."
        )
    mean = draws.mean(axis=0)
    covariances = (products - np.outer(totals, mean)) / count
    plain = (draws - mean).T @ (draws - mean) / (count - 1)
    return Resampled(mean, plain, covariances.T @ covariances, squares / count**2, failed)
