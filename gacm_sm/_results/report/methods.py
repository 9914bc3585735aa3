"""The report's methods paragraph, which says what this fit did and no more."""

import math
from typing import Any

from gacm_sm import __version__
from gacm_sm._fitting.choices import CRITERIA, METHODS
from gacm_sm._messages import counted
from gacm_sm._results.report.findings import is_bayesian, percent, was_given

CITATION = (
    "Ma, Carroll, Liang and Xu (2015). Estimation and inference in generalized additive "
    "coefficient models for nonlinear interactions with high-dimensional covariates. Annals of "
    "Statistics 43(5), 2102-2131. doi:10.1214/15-AOS1344"
)


def methods_paragraph(results: Any, alpha: float, band: dict[str, Any]) -> str:
    """``band`` has all the options that ``scb`` was given."""
    estimates, family = results._estimates, results.family
    layout = estimates.layout
    sentences = [
        f"We fitted a generalized additive coefficient model (Ma et al., 2015) for "
        f"{layout.formula.outcome_name}, with the {type(family).__name__} family and "
        f"{type(family.link).__name__.lower()} link, to {counted(results.nobs, 'observation')} "
        f"and {counted(estimates.n_snps, 'SNP')}, using gacm_sm {__version__}."
    ]
    # An environment with few distinct values gets one column, a line.
    pairs = zip(layout.environments, estimates.bases, strict=True)
    curved = [env.name for env, basis in pairs if len(basis.scales) > 1]
    shapes = {
        "as a spline in": curved,
        "linearly with": [name for name in layout.modifiers if name not in curved],
    }
    if ways := [f"{how} {_joined(names)}" for how, names in shapes.items() if names]:
        sentences.append(f"Each SNP's effect could vary {', and '.join(ways)}.")
    if covariates := [":".join(term) for term in layout.formula.covariates]:
        sentences.append(f"The model was adjusted for {_joined(covariates)}.")
    sentences += _relatives(results)
    if was_given(results):
        sentences.append("The SNPs in the model were named, not selected by this fit.")
    sentences += _sampling(results) if is_bayesian(results) else _two_steps(results)
    if layout.environments:
        sentences.append(_bands(results, alpha, band))
    return " ".join(sentences)


def _relatives(results: Any) -> list[str]:
    if is_bayesian(results):
        return []
    groups = results._estimates.statistics["groups"]
    used = ["a kinship matrix"] * (not math.isnan(results.heritability)) + ["groups"] * (groups > 0)
    return [f"Correlation between observations was modelled by {_joined(used)}."] if used else []


def _two_steps(results: Any) -> list[str]:
    selection, figures, sentences = results.selection, results._estimates.statistics, []
    if (settings := selection._settings) is not None:
        if least := settings.min_correlation:
            sentences.append(f"SNPs correlated below {least:g} with the outcome were left out.")
        sentences.append(
            f"SNPs were selected by {METHODS[settings.method].phrase}, and the set was chosen by "
            f"{CRITERIA[settings.criterion].phrase}"
            + (", then refined by adding, dropping and swapping SNPs." if settings.search else ".")
        )
    if forced := len(selection._forced):
        sentences.append(f"We forced {counted(forced, 'SNP')} into the model.")
    estimator = selection._estimator
    steps = "one step" if estimator.knots == "first" else "two steps"
    prior = "without a prior" if estimator.prior_scale is None else "under a Gaussian prior"
    sentences.append(f"Effects were estimated in {steps}, {prior}.")
    if figures["clusters"]:
        sentences.append(f"Errors are cluster-robust, on {counted(figures['clusters'], 'group')}.")
    sentences.append(
        "A separate part of the sample selected the SNPs, so inference allows for the selection."
        if figures["split"]
        else "Errors and p-values are conditional on the SNPs in the model."
    )
    return sentences


def _sampling(results: Any) -> list[str]:
    schedule = results._posterior.schedule
    sentences = [
        f"The posterior was sampled with {counted(schedule.chains, 'chain')} of "
        f"{counted(schedule.draws, 'draw')}, after {counted(schedule.warmup, 'sweep')} of warm-up."
    ]
    if not was_given(results):
        expected = results._posterior.prior.probabilities.sum()
        sentences.append(
            f"The prior's expected number of SNPs with an effect was {expected:.3g}, and SNPs "
            "with an inclusion probability above one half count as selected."
        )
    return sentences


def _bands(results: Any, alpha: float, band: dict[str, Any]) -> str:
    over = "all of a SNP's curves" if band.get("joint") else "each curve"
    kind = "credible" if is_bayesian(results) else "confidence"
    text = f"The {percent(alpha)} {kind} bands are simultaneous over {over}"
    if is_bayesian(results):
        return f"{text}, given that the SNP is in the model."
    method = band.get("method", "smoothed")
    if method == "asymptotic":
        return f"{text}, and use the asymptotic covariance."
    return (
        f"{text}, and come from {counted(band.get('n_boot', 500), 'resample')} of the "
        f"{'smoothed ' * (method == 'smoothed')}bootstrap"
        + (", each of which repeated the selection." if band.get("reselect") else ".")
    )


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
