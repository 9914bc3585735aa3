"""What the summary of a Bayesian fit says."""

import numpy as np
import pandas as pd

from gacm_sm._bayes.credible_sets import CredibleSet
from gacm_sm._bayes.slab import CURVE, FLAT
from gacm_sm._messages import Doubt, listing
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.bayes.prediction import tails
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.formatting import format_figures, format_number, limit_headers
from gacm_sm._results.rendering import GACMSummary, Grid
from gacm_sm._results.summary import SNP_COLUMNS
from gacm_sm._typing import Floats

# With this many times the expected number of SNPs, the prior is holding the probabilities down.
_SURPRISE = 5


def effect_draws(posterior: Posterior, estimates: Estimates, snp: str) -> Floats:
    """A SNP's effect averaged over the sample, in every draw; zero where it is out."""
    alone = posterior.about(estimates, [snp])
    return posterior.parameters(alone) @ alone.average(snp)


def effects_table(
    posterior: Posterior, estimates: Estimates, snps: list[str], alpha: float
) -> pd.DataFrame:
    """A row per SNP. All after ``fdr`` is given that the SNP is in the model."""
    table = posterior.visited.loc[snps]
    columns, draws, rows = table["column"].to_numpy(), posterior.draws, []
    for snp, j in zip(snps, columns, strict=True):
        effects = effect_draws(posterior, estimates, snp)[draws.holds(j)]
        kinds = draws.kinds[draws.entries[j], 1:]
        shapes = [*(kinds != FLAT).mean(axis=0), *(kinds == CURVE).mean(axis=0)]
        rows.append([effects.mean(), effects.std(), *tails(effects, alpha), *shapes])
    names = ["effect", "se", "lower", "upper"] + [
        f"prob_{event}[{name}]"
        for event in ("varying", "nonlinear")
        for name in estimates.layout.modifiers
    ]
    table = table[SNP_COLUMNS]
    twins = np.bincount(posterior.standing[posterior.shares > 0], minlength=len(posterior.pip)) - 1
    table = table.assign(
        twins=twins[columns], pip=posterior.pip[columns], fdr=posterior.fdr[columns]
    )
    return table.join(pd.DataFrame(rows, index=table.index, columns=names, dtype=np.float64))


def probably_varies_with(snp: pd.Series, modifiers: list[str]) -> dict[str, float]:
    """From a row of ``effects_table``: the probabilities of varying that are above one half."""
    chances = {name: snp[f"prob_varying[{name}]"] for name in modifiers}
    return {name: chance for name, chance in chances.items() if chance > 0.5}


def summarize(
    posterior: Posterior,
    estimates: Estimates,
    diagnostics: pd.DataFrame,
    sets: list[CredibleSet],
    effects: pd.DataFrame,
    alpha: float,
) -> GACMSummary:
    """The fit, the SNPs, the credible sets, the covariates and the notes."""
    grids = [_overview(posterior, estimates, diagnostics), _snp_grid(estimates, effects, alpha)]
    if sets and posterior.prior.probabilities.any():
        rows = [
            [
                str(k),
                f"{found.probability:.3f}",
                f"{found.purity:.2f}",
                listing(posterior.places.index[found.members], 4).replace("'", ""),
            ]
            for k, found in enumerate(sets, 1)
        ]
        grids.append(Grid(rows, "lrrl", ["set", "prob", "min |r|", "SNPs"], "95% Credible Sets"))
    grids.append(_covariate_grid(posterior, estimates, diagnostics, alpha))
    return GACMSummary(grids, _notes(posterior, estimates, len(effects) > 0))


def _overview(posterior: Posterior, estimates: Estimates, diagnostics: pd.DataFrame) -> Grid:
    schedule, figures = posterior.schedule, estimates.statistics
    continuous = diagnostics[~diagnostics["is_probability"]]
    left = {
        "Dep. Variable": estimates.layout.formula.outcome_name,
        "Model Family": type(estimates.family).__name__,
        "Link Function": type(estimates.family.link).__name__,
        "Sampler": schedule.sampler,
        "Chains x Draws": f"{schedule.chains} x {schedule.draws}",
        "Converged": str(estimates.converged),
        **({"": ""} if estimates.event is None else {"Event": estimates.event}),
    }
    right = {
        "No. Observations": f"{figures['nobs']:.0f}",
        "No. SNPs": f"{estimates.n_snps}",
        "SNPs Selected": f"{len(estimates.selected)}",
        "Mean SNPs in Model": f"{posterior.pip.sum():.2f}",
        "Largest R-hat": f"{continuous['r_hat'].max():.3f}",
        "Smallest ESS": f"{continuous['ess'].min():.0f}",
        "Scale": format_figures(figures["scale"], 4),
    }
    rows = [[a and f"{a}:", left[a], f"{b}:", right[b]] for a, b in zip(left, right, strict=True)]
    return Grid(rows, "lrlr", title="Bayesian Generalized Additive Coefficient Model Results")


def _snp_grid(estimates: Estimates, effects: pd.DataFrame, alpha: float) -> Grid:
    title = "Selected SNPs, and the Lead of Each Credible Set"
    if effects.empty:
        return Grid([["No SNP is more probably in the model than out."]], "l", title=title)
    rows = []
    for name, snp in effects.iterrows():
        varies = [
            f"{modifier} ({chance:.2f}"
            + (", nonlinear)" if snp[f"prob_nonlinear[{modifier}]"] > 0.5 else ")")
            for modifier, chance in probably_varies_with(snp, estimates.layout.modifiers).items()
        ]
        rows.append(
            [
                str(name) + (f" (1 of {snp['twins'] + 1} twins)" if snp["twins"] else ""),
                "-" if pd.isna(snp["counted"]) else str(snp["counted"]),
                *(f"{snp[column]:.3f}" for column in ("pip", "fdr")),
                *(format_number(snp[column]) for column in ("effect", "lower", "upper")),
                ", ".join(varies) or "-",
            ]
        )
    headers = ["SNP", "allele", "PIP", "FDR", "avg effect", *limit_headers(alpha), "varies with"]
    return Grid(rows, "llrrrrrl", headers, title)


def _covariate_grid(
    posterior: Posterior, estimates: Estimates, diagnostics: pd.DataFrame, alpha: float
) -> Grid:
    values, rows = posterior.parameters(estimates), []
    for j in estimates.covariates:
        name, column = estimates.names[j], values[:, j]
        r_hat, ess = diagnostics.reindex([name])[["r_hat", "ess"]].iloc[0]
        figures = map(format_number, [column.mean(), column.std(ddof=1), *tails(column, alpha)])
        rows.append([name, *figures, f"{r_hat:.3f}", f"{ess:.0f}"])
    return Grid(
        rows, "lrrrrrr", ["", "mean", "sd", *limit_headers(alpha), "R-hat", "ESS"], "Covariates"
    )


def _notes(posterior: Posterior, estimates: Estimates, has_rows: bool) -> list[str]:
    prior, expected = posterior.prior, posterior.prior.probabilities.sum()
    assert prior.effect_size is not None
    sizes = " to ".join(dict.fromkeys(f"{size:.3g}" for size in prior.effect_size))
    smoothness = "learned" if prior.smoothness is None else f"{prior.smoothness:g}"
    snps = f"expected_snps {expected:.3g}" if expected else "SNPs given"
    notes = [f"Prior: {snps}, effect_size {sizes}, smoothness {smoothness}."]
    if not expected:
        notes.append("The SNPs were given: if these data chose them, their effects look too sure.")
    elif posterior.pip.sum() > _SURPRISE * max(expected, 1.0):
        message = (
            "Far more SNPs have an effect than the prior expected, so weak ones get too little "
            "probability. Raise prior['expected_snps']."
        )
        notes.append(Doubt(message))
    if has_rows:
        notes.append(
            "PIP: the probability of being in the model. FDR: the expected share without effect "
            "among the SNPs at least as probable. The rest of a row is given that the SNP is in "
            "the model. avg effect: of one more counted allele (or unit) on the linear predictor, "
            "averaged over the sample. varies with: where that is more probable than not."
        )
    return notes + estimates.notes
