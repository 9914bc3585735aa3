"""What a user must be told of an estimate."""

import numpy as np
from scipy import stats
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gacm_sm._fitting.procedure import Noise, Solution
from gacm_sm._fitting.response import Response
from gacm_sm._messages import counted, doubt, listing
from gacm_sm._results.prepared import Prepared

_OVERDISPERSED = 1.25


def troubles(
    prepared: Prepared, solution: Solution, selected: list[str], statistics: dict[str, float]
) -> list[str]:
    """Warn of separation, of a fit that did not converge, and of overdispersion."""
    found = _separation(prepared, solution, selected)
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
        what, cause = listing(names + ["the covariates"] * bool(len(covariates))), "people"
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
