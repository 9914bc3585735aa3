"""``GACM.fit_bayes``: the prior, the chains until they have mixed, and their summaries."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.bayes_prior import read_prior
from gacm_sm._analysis.convergence import convergence_notes, convergence_table, unchecked
from gacm_sm._analysis.diagnostics import diagnostic_notes
from gacm_sm._analysis.fit import relatedness
from gacm_sm._analysis.misfit import misfit_notes
from gacm_sm._analysis.notes import crowding_notes, noise_notes, overdispersion_notes
from gacm_sm._analysis.sampling import BY_CHROMOSOME, Sampler, Sampling, rescuing
from gacm_sm._bayes.chain import Run, Schedule
from gacm_sm._bayes.prior import pool_twins
from gacm_sm._design.coordinates import joined_scales
from gacm_sm._estimation.estimator import Estimator
from gacm_sm._genotypes.structure import weighted_sums
from gacm_sm._inference.components import variance_parts
from gacm_sm._messages import Note, caveat, counted, doubt, listing, note, option
from gacm_sm._noise.null_model import Noise
from gacm_sm._prediction.means import fitted_people
from gacm_sm._records.data import ModelData
from gacm_sm._records.estimates import Estimates
from gacm_sm._records.fit import BayesRecord, Fitted
from gacm_sm._records.posterior import Posterior
from gacm_sm._runtime import require_memory
from gacm_sm._typing import NO_SNPS, Floats, Ints, OneOrMore


def fit_bayes(
    data: ModelData,
    schedule: Schedule,
    given_prior: Mapping[str, Any] | None,
    selected: OneOrMore | None,
    estimator: Estimator,
    rng: np.random.Generator,
    workers: int,
    progress: bool,
    extend: bool = False,
) -> BayesRecord:
    """Sample, for longer if the chains have not mixed and may ``extend``; and warn of whatever
    puts the results in doubt."""
    prior = read_prior(given_prior, data, selects=selected is None)
    forced, notes = data.usable(selected, "selected")
    _require_memory(data, schedule, len(forced))
    standing, shares, log_odds = pool_twins(prior.probabilities, data.screening.twin)
    standing[forced], shares[forced] = forced, 1.0
    learn = estimator.learns_variance
    sampler = Sampler(prior, log_odds, standing, forced, learn, schedule, rng, workers, progress)
    sampling = sampler(data)
    notes = [*(_left_out(data) if selected is None else []), *data.notes, *notes]
    spared = partial(_spared, notes)

    def advance() -> tuple[Posterior, Estimates, pd.DataFrame]:
        run = next(sampling.runs)
        with rescuing(run.draws):
            done = replace(schedule, sampler=sampling.sampler, thin=run.thin)
            posterior = _posterior(sampling, run, done, standing, shares)
            likely = np.intersect1d(np.flatnonzero(run.conditional > 0.5), run.draws.snp)
            estimates = _layout(sampling, posterior, likely if selected is None else forced)
        table = spared(
            "The check of convergence", unchecked(), convergence_table, posterior, estimates
        )
        return posterior, estimates, table

    found = advance()
    for _ in range(tuning.DOUBLINGS * extend):
        wanted = found[2]["poor"].any() and _affordable(sampling, found[0])
        if not wanted or (longer := spared("Running the chains on", found, advance)) is found:
            break
        found = longer
    posterior, estimates, convergence = found
    with rescuing(posterior.draws):
        sampling = sampling.beside(posterior.draws)
        data, estimates = sampling.data, replace(estimates, background=sampling.data.score)
        posterior = spared("Finding credible sets", posterior, _with_correlations, data, posterior)
        eta = _mean_predictor(data, posterior, estimates)
        if data.likelihood.link.power != 1:
            eta = spared("Averaging the means", eta, _predictor_of_mean, data, posterior, estimates)
        posterior, estimates, fitted = _estimate(sampling, posterior, estimates, eta, estimator)
    notes.extend(
        spared("Describing the noise", [], list, _noise_notes(sampling, estimates.statistics))
    )
    notes.extend(spared("The diagnostics", [], _diagnostic_notes, estimates, fitted))
    notes.extend(convergence_notes(convergence, schedule.draws * posterior.schedule.thin))
    record = BayesRecord(estimates, fitted, posterior, convergence)
    estimates = spared("Estimating the variance components", estimates, _with_variance, record)
    notes.extend(spared("The check of the knots", [], misfit_notes, record))
    converged = bool(len(convergence)) and not convergence["poor"].any()
    return replace(record, estimates=replace(estimates, converged=converged, notes=notes))


def _spared(notes: list[Note], what: str, otherwise: Any, step: Callable, *arguments: Any) -> Any:
    """The draws may have taken hours, so a later step that fails costs only its own result."""
    try:
        return step(*arguments)
    except Warning:
        # The user has asked for warnings to be errors.
        raise
    except Exception as error:
        message = "{what} failed with a {error}, and the results do without. The draws are kept."
        notes.append(doubt("step failed", message, what=what, error=type(error).__name__))
        return otherwise


def _affordable(sampling: Sampling, posterior: Posterior) -> bool:
    """Whether to double the chains unasked. A clock would make the draws depend on the machine."""
    rows = max(len(sampling.data.sample.rows), 1000) * (3 if sampling.target.whitens else 1)
    return 2 * posterior.schedule.thin * (5 + posterior.pip.sum()) * rows <= tuning.MOST_WORK


def _require_memory(data: ModelData, schedule: Schedule, given: int) -> None:
    own = data.coordinates
    width = own.covariates.shape[1] + (1 + len(joined_scales(own.tested))) * (given + 6)
    doubles = 4 * width * (schedule.chains * schedule.draws + width + len(own.share))
    require_memory(doubles, "This Bayesian fit", "Use fewer draws, chains or SNPs.")


def _posterior(
    sampling: Sampling, run: Run, schedule: Schedule, standing: Ints, shares: Floats
) -> Posterior:
    data, counts = sampling.data, np.bincount(run.draws.snp, minlength=len(standing))
    return Posterior(
        draws=run.draws,
        visited=data.variants(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]),
        schedule=schedule,
        prior=sampling.prior,
        places=data.sample.genotypes.variants[["chrom", "pos"]],
        standing=standing,
        shares=shares,
        notable=NO_SNPS,
        correlations=np.empty((0, 0)),
        inclusion=run.conditional,
    )


def _with_correlations(data: ModelData, posterior: Posterior) -> Posterior:
    counts = np.bincount(posterior.draws.snp, minlength=len(posterior.standing))
    notable = np.sort(np.argsort(-counts, kind="stable")[: tuning.MOST_NOTABLE])
    notable = notable[counts[notable] >= tuning.NOTABLE * len(posterior.draws)]
    genotypes = data.snps.take(notable) * np.sqrt(data.coordinates.share)
    return replace(
        posterior, notable=notable, correlations=(genotypes @ genotypes.T).astype(np.float32)
    )


def _layout(sampling: Sampling, posterior: Posterior, chosen: Ints) -> Estimates:
    """Estimates that have no values yet."""
    data, draws = sampling.data, posterior.draws
    return Estimates(
        **data.description(chosen),
        family=sampling.target.problem.null.noise.variance.response.family,
        bases=data.coordinates.orthonormal_bases,
        params=np.empty(draws.base.shape[1] + len(chosen) * draws.coef.shape[1]),
        cov=np.empty(0),
    )


def _mean_predictor(data: ModelData, posterior: Posterior, estimates: Estimates) -> Floats:
    """The posterior mean of the linear predictor, which needs no value for each draw and row."""
    draws, snps = posterior.draws, np.unique(posterior.draws.snp)
    design = data.layout.design(data.coordinates.columns, estimates.bases, data.snps.raw(NO_SNPS))
    means = [draws.coef[draws.entries[j]].sum(axis=0) * data.snps.moments.sd[j] for j in snps]
    sums = weighted_sums(data.snps, snps, np.reshape(means, (len(snps), draws.coef.shape[1])))
    return design.base @ draws.base.mean(axis=0) + (sums * design.basis).sum(axis=1) / len(draws)


def _predictor_of_mean(data: ModelData, posterior: Posterior, estimates: Estimates) -> Floats:
    """The predictor whose mean is the posterior mean, so that residuals go with the predictions."""
    mean = fitted_people(posterior, estimates, data).reduce(lambda v: v.mean(axis=0), "mean")
    return data.family.link(mean) - data.response.offset


def _estimate(
    sampling: Sampling,
    posterior: Posterior,
    estimates: Estimates,
    eta: Floats,
    estimator: Estimator,
) -> tuple[Posterior, Estimates, Fitted]:
    data, target, draws = sampling.data, sampling.target, posterior.draws
    noise = target.problem.null.noise
    response = replace(noise.variance.response, y=data.response.y)
    snps = data.snps.raw(estimates.variants["column"].to_numpy())
    # The checks for a false interaction need a penalized fit, where few SNPs can have curves.
    if len(snps) > tuning.MOST_CURVED:
        estimator = replace(estimator, knots="auto")
    fitted = Fitted(data, snps, eta, estimator, relative=noise.variance.relative)
    scale = float(draws.dispersion.mean())
    if sampling.sampler == BY_CHROMOSOME:
        edf = draws.base.shape[1] + np.count_nonzero(draws.coef) / len(draws)
    else:
        at_mean = target.likelihood.deviance(noise.whitener(eta) if noise.whitener else eta)
        edf = (draws.deviance.mean() - at_mean) / scale
    if noise.mixed:
        # The chains drew the variance of whitened rows, and a row's own includes what it shares.
        factor = response.pearson(eta) / max(response.n - edf, 1.0) / scale
        dispersion = draws.dispersion * factor if response.has_dispersion else np.ones(len(draws))
        posterior = replace(posterior, draws=replace(draws, dispersion=dispersion))
        scale = float(dispersion.mean())
    values = posterior.parameters(estimates)
    statistics, cov = fitted.statistics(response, edf, scale), np.atleast_2d(np.cov(values.T))
    estimates = replace(estimates, params=values.mean(axis=0), cov=cov, statistics=statistics)
    return posterior, estimates, fitted


def _diagnostic_notes(estimates: Estimates, fitted: Fitted) -> list[Note]:
    snps, edf = estimates.variants["column"].to_numpy(), estimates.statistics["df_model"] + 1
    return diagnostic_notes(fitted.data, snps, fitted.solution, edf)


def _with_variance(record: BayesRecord) -> Estimates:
    """Given the lead of each credible set too: a signal that SNPs share is not unexplained."""
    estimates, fitted = record.estimates, record.people("Variance components")
    snps = record.posterior.visited["column"][record.leads].to_numpy()
    if (data := fitted.data.beside(snps)) is not fitted.data or len(snps) > len(fitted.snps):
        fitted = replace(fitted, data=data, snps=data.snps.raw(snps))
    return replace(
        estimates,
        statistics=estimates.statistics | relatedness(data, fitted.solution),
        variance=variance_parts(data.null, fitted.solution, data.background_variance),
    )


def _noise_notes(sampling: Sampling, statistics: dict[str, float]) -> Iterator[Note]:
    data, problem = sampling.data, sampling.target.problem
    variance, mixed = problem.null.noise.variance, problem.null.noise.mixed
    response = variance.response
    yield from noise_notes(data, Noise(variance, mixed), statistics["scale"], response)
    if count := np.count_nonzero(variance.tamed != data.response.y):
        message = (
            "Heavy tails: the chains saw {outliers} winsorized at 3 SDs. With {selected} or "
            "{family} they are used as they are."
        )
        ways = {"selected": option("selected"), "family": option("variance", "family")}
        yield note("heavy tails", message, outliers=counted(count, "outlying outcome"), **ways)
    if mixed:
        yield note("held", "The variance components are held at their estimates.")
        if not response.is_least_squares:
            message = (
                "This is a quasi-posterior, from the working outcome of the mixed model. In a "
                "small study it understates large effects, and its intervals can miss them. "
                "Compare those with the estimates of the penalized fit."
            )
            yield caveat("quasi-posterior", message)
    else:
        if data.null.random is not None:
            message = "Related rows inflate a SNP's test by under 5%, and are taken as independent."
            yield note("held", message)
        if response.has_dispersion and not response.likelihood.has_density:
            message = "This is a quasi-posterior: the dispersion comes from Pearson's statistic."
            yield note("quasi-posterior", message)
    if problem.inflation > 1:
        message = (
            "The SNPs' scores vary up to {factor:.2f} times as much as the model of the noise "
            "says, so the data count for that much less. Probabilities are cautious, and bands "
            "wide."
        )
        yield caveat("tempered", message, factor=problem.inflation)
    if sampling.sampler == BY_CHROMOSOME:
        message = (
            "The background is held at its estimate, and stands for the SNPs whose probability is "
            "below about {least:g}. SNPs that show no sign of varying are taken to be constant."
        )
        yield note("held", message, least=tuning.KEPT_PIP)
    yield from crowding_notes(data, "")
    if not mixed:
        yield from overdispersion_notes(response, statistics)


def _left_out(data: ModelData) -> Iterator[Note]:
    reasons, twin = (
        pd.Series(data.screening.unusable, dtype=object).sort_index(),
        data.screening.twin,
    )
    for reason, snps in reasons.groupby(reasons, sort=False).groups.items():
        fields = {"count": counted(len(snps), "SNP"), "snps": listing(data.names[snps], 3)}
        yield note("dropped SNPs", "Dropped {count}, {reason}: {snps}.", reason=reason, **fields)
    if twins := np.count_nonzero(np.bincount(twin)[twin] > 1):
        message = (
            "{count:,} SNPs are identical to another. Duplicates share their probability, and "
            "one of them stands for all in selected, curves and predictions."
        )
        yield note("duplicates", message, count=twins)
