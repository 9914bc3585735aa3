"""From a model and its options to the records of a Bayesian fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._bayes.chain import Schedule, find_start, sample
from gacm_sm._bayes.coefficients import choose_sampler
from gacm_sm._bayes.draws import Draws
from gacm_sm._bayes.prior import Prior, make_target, pool_twins, with_effect_size
from gacm_sm._bayes.state import Target
from gacm_sm._fitting.glm import fit_intercept
from gacm_sm._fitting.problem import Problem
from gacm_sm._messages import counted, listing, warn
from gacm_sm._results.bayes.convergence import convergence_note, diagnostics_table
from gacm_sm._results.bayes.options import read_prior
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.bayes.prediction import fitted_people
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.estimation import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats, Ints

# A SNP less probable than this adds next to nothing to a credible set.
_NOTABLE = 5e-4
_OVERDISPERSED = 1.25


def fit_posterior(
    prepared: Prepared,
    schedule: Schedule,
    given_prior: Any,
    selected: Any,
    rng: np.random.Generator,
    workers: int,
    progress: bool,
) -> tuple[Posterior, Estimates, pd.DataFrame, Fitted]:
    """Sample, and warn of whatever puts the results in doubt."""
    if prepared.layout.environments and prepared.layout.formula.splines.basis == "paper":
        raise ValueError(
            "The Bayesian fit tells lines from curves, which basis='paper' does not keep apart. "
            "Use the default basis, which spans the same curves."
        )
    prior = read_prior(given_prior, prepared, selects=selected is None)
    forced, notes = prepared.usable(selected, "selected")
    standing, shares, log_odds = pool_twins(prior.probabilities, prepared.screening.twin)
    standing[forced], shares[forced] = forced, 1.0
    problem = _problem(prepared, forced, log_odds)
    width = problem.base.shape[1] + problem.operator.basis.shape[1] * (len(forced) + 5)
    require_memory(
        4 * width * (schedule.chains * schedule.draws + width + len(problem.base)),
        "This Bayesian fit",
        "Use fewer draws, chains or SNPs.",
    )
    start = find_start(problem)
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
    estimates, fitted = _estimate(prepared, target, posterior, chosen)
    diagnostics = diagnostics_table(posterior, estimates)
    troubles = _troubles(target, estimates.statistics)
    for message in troubles:
        warn(message)
    if unmixed := convergence_note(diagnostics, schedule.draws):
        warn(unmixed, ConvergenceWarning)
        troubles.append(unmixed)
    notes = [*_left_out(prepared, selected is None), *prepared.notes, *notes, *troubles]
    return posterior, replace(estimates, converged=not unmixed, notes=notes), diagnostics, fitted


def target_again(prepared: Prepared, posterior: Posterior) -> Target:
    """The prior and likelihood of a fit, which are not saved with it."""
    prior: Prior = posterior.prior
    log_odds = pool_twins(prior.probabilities, prepared.screening.twin)[2]
    given = [] if prior.probabilities.any() else posterior.visited["column"]
    problem = _problem(prepared, np.array(given, dtype=np.intp), log_odds)
    return make_target(problem, prior, log_odds, float(posterior.draws.dispersion.mean()))


def _problem(prepared: Prepared, forced: Ints, log_odds: Floats) -> Problem:
    return replace(prepared.problem(forced), candidates=np.isfinite(log_odds))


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
    prepared: Prepared, target: Target, posterior: Posterior, chosen: Ints
) -> tuple[Estimates, Fitted]:
    workspace, layout, draws = prepared.workspace, prepared.layout, posterior.draws
    response, columns = workspace.response, workspace.columns
    estimates = Estimates(
        layout=layout,
        family=prepared.family,
        sources=prepared.sources,
        bases=workspace.bases(workspace.selection_knots),
        variants=prepared.variants(chosen),
        n_snps=len(prepared.names),
        params=np.empty(draws.base.shape[1] + len(chosen) * draws.coef.shape[1]),
        cov=np.empty(0),
        averages=workspace.share @ np.hstack([columns.covariates, *columns.linear]),
        p_varying=np.full((len(chosen), len(layout.modifiers)), np.nan),
        statistics={},
        event=prepared.sample.outcome.event,
        converged=False,
        notes=[],
    )
    values = posterior.parameters(estimates)
    # The predictor whose mean is the posterior mean, so that residuals go with the predictions.
    mean = fitted_people(posterior, estimates, prepared).reduce(lambda v: v.mean(axis=0), "mean")
    eta = prepared.family.link(mean) - response.offset
    fitted = Fitted(prepared, prepared.snps.raw(chosen), eta, None, "first")
    scale = float(draws.dispersion.mean())
    edf = (draws.deviance.mean() - target.likelihood.deviance(eta)) / scale
    with np.errstate(all="ignore"):
        llf = fitted.as_glm(scale).llf
    statistics = {
        "nobs": float(len(eta)),
        "df_model": float(edf - 1),
        "df_resid": float(response.n - edf),
        "scale": scale,
        "llf": float(llf),
        "deviance": response.deviance(eta),
        "null_deviance": fit_intercept(response).deviance,
        "pearson_chi2": response.pearson(eta),
    }
    cov = np.atleast_2d(np.cov(values.T))
    return replace(estimates, params=values.mean(axis=0), cov=cov, statistics=statistics), fitted


def _troubles(target: Target, statistics: dict[str, float]) -> list[str]:
    response = target.likelihood.response
    pearson, df = statistics["pearson_chi2"], max(statistics["df_resid"], 1.0)
    if response.has_dispersion or pearson <= _OVERDISPERSED * df:
        return []
    binary = isinstance(response.family, families.Binomial) and np.isin(response.y, (0, 1)).all()
    if binary or stats.chi2.sf(pearson, df) >= 1e-4:
        return []
    return [
        f"Overdispersion: the outcome varies {pearson / df:.1f} times as much as the family allows, "
        "so inclusion probabilities are too high and bands too narrow. For counts use "
        "NegativeBinomial(alpha=...), or Tweedie(var_power=1), which estimates the dispersion."
    ]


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
