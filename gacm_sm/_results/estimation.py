"""From the selected SNPs to their estimates, with a warning wherever these are in doubt."""

from typing import Any

import numpy as np

from gacm_sm._fitting.procedure import Estimator, Solution
from gacm_sm._fitting.resampling import clusters
from gacm_sm._inference.covariance import covariances
from gacm_sm._inference.wald import shape_tests
from gacm_sm._messages import Doubt
from gacm_sm._results.diagnostics import diagnostic_notes
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.troubles import noise_notes, troubles
from gacm_sm._typing import Bools, Ints


def estimate(
    prepared: Prepared,
    selected: Ints,
    estimator: Estimator,
    notes: list[str],
    used: Bools | None = None,
    truth: Any = None,
) -> tuple[Estimates, Fitted]:
    """Run both steps on the ``selected`` SNPs; the second against ``truth``, if there is one."""
    workspace, layout = prepared.workspace, prepared.layout
    snps = prepared.snps.raw(selected)
    response = workspace.response if used is None else workspace.response.reweighted(used)
    names, offsets = list(prepared.names[selected]), None
    if truth is not None:
        environments = [env.name for env in layout.environments]
        offsets = truth._offsets(names, environments, prepared.sample.labels, workspace.share)
        notes = [*notes, Doubt("Oracle estimate: each part is fitted against the others' truth.")]
    solution = estimator.solve(workspace, response, snps, offsets)
    repeatable = estimator if truth is None else None
    fitted = Fitted(
        prepared, snps, solution.eta, repeatable, used, solution.noise.variance.relative
    )
    if repeatable:
        vars(fitted)["solution"] = solution

    to_user = workspace.to_user_scale(snps, solution.bases)
    covs = {
        name: to_user @ cov @ to_user.T
        for name, cov in covariances(solution, oracle=truth is not None).items()
    }
    statistics = _statistics(solution, fitted)
    first_bases = workspace.bases(workspace.first_knots)
    undersmoothed = workspace.to_user_scale(snps, first_bases) @ solution.steps.first.coef
    estimates = Estimates(
        **prepared.description(selected),
        family=solution.noise.variance.response.family,
        bases=solution.bases,
        params=to_user @ solution.coef,
        cov=covs["family" if clusters(response) is None else "cluster"],
        statistics=statistics,
        converged=solution.converged and (solution.plan.prior or not solution.undetermined.any()),
        notes=[
            *prepared.notes,
            *notes,
            *noise_notes(prepared, solution.noise, statistics["scale"], response),
            *troubles(prepared, solution, names, statistics),
            *diagnostic_notes(prepared, selected, solution),
        ],
        covs=covs,
        tests=shape_tests(workspace, solution),
        undersmoothed=None if truth is not None else (first_bases, undersmoothed),
    )
    return estimates, fitted


def _statistics(solution: Solution, fitted: Fitted) -> dict[str, float]:
    response, related = solution.noise.variance.response, solution.noise.related
    steps, sample = solution.steps, fitted.prepared.sample
    edf, scale = steps.first.edf.sum(), steps.dispersion
    for k, refit in enumerate(steps.refits):
        if refit is not None:
            edf += refit.edf - steps.first.edf[solution.plan.first.modifier == k].sum()
    conditional = sample.kinship is not None and not response.is_least_squares
    if related is not None and not conditional:
        pearson = response.pearson(solution.eta)
        scale = pearson / max(response.n - edf, 1.0) if response.has_dispersion else 1.0
    groups = clusters(response)
    return fitted.statistics(response, edf, scale) | {
        "split": float(fitted.used is not None),
        "groups": 0.0 if sample.groups is None else float(response.count(sample.groups)),
        "clusters": 0.0 if groups is None else float(response.count(groups)),
        "heritability": np.nan if sample.kinship is None or related is None else related.genetic,
    }
