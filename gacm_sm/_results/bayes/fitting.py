"""From a model and its options to the records of a Bayesian fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._bayes.chain import Schedule, sample
from gacm_sm._bayes.coefficients import choose_sampler
from gacm_sm._bayes.draws import Draws
from gacm_sm._bayes.likelihood import Likelihood
from gacm_sm._bayes.prior import make_target, pool_twins, with_effect_size
from gacm_sm._bayes.state import Target
from gacm_sm._fitting.evidence import Evidence
from gacm_sm._fitting.problem import Problem
from gacm_sm._fitting.procedure import Estimator, Noise
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.selection import Settings
from gacm_sm._fitting.variance import Variance
from gacm_sm._messages import counted, doubt, listing
from gacm_sm._results.bayes.convergence import convergence_note, diagnostics_table
from gacm_sm._results.bayes.options import read_prior
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.bayes.prediction import fitted_people
from gacm_sm._results.diagnostics import diagnostic_notes
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.troubles import crowding_notes, noise_notes, overdispersion
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats, Ints

# A SNP less probable than this adds next to nothing to a credible set.
_NOTABLE = 5e-4


def fit_posterior(
    prepared: Prepared,
    schedule: Schedule,
    given_prior: Any,
    selected: Any,
    estimator: Estimator,
    rng: np.random.Generator,
    workers: int,
    progress: bool,
) -> tuple[Estimates, Posterior, pd.DataFrame, Fitted]:
    """Sample, and warn of whatever puts the results in doubt."""
    _refuse_unsupported(prepared)
    prior = read_prior(given_prior, prepared, selects=selected is None)
    forced, notes = prepared.usable(selected, "selected")
    standing, shares, log_odds = pool_twins(prior.probabilities, prepared.screening.twin)
    standing[forced], shares[forced] = forced, 1.0
    problem = _problem(prepared, prepared.workspace.response, forced, log_odds)
    width = problem.base.shape[1] + problem.operator.basis.shape[1] * (len(forced) + 5)
    require_memory(
        4 * width * (schedule.chains * schedule.draws + width + len(problem.base)),
        "This Bayesian fit",
        "Use fewer draws, chains or SNPs.",
    )
    snps, variance = _first_fit(prepared, problem, standing, estimator)
    problem = replace(problem, response=replace(variance.response, y=variance.tamed))
    evidence = Evidence(problem)
    start = evidence.score(snps, evidence.empty)
    prior = with_effect_size(prior, problem, start.dispersion)
    target = make_target(problem, prior, log_odds, start.dispersion)
    schedule = replace(schedule, sampler=choose_sampler(target.likelihood, start.fit.eta))
    draws = _on_user_scale(prepared, sample(target, start, schedule, rng, workers, progress))

    counts = np.bincount(draws.snp, minlength=len(standing))
    notable = np.flatnonzero(counts >= _NOTABLE * len(draws))
    genotypes = prepared.snps.take(notable)
    posterior = Posterior(
        draws=draws,
        schedule=schedule,
        prior=prior,
        places=prepared.sample.genotypes.variants[["chrom", "pos"]],
        visited=prepared.variants(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]),
        standing=standing,
        shares=shares,
        notable=notable,
        correlations=((genotypes * prepared.workspace.share) @ genotypes.T).astype(np.float32),
    )
    chosen = np.flatnonzero(counts > len(draws) / 2) if selected is None else forced
    estimates, fitted = _estimate(prepared, target, variance, posterior, chosen)
    # The checks for a false interaction look at the two-step fit of the same SNPs.
    fitted = replace(fitted, estimator=estimator)
    diagnostics = diagnostics_table(posterior, estimates)
    notes += _noise_notes(prepared, variance, estimates.statistics["scale"])
    notes += crowding_notes(prepared, "")
    notes += overdispersion(variance.response, estimates.statistics)
    edf = estimates.statistics["df_model"] + 1
    notes += diagnostic_notes(prepared, chosen, fitted.solution, edf)
    if unmixed := convergence_note(diagnostics, schedule.draws):
        notes.append(doubt(unmixed, ConvergenceWarning))
    notes = [*_left_out(prepared, selected is None), *prepared.notes, *notes]
    return replace(estimates, converged=not unmixed, notes=notes), posterior, diagnostics, fitted


def target_again(prepared: Prepared, response: Response, posterior: Posterior) -> Target:
    """The prior and likelihood of a fit, which are not saved with it."""
    prior = posterior.prior
    log_odds = pool_twins(prior.probabilities, prepared.screening.twin)[2]
    given = [] if prior.probabilities.any() else posterior.visited["column"]
    problem = _problem(prepared, response, np.array(given, dtype=np.intp), log_odds)
    return make_target(problem, prior, log_odds, float(posterior.draws.dispersion.mean()))


def _refuse_unsupported(prepared: Prepared) -> None:
    sample, layout = prepared.sample, prepared.layout
    if sample.groups is not None or sample.kinship is not None:
        raise ValueError(
            "The Bayesian fit takes people to be independent, so with groups or kinship its "
            "probabilities would be too high. Use fit(), or keep one person of each family."
        )
    if layout.adjusted:
        raise ValueError(
            "The Bayesian fit does not support adjust=True. Use fit(), or put the covariates in "
            "linear=[...], where they compete with the environments to modify each SNP's effect."
        )
    if layout.environments and layout.formula.splines.basis == "paper":
        raise ValueError(
            "The Bayesian fit tells lines from curves, which basis='paper' does not keep apart. "
            "Use the default basis, which spans the same curves."
        )


def _problem(prepared: Prepared, response: Response, forced: Ints, log_odds: Floats) -> Problem:
    return replace(prepared.problem(forced), response=response, candidates=np.isfinite(log_odds))


def _first_fit(
    prepared: Prepared, problem: Problem, standing: Ints, estimator: Estimator
) -> tuple[Ints, Variance]:
    """The SNPs that the penalized fit selects, and the noise around them.

    The chains start there: where SNPs show only together, they could take long to find them.
    """
    snps, response = problem.forced, problem.response
    if problem.candidates.any():
        snps = standing[prepared.procedure(snps, Settings(), estimator).choose(response).snps]
    noise = estimator.selection_noise(prepared.workspace, response, prepared.snps.raw(snps))
    variance = replace(noise.variance, response=replace(noise.variance.response, y=response.y))
    if problem.candidates.any():
        return snps[problem.candidates[snps]], variance
    # As in the penalized fit, outliers are pulled in only where they could select a SNP.
    return snps, replace(variance, tamed=response.y)


def _on_user_scale(prepared: Prepared, draws: Draws) -> Draws:
    workspace = prepared.workspace
    bases = workspace.bases(workspace.selection_knots)
    to_user = workspace.to_user_scale(np.empty((0, len(workspace.share))), bases)
    own = np.delete(np.arange(len(to_user)), 1 + np.arange(len(prepared.layout.kept)))
    scales = np.concatenate([[1.0], *(block.scales for block in workspace.blocks(bases))])
    coef = (draws.coef * scales) @ to_user[np.ix_(own, own)].T
    return replace(
        draws, base=draws.base @ to_user.T, coef=coef / prepared.snps.moments.sd[draws.snp, None]
    )


def _estimate(
    prepared: Prepared, target: Target, variance: Variance, posterior: Posterior, chosen: Ints
) -> tuple[Estimates, Fitted]:
    workspace, draws, response = prepared.workspace, posterior.draws, variance.response
    estimates = Estimates(
        **prepared.description(chosen),
        family=response.family,
        bases=workspace.bases(workspace.selection_knots),
        params=np.empty(draws.base.shape[1] + len(chosen) * draws.coef.shape[1]),
        cov=np.empty(0),
        statistics={},
        converged=False,
        notes=[],
    )
    values = posterior.parameters(estimates)
    # The predictor whose mean is the posterior mean, so that residuals go with the predictions.
    mean = fitted_people(posterior, estimates, prepared).reduce(lambda v: v.mean(axis=0), "mean")
    eta = prepared.family.link(mean) - response.offset
    fitted = Fitted(prepared, prepared.snps.raw(chosen), eta, relative=variance.relative)
    scale = float(draws.dispersion.mean())
    edf = (draws.deviance.mean() - target.likelihood.deviance(eta)) / scale
    statistics, cov = fitted.statistics(response, edf, scale), np.atleast_2d(np.cov(values.T))
    return replace(estimates, params=values.mean(axis=0), cov=cov, statistics=statistics), fitted


def _noise_notes(prepared: Prepared, variance: Variance, scale: float) -> list[str]:
    y = variance.response.y
    notes = noise_notes(prepared, Noise(replace(variance, tamed=y), None), scale, variance.response)
    if count := np.count_nonzero(variance.tamed != y):
        notes.append(
            f"Heavy tails: the chains saw {counted(count, 'outlying outcome')} pulled in to 3 SDs. "
            "With selected= or variance='family' they are used as they are."
        )
    if Likelihood(variance.response, 0.0, 0.0).is_quasi:
        notes.append("This is a quasi-posterior: the dispersion comes from Pearson's statistic.")
    return notes


def _left_out(prepared: Prepared, selects: bool) -> list[str]:
    if not selects:
        return []
    names, screening = prepared.names, prepared.screening
    reasons = pd.Series(screening.unusable, dtype=object).sort_index()
    notes = [
        f"Dropped {counted(len(snps), 'SNP')}, {reason}: {listing(names[snps], 3)}."
        for reason, snps in reasons.groupby(reasons, sort=False).groups.items()
    ]
    if twins := np.count_nonzero(np.bincount(screening.twin)[screening.twin] > 1):
        notes.append(
            f"{twins:,} SNPs are identical to another. Twins share their probability, and one of "
            "them stands for all in selected, curves and predictions."
        )
    return notes
