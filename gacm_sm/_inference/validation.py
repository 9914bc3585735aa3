"""Predictions for rows that the fit has not seen."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gacm_sm._fitting.procedure import Estimator, Solution
from gacm_sm._fitting.refits import Refitter
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.workspace import Workspace
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._inference.bootstrap import batch_size
from gacm_sm._inference.repeat import repeat
from gacm_sm._runtime import blas_threads, progress_bar
from gacm_sm._typing import Floats, Ints

# Finds the SNPs among the rows that a response counts.
Chooser = Callable[[Response], Ints]


def held_out(
    workspace: Workspace,
    snps: StandardizedGenotypes,
    choose: Chooser | Ints,
    estimator: Estimator,
    whole: Solution,
    fold: Ints,
    n_jobs: int,
    progress: bool,
) -> tuple[Floats, int]:
    """Each row's predictor from a fit without its fold, and how many fits failed.

    ``choose`` selects anew in each fold, or is the SNPs of the solution on the ``whole`` sample.
    """
    # Mixed rows hold their relatives' outcomes, so leaving one out would not hide it.
    if not callable(choose) and whole.noise.mix is None:
        return _by_refits(whole, fold, progress)
    job = partial(_without, workspace, snps, choose, estimator, fold)
    eta, failed = np.zeros(len(fold)), 0
    for k, (part, converged) in enumerate(
        repeat(job, range(fold.max() + 1), n_jobs, progress, "Folds")
    ):
        eta[fold == k] = part
        failed += not converged
    return eta, failed


def _without(
    workspace: Workspace,
    snps: StandardizedGenotypes,
    choose: Chooser | Ints,
    estimator: Estimator,
    fold: Ints,
    k: int,
) -> tuple[Floats, bool]:
    training = workspace.response.reweighted((fold != k) & (fold >= 0))
    chosen = choose(training) if callable(choose) else choose
    solution = estimator.solve(workspace, training, snps.raw(chosen))
    return solution.eta[fold == k], solution.converged


def _by_refits(solution: Solution, fold: Ints, progress: bool) -> tuple[Floats, int]:
    """Warm refits of one solution, quick enough for a fold of every row."""
    plan, refitter, count = solution.plan, Refitter(solution), fold.max() + 1
    eta, failed, size = np.zeros(len(fold)), 0, batch_size(solution)
    with blas_threads(1, 0), progress_bar(progress, "Folds", "fits", count) as bar:
        for start in range(0, count, size):
            left_out = fold == np.arange(start, min(start + size, count))[:, None]
            refits = refitter(~left_out * 1.0)
            batch, rows = np.nonzero(left_out)
            terms = refits.first[batch] * plan.first.values[rows]
            for k, options in enumerate(plan.candidates):
                for place, (option, coef) in enumerate(zip(options, refits.second[k], strict=True)):
                    took = refits.choices[k][batch] == place
                    terms[np.ix_(took, plan.first.modifier == k)] = 0.0
                    eta[rows[took]] += (coef[batch] * option.design.values[rows]).sum(axis=1)[took]
            eta[rows] += terms.sum(axis=1)
            failed += int((~refits.converged).sum())
            bar.update(len(left_out))
    return eta, failed


def prediction_error(response: Response, eta: Floats, loss: str) -> float:
    """The mean squared error or deviance of the rows that ``response`` counts."""
    used = response.frequency > 0
    y, mean = response.y[used], response.mean(eta)[used]
    with np.errstate(all="ignore"):
        errors = y - mean if loss == "squared" else response.family.resid_dev(y, mean)
    return float(np.average(np.nan_to_num(errors**2, nan=np.inf), weights=response.weights[used]))
