"""What a user must be told of an estimate."""

import numpy as np
from scipy import stats
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gacm_sm._fitting.glm import first_order_bias
from gacm_sm._fitting.problem import COVARIATE_WIDTH
from gacm_sm._fitting.procedure import Noise, Solution
from gacm_sm._fitting.response import Response
from gacm_sm._messages import Doubt, counted, doubt, listing
from gacm_sm._results.prepared import Prepared
from gacm_sm._typing import Floats

_OVERDISPERSED = 1.25
# With a bias of this many standard errors, a 95% interval covers 92% of the time.
_BIASED = 0.5


def troubles(
    prepared: Prepared, solution: Solution, selected: list[str], statistics: dict[str, float]
) -> list[str]:
    """Tell of separation or bias, of a fit that did not converge, and of overdispersion."""
    found = _separation(prepared, solution, selected) or _bias(solution, selected)
    if not solution.converged:
        message = (
            "The final fit did not converge, so its estimates are unreliable. Some means may lie "
            "at the edge of the link's range: try the family's log or logit link."
        )
        found.append(doubt(message, ConvergenceWarning))
    if solution.response.has_dispersion:
        return found
    return found + overdispersion(solution.noise.variance.response, statistics)


def overdispersion(response: Response, statistics: dict[str, float]) -> list[str]:
    """Warn if a fixed dispersion is too small by much, and beyond chance."""
    pearson, df = statistics["pearson_chi2"], max(statistics["df_resid"], 1.0)
    excess = pearson > _OVERDISPERSED * df and stats.chi2.sf(pearson, df) < 1e-4
    if not excess or response.has_dispersion or response.is_binary:
        return []
    message = (
        f"Overdispersion: the outcome varies {pearson / df:.1f} times as much as the family "
        "allows, so SNPs may be selected falsely and errors are too small. Leave variance at "
        "'auto', or use a family with a dispersion, such as Tweedie."
    )
    return [doubt(message)]


def noise_notes(prepared: Prepared, noise: Noise, scale: float, given: Response) -> list[str]:
    """What was modelled beyond the family's own variance."""
    variance, notes = noise.variance, []
    family, used = variance.response.family, variance.response.frequency > 0
    if variance.relative.std():
        low, high = np.sqrt(np.quantile(variance.relative[used], [0.025, 0.975]))
        notes.append(
            f"Unequal variance: the residual SD changes {high / low:.1f}-fold with "
            f"{', '.join(prepared.layout.modifiers)}, and rows are weighted to match."
        )
    if variance.response.dispersed:
        notes.append(
            f"Overdispersion: the outcome varies {scale:.2f} times as much as the family allows, "
            "so the dispersion is estimated, as in quasi-likelihood."
        )
    if getattr(family, "alpha", None) != getattr(prepared.family, "alpha", None):
        notes.append(
            f"The data reject alpha={prepared.family.alpha:g}; its estimate, {family.alpha:.3g}, "
            "is used."
        )
    if count := np.count_nonzero(variance.tamed != given.y):
        notes.append(
            f"Heavy tails: selection and scans pull {counted(count, 'outlying outcome')} in to 3 "
            "SDs. Estimates use them as they are; see diagnostics()."
        )
    if (related := noise.related) is not None:
        sample = prepared.sample
        if sample.kinship is not None:
            notes.append(f"Kinship accounts for {related.genetic:.1%} of the unexplained variance.")
            if not (variance.response.is_least_squares or isinstance(family.link, links.Log)):
                notes[-1] += " Effects and means are those of a person whose random effect is zero."
        if sample.groups is not None:
            notes.append(
                f"The {sample.groups.max() + 1:,} groups account for "
                f"{related.shared - related.genetic:.1%} of the unexplained variance."
            )
    return notes


def _separation(prepared: Prepared, solution: Solution, selected: list[str]) -> list[str]:
    undetermined = solution.undetermined
    if not undetermined.any():
        return []
    design, layout = solution.plan.first, prepared.layout
    snps = np.unique(design.snp[undetermined & (design.snp >= 0)])
    if len(snps):
        what, cause = f"SNP {listing([selected[j] for j in snps], 10)}", "carriers"
    else:
        covariates = np.flatnonzero(undetermined[1 : 1 + len(layout.kept)])
        modifiers = np.unique(design.modifier[undetermined & (design.modifier >= 0)])
        names = [layout.modifiers[k] for k in modifiers]
        parts = [listing(names)] if names else []
        what, cause = " and ".join(parts + ["the covariates"] * bool(len(covariates))), "people"
    outcome = (
        "The estimate is finite, but there it rests on the prior."
        if solution.plan.prior
        else "No finite estimate exists without a prior: leave prior_scale at its default."
    )
    message = (
        f"Separation: the data do not determine part of the effect of {what}. In some range the "
        f"{cause} all have one outcome, or there are too few of them. {outcome}"
    )
    return [doubt(message, PerfectSeparationWarning)]


def average_bias(solution: Solution) -> tuple[Floats, Floats]:
    """How much too large each SNP's average effect is: as a share of it, and in standard errors."""
    design, fit, scale = solution.plan.first, solution.steps.first, solution.steps.dispersion
    own = (design.snp >= 0) & (design.modifier < 0)
    bias = first_order_bias(solution.response, design.values, fit, solution.leverage, scale)[own]
    coef, se = fit.coef[own], np.sqrt(scale * np.diag(fit.inverse)[own])
    return bias / np.where(coef == 0, np.inf, coef), bias * np.sign(coef) / se


def _bias(solution: Solution, selected: list[str]) -> list[str]:
    if solution.response.is_least_squares or not solution.converged:
        return []
    shares, errors = average_bias(solution)
    found = [f"{selected[j]!r} {shares[j]:.0%}" for j in np.flatnonzero(errors > _BIASED)]
    if not found:
        return []
    message = (
        "Small-sample bias: some average effects are too far from zero, so their intervals cover "
        f"less than they claim. The share to take off is about: {', '.join(found)}. Fewer "
        "environments or knots reduce it."
    )
    return [Doubt(message)]


def crowding_notes(prepared: Prepared, where: str) -> list[str]:
    """Say so if the covariates' prior was learned."""
    if prepared.workspace.covariate_width >= COVARIATE_WIDTH:
        return []
    count = prepared.workspace.covariates.shape[1]
    what = "The products of adjust=True" if prepared.layout.adjusted else "The covariates"
    return [
        f"{what} have {count} columns, which is many for this sample. A prior of learned width "
        f"shrinks them{where}, or they would let false SNPs in."
    ]
