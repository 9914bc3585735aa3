"""What the summary says."""

import numpy as np
import pandas as pd
from scipy import stats

from gacm_sm._fitting.choices import METHODS
from gacm_sm._messages import counted, listing
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.formatting import format_figures, format_number, format_pvalue, limit_headers
from gacm_sm._results.prediction import normal_quantile
from gacm_sm._results.rendering import GACMSummary, Grid
from gacm_sm._results.selection import Selection
from gacm_sm._typing import Ints

SNP_COLUMNS = ["chrom", "pos", "counted", "other", "frequency", "mean", "missing"]
SLOPES_TITLE = "Change in a SNP's Effect with Each Linear Modifier"


def effects_table(estimates: Estimates) -> pd.DataFrame:
    """A row per selected SNP."""
    contrasts = np.reshape(
        [estimates.average(snp) for snp in estimates.selected], (-1, len(estimates.params))
    )
    effect, se = contrasts @ estimates.params, estimates.standard_errors(contrasts)
    table = estimates.variants[SNP_COLUMNS]
    table = table.assign(effect=effect, se=se, p_main=2 * stats.norm.sf(np.abs(effect / se)))
    tests = estimates.tests
    assert tests is not None
    table = table.assign(p_joint=tests.any_effect, p_interaction=tests.varies)
    for name, pvalues in zip(estimates.layout.modifiers, tests.varying.T, strict=True):
        table[f"p_varying[{name}]"] = pvalues
    return table


def varies_with(snp: pd.Series, modifiers: list[str], alpha: float) -> dict[str, float]:
    """From a row of ``effects_table``: the p-values that pass Bonferroni's bound, lowest first."""
    pvalues = {name: snp[f"p_varying[{name}]"] for name in modifiers}
    passed = [name for name in modifiers if pvalues[name] < alpha / len(modifiers)]
    return {name: pvalues[name] for name in sorted(passed, key=pvalues.__getitem__)}


def summarize(estimates: Estimates, selection: Selection, alpha: float) -> GACMSummary:
    """The fit, the SNPs, the covariates and the notes."""
    shown, slopes = estimates.covariates, estimates.slopes
    if estimates.layout.adjusted:
        # These are the covariates' many products with the modifiers.
        shown = np.delete(shown, 1 + np.arange(len(estimates.layout.kept)))
    grids = [
        _overview(estimates, selection),
        _snp_grid(estimates, alpha),
        *_test_grids(estimates),
        *([_coefficient_grid(estimates, slopes, alpha, SLOPES_TITLE)] if len(slopes) else []),
        _coefficient_grid(estimates, shown, alpha, "Covariates"),
    ]
    return GACMSummary(grids, _notes(estimates, selection, alpha))


def _overview(estimates: Estimates, selection: Selection) -> Grid:
    figures, settings = estimates.statistics, selection._settings
    left = [
        ("Dep. Variable:", estimates.layout.formula.outcome_name),
        ("Model Family:", type(estimates.family).__name__),
        ("Link Function:", type(estimates.family.link).__name__),
        ("Selection:", "none (SNPs given)" if settings is None else METHODS[settings.method].label),
        ("Criterion:", "-" if settings is None else settings.criterion),
        ("Converged:", str(estimates.converged)),
        ("Event:", estimates.event) if estimates.event is not None else ("", ""),
    ]
    right = [
        ("No. Observations:", f"{figures['nobs']:.0f}"),
        ("No. SNPs:", f"{estimates.n_snps}"),
        ("SNPs Selected:", f"{len(estimates.selected)}"),
        ("Df Model (effective):", f"{figures['df_model']:.1f}"),
        ("Log-Likelihood:", format_figures(figures["llf"], 5)),
        ("Deviance:", format_figures(figures["deviance"], 5)),
        ("Scale:", format_figures(figures["scale"], 4)),
    ]
    rows = [[*a, *b] for a, b in zip(left, right, strict=True)]
    return Grid(rows, "lrlr", title="Generalized Additive Coefficient Model Results")


def _snp_grid(estimates: Estimates, alpha: float) -> Grid:
    table, modifiers = effects_table(estimates), estimates.layout.modifiers
    if table.empty:
        return Grid([["No SNP was selected."]], "l", title="Selected SNPs")
    level = "frequency" if table["frequency"].notna().all() else "mean"
    rows = []
    for name, snp in table.iterrows():
        found = varies_with(snp, modifiers, alpha)
        varies = [f"{modifier} (p{format_pvalue(p, '=')})" for modifier, p in found.items()]
        rows.append(
            [
                str(name),
                "-" if pd.isna(snp["counted"]) else str(snp["counted"]),
                f"{snp[level]:.3f}",
                format_number(snp["effect"]),
                format_number(snp["se"]),
                format_pvalue(snp["p_main"]),
                ", ".join(varies) or "-",
            ]
        )
    headers = ["SNP", "allele", level[:4], "avg effect", "std err", "P>|z|", "varies with"]
    return Grid(rows, "llrrrrl", headers, "Selected SNPs")


def _test_grids(estimates: Estimates) -> list[Grid]:
    tests, modifiers = estimates.tests, estimates.layout.modifiers
    if tests is None or not modifiers or not estimates.selected:
        return []
    rows = []
    for j, snp in enumerate(estimates.selected):
        cells = [format_pvalue(p) for p in tests.varying[j]]
        for k, nonlinear in enumerate(tests.nonlinear[j]):
            cells[k] += f" / {format_pvalue(nonlinear)}"
        rows.append(
            [snp, format_pvalue(tests.any_effect[j]), format_pvalue(tests.varies[j]), *cells]
        )
    headers = ["SNP", "any effect", "varies", *modifiers]
    title = "Wald p-values (under each modifier: varies / nonlinear)"
    return [Grid(rows, "l" + "r" * (len(headers) - 1), headers, title)]


def _coefficient_grid(estimates: Estimates, shown: Ints, alpha: float, title: str) -> Grid:
    names, z, rows = estimates.names, normal_quantile(alpha), []
    for j in shown:
        coef, se = estimates.params[j], np.sqrt(estimates.cov[j, j])
        pvalue = format_pvalue(2 * stats.norm.sf(abs(coef / se)))
        limits = [format_number(coef - z * se), format_number(coef + z * se)]
        rows.append(
            [names[j], format_number(coef), format_number(se), f"{coef / se:.2f}", pvalue, *limits]
        )
    headers = ["", "coef", "std err", "z", "P>|z|", *limit_headers(alpha)]
    return Grid(rows, "lrrrrrr", headers, title)


def _notes(estimates: Estimates, selection: Selection, alpha: float) -> list[str]:
    layout = estimates.layout
    notes = [
        "Errors and p-values are conditional on the selection: they treat these SNPs as chosen in "
        "advance, and are too optimistic if these data chose them."
    ]
    if estimates.statistics["split"]:
        notes = ["Errors and p-values allow for the selection: other people's data chose the SNPs."]
    if groups := estimates.statistics["clusters"]:
        notes[0] += f" They are cluster-robust, on {counted(groups, 'group')}."
    if estimates.selected:
        notes.append(
            "avg effect: the change in the linear predictor for one more counted allele (or unit), "
            "averaged over the sample."
        )
        if count := len(layout.modifiers):
            among = f"/{count}, among {', '.join(layout.modifiers)}" if count > 1 else ""
            notes[-1] += f" varies with: Wald p < {alpha:g}{among}."
    if layout.environments:
        names = ", ".join(env.name for env in layout.environments)
        notes.append(f"Smooth main effects of {names} are in the model: see curve(None, env).")
    for snp, proxies in selection.proxies().groupby("snp", sort=False):
        notes.append(f"{snp} could stand for {listing(proxies['proxy'], 3)} (r2 >= 0.8).")
    if len(dropped := selection.dropped):
        reasons = dropped["reason"].str.replace(r"^aliased: .*", "identical to another", regex=True)
        parts = [
            f"{len(snps):,} {reason} ({listing(snps, 3)})"
            for reason, snps in dropped["snp"].groupby(reasons, sort=False)
        ]
        notes.append(f"Dropped {counted(len(dropped), 'SNP')}: {'; '.join(parts)}.")
    return notes + estimates.notes
