"""From the selected SNPs to their estimates, with a warning wherever these are in doubt."""

from typing import Any

import numpy as np

from gacm_sm._fitting.glm import fit_intercept
from gacm_sm._fitting.procedure import Estimator, Solution
from gacm_sm._fitting.resampling import clusters
from gacm_sm._inference.covariance import covariances
from gacm_sm._inference.wald import shape_tests
from gacm_sm._messages import warn
from gacm_sm._results.diagnostics import diagnose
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
    snps, variants = prepared.snps.raw(selected), prepared.variants(selected)
    response = workspace.response if used is None else workspace.response.reweighted(used)
    names, offsets = list(variants.index), None
    if truth is not None:
        environments = [env.name for env in layout.environments]
        offsets = truth._offsets(names, environments, prepared.sample.labels, workspace.share)
        notes = [*notes, "Oracle estimate: each part is fitted against the truth of the rest."]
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
    statistics, tests = _statistics(solution, fitted), shape_tests(workspace, solution)
    found = troubles(prepared, solution, names, statistics)
    for message, category in found:
        warn(message, category)
    checks = diagnose(prepared, selected, solution)
    for message in checks.warnings:
        if message.startswith("Structure"):
            warn(message)
    columns, first_bases = workspace.columns, workspace.bases(workspace.first_knots)
    undersmoothed = workspace.to_user_scale(snps, first_bases) @ solution.steps.first.coef
    estimates = Estimates(
        layout=layout,
        family=solution.noise.variance.response.family,
        sources=prepared.sources,
        bases=solution.bases,
        variants=variants,
        n_snps=len(prepared.names),
        params=to_user @ solution.coef,
        cov=covs["family" if clusters(response) is None else "cluster"],
        averages=workspace.share @ np.hstack([columns.covariates, *columns.linear]),
        p_varying=tests.varying,
        statistics=statistics,
        event=prepared.sample.outcome.event,
        converged=solution.converged and (solution.plan.prior or not solution.undetermined.any()),
        notes=[
            *prepared.notes,
            *notes,
            *noise_notes(prepared, solution.noise, statistics["scale"], response),
            *(message for message, _ in found),
            *checks.warnings,
        ],
        covs=covs,
        tests=tests,
        undersmoothed=None if truth is not None else (first_bases, undersmoothed),
    )
    return estimates, fitted


def _statistics(solution: Solution, fitted: Fitted) -> dict[str, float]:
    response, steps, related = (
        solution.noise.variance.response,
        solution.steps,
        solution.noise.related,
    )
    edf = steps.first.edf.sum()
    for k, refit in enumerate(steps.refits):
        if refit is not None:
            edf += refit.edf - steps.first.edf[solution.plan.first.modifier == k].sum()
    pearson, scale = response.pearson(solution.eta), steps.dispersion
    conditional = fitted.prepared.sample.kinship is not None and not response.is_least_squares
    if related is not None and not conditional:
        scale = pearson / max(response.n - edf, 1.0) if response.has_dispersion else 1.0
    with np.errstate(all="ignore"):
        llf = fitted.as_glm(response.family, 1.0 if response.dispersed else scale).llf
    groups = clusters(response)
    statistics = {
        "nobs": np.count_nonzero(response.frequency),
        "df_model": edf - 1,
        "df_resid": response.n - edf,
        "scale": scale,
        "llf": llf,
        "deviance": response.deviance(solution.eta),
        "null_deviance": fit_intercept(response).deviance,
        "pearson_chi2": pearson,
        "offset": np.average(response.offset, weights=response.frequency),
        "split": fitted.used is not None,
        "clusters": 0 if groups is None else response.count(groups),
        "heritability": np.nan
        if fitted.prepared.sample.kinship is None or related is None
        else related.genetic,
    }
    return {name: float(value) for name, value in statistics.items()}
