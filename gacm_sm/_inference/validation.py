"""Fits on parts of the sample: held-out predictions, and how stable the selection is."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gacm_sm import _tuning as tuning
from gacm_sm._estimation.estimator import Estimator
from gacm_sm._estimation.smooth import SmoothFit
from gacm_sm._estimation.two_step import TwoStepFit
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._glm.resampling import Folds, by_size, subsample
from gacm_sm._glm.response import Response
from gacm_sm._noise.null_model import NullModel
from gacm_sm._runtime import blas_threads, progress_bar
from gacm_sm._runtime.repeat import repeat
from gacm_sm._selection.selector import Selector
from gacm_sm._typing import Floats, Ints

# Finds the SNPs among the rows that a response counts.
Chooser = Callable[[Response], Ints]


def held_out(
    model: NullModel,
    snps: StandardizedGenotypes,
    choose: Chooser | Ints,
    estimator: Estimator,
    whole: TwoStepFit,
    folds: Folds,
    n_jobs: int,
    progress: bool,
) -> tuple[Floats, int]:
    """Each entry's predictor from a fit without its fold, and how many fits failed.

    ``choose`` selects anew in each fold, or is the SNPs of the solution on the ``whole`` sample.
    """
    # Whitened rows hold their relatives' outcomes, so leaving one out would not hide it.
    if not callable(choose) and whole.noise.whitener is None:
        if whole.smooth is None:
            return _by_refits(whole, folds, progress)
        if len(folds) > tuning.MOST_REFITS:
            return _by_deletion(whole.smooth, folds), 0
    response = model.response
    if not callable(choose):
        # After a split, only the rows of the estimate take part.
        response = replace(response, frequency=whole.response.frequency)
    job = partial(_without, model, response, snps, choose, estimator, folds)
    return fold_by_fold(job, folds, n_jobs, progress)


def fold_by_fold(
    job: Callable[[int], tuple[Floats, bool]], folds: Folds, n_jobs: int, progress: bool
) -> tuple[Floats, int]:
    """Join the predictors that ``job`` gives for each fold, and count the fits that failed."""
    eta, failed = np.zeros(len(folds.rows)), 0
    for k, (part, converged) in enumerate(
        repeat(job, range(len(folds)), n_jobs, progress, "Folds")
    ):
        eta[folds.fold == k] = part
        failed += not converged
    return eta, failed


def _without(
    model: NullModel,
    response: Response,
    snps: StandardizedGenotypes,
    choose: Chooser | Ints,
    estimator: Estimator,
    folds: Folds,
    k: int,
) -> tuple[Floats, bool]:
    training = response.reweighted(1 - folds.held_out(k, len(response.y)))
    chosen = choose(training) if callable(choose) else choose
    solution = estimator.solve(model, training, snps.raw(chosen))
    return solution.eta[folds.rows[folds.fold == k]], solution.converged


def _by_deletion(smooth: SmoothFit, folds: Folds) -> Floats:
    """One Newton step for each of many small folds, which allows for the learned smoothness."""
    design, fit, eta = smooth.rows.design, smooth.rows.fit, smooth.rows.fit.eta[folds.rows]
    for entries in by_size(folds.fold):
        rows, share = folds.rows[entries], folds.share[entries]
        root = np.sqrt(fit.weights[rows] * share)
        columns = design[rows.ravel()].reshape(*rows.shape, -1)
        rooted = columns * root[:, :, None]
        moves = rooted @ smooth.sensitivity
        values, axes = np.linalg.eigh(moves @ rooted.swapaxes(1, 2))
        residuals = fit.score[rows] * share / np.where(root > 0, root, np.inf)
        along = np.einsum("gia,gi->ga", axes, residuals) / np.maximum(
            1 - values, tuning.LEAST_SPARE
        )
        step = np.einsum("giq,gi->gq", moves, np.einsum("gia,ga->gi", axes, along))
        eta[entries] -= np.einsum("giq,gq->gi", columns, step)
    return eta


def _by_refits(solution: TwoStepFit, folds: Folds, progress: bool) -> tuple[Floats, int]:
    """Warm refits of one solution, quick enough for a fold of every row."""
    plan, count = solution.plan, len(folds)
    eta, failed, size = np.zeros(len(folds.rows)), 0, solution.batch_size
    with blas_threads(1, 0), progress_bar(progress, "Folds", "fits", count) as bar:
        for start in range(0, count, size):
            entries = np.flatnonzero((folds.fold >= start) & (folds.fold < start + size))
            batch, rows = folds.fold[entries] - start, folds.rows[entries]
            factors = np.ones((min(size, count - start), len(solution.eta)))
            factors[batch, rows] -= folds.share[entries]
            refits = solution.repeat(factors)
            terms = refits.first[batch] * plan.first.design[rows]
            for k, (options, step) in enumerate(zip(plan.candidates, refits.second, strict=True)):
                for place, (option, fit) in enumerate(zip(options, step.fits, strict=True)):
                    took = step.choice[batch] == place
                    terms[np.ix_(took, plan.first.modifier == k)] = 0.0
                    eta[entries[took]] += (fit.coef[batch] * option.design[rows]).sum(axis=1)[took]
            eta[entries] += terms.sum(axis=1)
            failed += int((~refits.converged).sum())
            bar.update(len(factors))
    return eta, failed


def prediction_error(response: Response, folds: Folds, eta: Floats, loss: str) -> float:
    """The mean squared error or deviance, from a predictor for each entry of the ``folds``."""
    y = response.y[folds.rows]
    mean = response.likelihood.link.mean(eta + response.offset[folds.rows])
    with np.errstate(all="ignore"):
        errors = y - mean if loss == "squared" else response.family.resid_dev(y, mean)
    weights = response.var_weights[folds.rows] * folds.people
    return float(np.average(np.nan_to_num(errors**2, nan=np.inf), weights=weights))


def selection_counts(
    selector: Selector,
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
    job = partial(_on_subsample, selector, fraction)
    counts, troubled = np.zeros((2, selector.snps.p), dtype=np.intp), 0
    for selected, constant, converged in repeat(job, seeds, n_jobs, progress, "Subsamples"):
        counts[0, selected] += 1
        counts[1, constant] += 1
        troubled += not converged
    return counts[0], counts[1], troubled


def _on_subsample(
    selector: Selector, fraction: float, seed: np.random.SeedSequence
) -> tuple[Ints, Ints, bool]:
    response = selector.model.response
    path = selector.select(
        response.reweighted(subsample(response, fraction, np.random.default_rng(seed)))
    )
    return path.snps, path.constant, all(step.converged for step in path.steps)
