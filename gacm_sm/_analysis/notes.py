"""What a user must be told of a selection, of the noise, and of an estimate."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gacm_sm import _tuning as tuning
from gacm_sm._background.panel import has_chromosomes
from gacm_sm._design.layout import Layout
from gacm_sm._estimation.two_step import TwoStepFit
from gacm_sm._glm.residuals import first_order_bias
from gacm_sm._glm.response import Response
from gacm_sm._messages import ADJUST, Note, Phrase, caveat, counted, doubt, listing, note, option
from gacm_sm._noise.components import Groups, Kinship
from gacm_sm._noise.null_model import Noise
from gacm_sm._records.data import ModelData
from gacm_sm._selection.stages import SelectionOptions, SelectionPath
from gacm_sm._typing import Floats


def selection_notes(
    data: ModelData, path: SelectionPath, options: SelectionOptions
) -> Iterator[Note]:
    """Tell of the filter, of constant SNPs, and of a path that failed or was cut short."""
    if options.min_correlation:
        message = (
            "Only SNPs with a correlation of at least {least:g} with the outcome took part. This "
            "filter uses the outcome, so it biases the estimates, p-values and prediction errors "
            "that follow, and loses SNPs whose effect averages zero."
        )
        yield doubt("filtered", message, least=options.min_correlation)
    if data.background is not None and not options.search:
        message = (
            "Selection ignored the polygenic background, which only the search on the evidence "
            "allows for. The estimates allow for it."
        )
        yield note("background", message)
    if len(constant := data.names[path.constant]):
        message = "Left out as constant in the rows that select: SNP {snps}."
        yield note("constant", message, snps=listing(constant))
    if failed := sum(not step.converged for step in path.steps):
        message = (
            "The group lasso did not converge at {failed} of its penalties, which were passed "
            "over{see}. Raise maxiter (now {maxiter}), or, if means reach the edge of the link's "
            "range, use the family's log or logit link."
        )
        fields = {
            "failed": failed,
            "see": Phrase("; see selection.path", ""),
            "maxiter": options.maxiter,
        }
        yield doubt("not converged", message, ConvergenceWarning, **fields)
    remedies = {"auto": option("random", "auto"), "groups": option("groups")}
    if (factor := path.inflation) > 1:
        message = (
            "The noise model does not fit: the scores of SNPs without effect vary up to "
            "{factor:.1f} times as much as it allows. Selection's evidence was divided by that, "
            "which costs power. "
        )
        yield doubt("inflated evidence", message + _remedy(data), factor=factor, **remedies)
    if path.cap:
        message = "Selection stopped at {cap}. "
        doubted = factor > 1 or (data.null.random is not None and not data.null.random.curves)
        message += (
            "Correct the noise model before you raise it. " + _remedy(data)
            if doubted
            else "Raise it."
        )
        yield doubt("capped", message, cap=option("max_selected", path.cap), **remedies)
    if len(constant := data.names[path.constant_in_folds]):
        message = "Left out of the folds in which they are constant: SNP {snps}."
        yield note("constant", message, snps=listing(constant))


def _remedy(data: ModelData) -> str:
    """For a noise model that has failed, as part of a template."""
    if data.null.random is None:
        return "If rows repeat a person or share a family, name them with {groups}."
    if data.sample.random != "auto":
        return "Pass {auto}, so that related rows may share slopes and curves."
    return "Look for outliers, a missing covariate, or groups within the groups."


def variance_snp_notes(snps: Sequence[str]) -> Iterator[Note]:
    """A finding of its own."""
    if len(snps):
        message = (
            "SNP {snps} changes the outcome's variance. That is not counted as an interaction with "
            "the modifiers, though one with something unmeasured can cause it."
        )
        yield note("variance SNP", message, snps=listing(snps))


def few_carrier_notes(variants: pd.DataFrame) -> Iterator[Note]:
    """Say whose cluster-robust errors were raised."""
    if "groups" in variants and len(
        few := variants.index[variants["groups"] < tuning.ENOUGH_GROUPS]
    ):
        message = (
            "The effect of {snps} rests on under {least} groups, too few for cluster-robust errors "
            "alone, so its errors are at least the model's."
        )
        yield note("few carriers", message, snps=listing(few), least=tuning.ENOUGH_GROUPS)


def crowding_notes(data: ModelData, where: str) -> Iterator[Note]:
    """Say so if the covariates' prior was learned."""
    if data.null.crowded:
        message = "The products of {adjust}" if data.layout.adjusted else "The covariates"
        message += (
            " have {count} columns, which is many for this sample. A prior of learned width "
            "shrinks them{where}, or they would let false SNPs in."
        )
        count = data.coordinates.covariates.shape[1]
        yield note("crowded", message, adjust=ADJUST, count=count, where=where)


def noise_notes(data: ModelData, noise: Noise, scale: float, given: Response) -> Iterator[Note]:
    """What was modelled beyond the family's own variance."""
    yield from background_notes(data)
    variance, likelihood = noise.variance, noise.variance.response.likelihood
    relative, mixed = variance.by_modifiers, noise.mixed
    if mixed and mixed.basis.shape[1] > 1:
        # Beside random curves, it is the noise alone that is weighed.
        relative = (
            mixed.noise * mixed.averaging / variance.by_snps
            if mixed.structure.noise > 1
            else np.ones(1)
        )
    if relative.std():
        low, high = np.sqrt(np.quantile(relative[variance.response.frequency > 0], [0.025, 0.975]))
        message = (
            "Unequal variance: the residual SD changes {fold:.1f}-fold with {modifiers}, and rows "
            "are weighted to match."
        )
        modifiers = ", ".join(data.layout.modifiers)
        yield note("unequal variance", message, fold=high / low, modifiers=modifiers)
    if variance.response.dispersed:
        message = (
            "Overdispersion: the outcome varies {scale:.2f} times as much as the family allows, "
            "so the dispersion is estimated, as in quasi-likelihood."
        )
        yield note("dispersion", message, scale=scale)
    if likelihood.alpha != data.likelihood.alpha:
        message = "The data reject alpha={given:g}; its estimate, {alpha:.3g}, is used."
        yield note("alpha", message, given=data.likelihood.alpha, alpha=likelihood.alpha)
    if count := np.count_nonzero(variance.tamed != given.y):
        message = (
            "Heavy tails: selection and scans winsorize {outliers} at 3 SDs. Estimates use the "
            "original values; see {checks}."
        )
        checks = Phrase("diagnostics()", "influential.tsv of gacm fit")
        yield note(
            "heavy tails", message, outliers=counted(count, "outlying outcome"), checks=checks
        )
    if mixed and not mixed.converged:
        message = (
            "The variance components did not converge, so related rows may be weighed wrongly, "
            "and tests and bands may be off. A nearly separated outcome is the usual cause. Try "
            "{levels}, or fewer environments or knots."
        )
        levels = option("random", "intercept")
        yield doubt("not converged", message, ConvergenceWarning, levels=levels)
    shares = mixed.shares if mixed else {}
    if Kinship.name in shares:
        message = "Kinship accounts for {share:.1%} of the unexplained variance."
        if not (likelihood.is_least_squares or likelihood.link.is_log):
            message += " Effects and means are those of a person whose random effect is zero."
        yield note("kinship", message, share=shares[Kinship.name])
    if Groups.name in shares and given.groups is not None:
        message = "The {count:,} groups account for {share:.1%} of the unexplained variance."
        yield note("groups", message, count=given.groups.max() + 1, share=shares[Groups.name])
    if mixed and mixed.has_curves:
        message = (
            "Random curves: the random effects vary with {modifiers}. That is modelled, so that it "
            "cannot pass for a SNP's interaction; see {where}."
        )
        names = ", ".join(data.layout.modifiers[: len(data.coordinates.tested)])
        yield note(
            "random curves",
            message,
            modifiers=names,
            where=Phrase("variance_components", "variance.tsv of gacm fit"),
        )


def background_notes(data: ModelData) -> Iterator[Note]:
    """What the polygenic background holds, if there is one."""
    if data.sparse_auto:
        related = data.null.random is not None and Kinship.name in data.null.random.components
        message = "In so large a sample, {auto} is the polygenic background"
        message += (
            " and a sparse matrix of close relatives."
            if related
            else ": no close relatives were found."
        )
        yield note("sparse kinship", message, auto=option("kinship", "auto"))
    if (background := data.background) is None:
        return
    panel, amplification = background.panel, background.amplification
    message = (
        "Polygenic background: {snps} predict {share:.1%} of the variance that the covariates "
        "leave. Each SNP is tested against the background of the other {parts}."
    )
    message += " It includes {axes} of ancestry." * bool(axes := background.ancestry.shape[1])
    yield note(
        "background",
        message,
        snps=counted(panel.usable.sum(), "SNP"),
        share=max(background.share, 0.0),
        parts="chromosomes" if has_chromosomes(panel.variants) else "blocks of SNPs",
        axes=counted(axes, "principal component"),
    )
    if not background.converged:
        yield doubt(
            "not converged",
            "The background did not converge, which may cost power.",
            ConvergenceWarning,
        )
    if amplification.p < tuning.VARIANCE_LEVEL:
        table = amplification.table
        message = (
            "Amplification: all genetic effects change together with {names} (p={p:.1e}). The "
            "background models that, so a SNP's curves show only its own interaction beyond it."
        )
        names = table.index[table["p"] <= max(table["p"].min(), tuning.VARIANCE_LEVEL)]
        yield note("amplification", message, names=listing(names), p=max(amplification.p, 1e-300))
    elif not np.isnan(amplification.p):
        message = (
            "No amplification was found: the background does not clearly change with the modifiers "
            "(p={p:.2g})."
        )
        yield note("amplification", message, p=amplification.p)


def estimate_notes(
    data: ModelData, solution: TwoStepFit, selected: list[str], statistics: dict[str, float]
) -> Iterator[Note]:
    """Tell of separation or bias, of a fit that did not converge, and of overdispersion."""
    if solution.undetermined.any():
        yield _separation(data.layout, solution, selected)
    elif solution.converged and not (solution.smooth or solution.response.is_least_squares):
        yield from _bias_notes(solution, selected)
    # Variance components that did not converge have a note of their own.
    if not solution.converged and (solution.noise.mixed is None or solution.noise.mixed.converged):
        message = (
            "The final fit did not converge, so its estimates are unreliable. Some means may lie "
            "at the edge of the link's range: try the family's log or logit link."
        )
        yield doubt("not converged", message, ConvergenceWarning)
    if not solution.response.has_dispersion:
        yield from overdispersion_notes(solution.noise.variance.response, statistics)


def overdispersion_notes(response: Response, statistics: dict[str, float]) -> Iterator[Note]:
    """Warn if a fixed dispersion is too small by much, and beyond chance."""
    pearson, df = statistics["pearson_chi2"], max(statistics["df_resid"], 1.0)
    excess = (
        pearson > tuning.OVERDISPERSED * df
        and stats.chi2.sf(pearson, df) < tuning.OVERDISPERSED_LEVEL
    )
    if excess and not response.has_dispersion and not response.counts_events:
        message = (
            "Overdispersion: the outcome varies {fold:.1f} times as much as the family allows, so "
            "SNPs may be selected falsely and errors are too small. {leave}, or use the negative "
            "binomial family for counts."
        )
        leave = Phrase("Leave variance at 'auto'", "Leave --variance out")
        yield doubt("overdispersion", message, fold=pearson / df, leave=leave)


def average_bias(solution: TwoStepFit) -> tuple[Floats, Floats]:
    """How much too large each SNP's average effect is: as a share of it, and in standard errors."""
    first, fit, scale = solution.plan.first, solution.first, solution.dispersion
    own = (first.snp >= 0) & (first.modifier < 0)
    bias = first_order_bias(solution.response, first.design, fit, solution.leverage, scale)[own]
    coef, se = fit.coef[own], np.sqrt(scale * np.diag(fit.inverse)[own])
    return bias / np.where(coef == 0, np.inf, coef), bias * np.sign(coef) / se


def _bias_notes(solution: TwoStepFit, selected: list[str]) -> Iterator[Note]:
    shares, errors = average_bias(solution)
    if found := [
        f"{selected[j]!r} {shares[j]:.0%}" for j in np.flatnonzero(errors > tuning.BIASED)
    ]:
        message = (
            "Small-sample bias: some average effects are too far from zero, so their intervals "
            "cover less than they claim. The share to take off is about: {shares}. Fewer "
            "environments or knots reduce it."
        )
        yield caveat("bias", message, shares=", ".join(found))


def _separation(layout: Layout, solution: TwoStepFit, selected: list[str]) -> Note:
    first, undetermined = solution.plan.first, solution.undetermined
    if len(snps := np.unique(first.snp[undetermined & (first.snp >= 0)])):
        what, names, cause = "SNP {names}", listing([selected[j] for j in snps], 10), "carriers"
    else:
        modifiers = np.unique(first.modifier[undetermined & (first.modifier >= 0)])
        names, cause = listing(layout.modifiers[k] for k in modifiers), "people"
        covariates = bool(undetermined[1 : 1 + len(layout.kept)].any())
        what = " and ".join(["{names}"] * bool(names.shown) + ["the covariates"] * covariates)
    message = (
        "Separation: the data do not determine part of the effect of " + what + ". In some range "
        "the {cause} all have one outcome, or there are too few of them. "
    )
    if solution.prior:
        message += "The estimate is finite, but there it rests on the prior."
    else:
        message += "No finite estimate exists without a prior: leave prior_scale at its default."
    return doubt("separation", message, PerfectSeparationWarning, names=names, cause=cause)
