"""What the summary of a Bayesian fit says."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.bayes_prior import EXPECTED_SNPS
from gacm_sm._display.rendering import Grid, format_number, limit_headers
from gacm_sm._display.summary import SLOPES, SNP_COLUMNS, overview, variance_grids
from gacm_sm._inference.wald import false_discovery_rates
from gacm_sm._messages import Note, caveat, listing, note
from gacm_sm._prior.slab import CURVE, FLAT
from gacm_sm._records.estimates import Estimates
from gacm_sm._records.fit import BayesRecord
from gacm_sm._records.posterior import Posterior, equal_tails
from gacm_sm._typing import NO_SNPS, Floats, Ints

# A table of more SNPs than this shows those that vary, then the most probable.
_SHOWN = 40


def posterior_effects(record: BayesRecord, alpha: float = 1 - tuning.SET_LEVEL) -> pd.DataFrame:
    """A row per lead SNP. Its effect and shapes are given that it is in the model."""
    posterior, estimates, snps = record.posterior, record.estimates, record.leads
    table = posterior.visited.loc[snps]
    columns, draws, rows = table["column"].to_numpy(), posterior.draws, []
    for snp, j in zip(snps, columns, strict=True):
        effects = posterior.effect(estimates, snp)[draws.holds(j)]
        kinds = draws.kinds[draws.entries[j], 1:]
        shapes = [*(kinds != FLAT).mean(axis=0), *(kinds == CURVE).mean(axis=0)]
        rows.append([effects.mean(), effects.std(), *equal_tails(effects, alpha), *shapes])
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
    table = table.join(pd.DataFrame(rows, index=table.index, columns=names, dtype=np.float64))
    return table.assign(q_interaction=_interaction_rates(record, columns))


def _interaction_rates(record: BayesRecord, snps: Ints) -> Floats:
    """A SNP stands for its credible set, and no set is counted twice."""
    layout = record.estimates.layout
    signals = {own.members[0]: own.members for own in record.sets}
    count = len(layout.modifiers) - layout.adjusted
    chances = np.array([record.posterior.varies(signals.get(j, [j]), count) for j in snps])
    # Among enough sure ones, the average would have room for a SNP that is probably constant.
    return np.where(chances > 0.5, false_discovery_rates(1 - chances), 1 - chances)


def probably_varies_with(snp: pd.Series, modifiers: list[str], alpha: float) -> dict[str, float]:
    """From a row of ``posterior_effects``, if the SNP varies at the false discovery rate ``alpha``:
    the highest probability of a modifier, and any others above one half."""
    if not snp["q_interaction"] <= alpha:
        return {}
    chances = {name: snp[f"prob_varying[{name}]"] for name in modifiers}
    return {name: p for name, p in chances.items() if p > 0.5 or p == max(chances.values())}


def summarize_posterior(record: BayesRecord, alpha: float) -> tuple[list[Grid], list[Note]]:
    """The fit, the SNPs, the credible sets, the covariates and the notes."""
    posterior, estimates, diagnostics = record.posterior, record.estimates, record.convergence
    schedule, continuous = posterior.schedule, diagnostics[~diagnostics["is_probability"]]
    how = {"Sampler": schedule.sampler, "Chains x Draws": f"{schedule.chains} x {schedule.draws}"}
    mixing = {
        "Mean SNPs in Model": f"{posterior.pip.sum():.2f}",
        "Largest R-hat": f"{continuous['r_hat'].max():.3f}",
        "Smallest ESS": f"{continuous['ess'].min():.0f}",
    }
    effects = posterior_effects(record, alpha)
    if schedule.thin > 1:
        how["Chains x Draws"] += f", thinned by {schedule.thin}"
    grids = [
        overview(estimates, "Bayesian Generalized Additive Coefficient Model Results", how, mixing),
        _snp_grid(estimates, effects, alpha),
    ]
    if record.sets and posterior.selects:
        rows = [
            [
                str(k),
                f"{found.probability:.3f}",
                f"{found.purity:.2f}",
                str(listing(posterior.places.index[found.members], 4)).replace("'", ""),
            ]
            for k, found in enumerate(record.sets[:_SHOWN], 1)
        ]
        title = "95% Credible Sets" + f" ({_SHOWN} of {len(record.sets)})" * (
            len(record.sets) > _SHOWN
        )
        grids.append(Grid(rows, "lrrl", ["set", "prob", "min |r|", "SNPs"], title))
    shown, slopes = estimates.covariates, estimates.slopes
    if estimates.layout.adjusted:
        # These are the covariates' many products with the modifiers.
        shown = np.delete(shown, 1 + np.arange(len(estimates.layout.kept)))
    if len(estimates.selected) > _SHOWN:
        varying = [snp for snp in estimates.selected if effects.at[snp, "q_interaction"] <= alpha]
        slopes = np.intersect1d(slopes, np.concatenate([NO_SNPS, *map(estimates.block, varying)]))
    grids += variance_grids(estimates)
    values = posterior.parameters(estimates)
    for title, own in {SLOPES: slopes, "Covariates": shown}.items():
        if len(own):
            grids.append(
                _coefficient_grid(values[:, own], estimates.names[own], diagnostics, alpha, title)
            )
    return grids, [*_notes(posterior, bool(record.leads), alpha), *estimates.notes]


def _snp_grid(estimates: Estimates, effects: pd.DataFrame, alpha: float) -> Grid:
    title = "Selected SNPs, and the Lead of Each Credible Set"
    if effects.empty:
        return Grid([["No SNP is more probably in the model than out."]], "l", title=title)
    if len(effects) > _SHOWN:
        title += f" ({_SHOWN} of {len(effects)}; see effects)"
        order = np.lexsort((-effects["pip"], effects["q_interaction"] > alpha))
        effects = effects.iloc[order[:_SHOWN]]
    rows, modifiers = [], estimates.layout.modifiers
    for name, snp in effects.iterrows():
        chances = probably_varies_with(snp, modifiers, alpha)
        if estimates.layout.adjusted and (chance := snp[f"prob_varying[{modifiers[-1]}]"]) > 0.5:
            chances[modifiers[-1]] = chance
        varies = [
            f"{modifier} ({chance:.2f}"
            + (", nonlinear)" if snp[f"prob_nonlinear[{modifier}]"] > 0.5 else ")")
            for modifier, chance in chances.items()
        ]
        rows.append(
            [
                str(name) + (f" (1 of {snp['twins'] + 1} duplicates)" if snp["twins"] else ""),
                "-" if pd.isna(snp["counted"]) else str(snp["counted"]),
                *(f"{snp[column]:.3f}" for column in ("pip", "fdr")),
                *(format_number(snp[column]) for column in ("effect", "lower", "upper")),
                ", ".join(varies) or "-",
            ]
        )
    headers = ["SNP", "allele", "PIP", "FDR", "avg effect", *limit_headers(alpha), "varies with"]
    return Grid(rows, "llrrrrrl", headers, title)


def _coefficient_grid(
    values: Floats, names: pd.Index, diagnostics: pd.DataFrame, alpha: float, title: str
) -> Grid:
    rows = []
    for name, column in zip(names, values.T, strict=True):
        r_hat, ess = diagnostics.reindex([name])[["r_hat", "ess"]].iloc[0]
        figures = map(
            format_number, [column.mean(), column.std(ddof=1), *equal_tails(column, alpha)]
        )
        # A slope that is mostly zero is checked through its probability instead.
        rows.append(
            [name, *figures, *(["-", "-"] if pd.isna(ess) else [f"{r_hat:.3f}", f"{ess:.0f}"])]
        )
    headers = ["", "mean", "sd", *limit_headers(alpha), "R-hat", "ESS"]
    return Grid(rows, "lrrrrrr", headers, title, of_terms=True)


def _notes(posterior: Posterior, has_rows: bool, alpha: float) -> Iterator[Note]:
    prior, expected = posterior.prior, posterior.prior.probabilities.sum()
    assert prior.effect_size is not None
    sizes = " to ".join(dict.fromkeys(f"{size:.3g}" for size in prior.effect_size))
    smoothness = "learned" if prior.smoothness is None else f"{prior.smoothness:g}"
    number = "learned" if prior.learned else f"{expected:.3g}"
    snps = f"expected_snps {number}" if expected else "SNPs given"
    message = "Prior: {snps}, effect_size {sizes}, smoothness {smoothness}."
    yield note("prior", message, snps=snps, sizes=sizes, smoothness=smoothness)
    if not expected:
        yield note(
            "given", "The SNPs were given: if these data chose them, their effects look too sure."
        )
    elif not prior.learned and posterior.pip.sum() > tuning.SURPRISE * max(expected, 1.0):
        message = (
            "Far more SNPs have an effect than the prior expected, so weak ones get too little "
            "probability. Raise {expected}, or leave it out to have it learned."
        )
        yield caveat("surprise", message, expected=EXPECTED_SNPS)
    if has_rows:
        yield note(
            "legend",
            "PIP: the probability of being in the model. FDR: the expected share without effect "
            "among the SNPs at least as probable. The rest of a row is given that the SNP is in "
            "the model. avg effect: of one more counted allele (or unit) on the linear predictor, "
            "averaged over the sample. varies with: only for the SNPs that vary at a false "
            "discovery rate of {alpha:g}, with each modifier's probability.",
            alpha=alpha,
        )
