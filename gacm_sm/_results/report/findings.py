"""What the report says first, and its tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from gacm_sm._messages import Doubt, counted
from gacm_sm._results.bayes.summary import probably_varies_with
from gacm_sm._results.formatting import format_figures, format_pvalue
from gacm_sm._results.prediction import normal_quantile
from gacm_sm._results.rendering import Grid
from gacm_sm._results.summary import varies_with

# For each SNP, its modifiers with the p-value or the probability of varying.
Varying = dict[str, dict[str, float]]


def is_bayesian(results: Any) -> bool:
    return results._posterior is not None


def was_given(results: Any) -> bool:
    """Whether the user named the SNPs, so that nothing was selected."""
    if is_bayesian(results):
        return not results._posterior.prior.probabilities.any()
    return results.selection._settings is None


def varying_effects(results: Any, alpha: float) -> Varying:
    """By the summary's rule."""
    rule = probably_varies_with if is_bayesian(results) else partial(varies_with, alpha=alpha)
    modifiers = results._estimates.layout.modifiers
    return {name: rule(snp, modifiers) for name, snp in results.effects.iterrows()}


def headline(results: Any, varying: Varying) -> str:
    """The result in two sentences."""
    selected, total = results.selected, results._estimates.n_snps
    sets = len(results.credible_sets()) if is_bayesian(results) else 0
    if was_given(results):
        text = f"The model holds {counted(len(selected), 'SNP')} of {total:,}, named in advance."
    elif not selected and sets:
        return (
            f"No single SNP of {total:,} was selected, but there is a signal that SNPs in LD "
            f"share: the table shows the most probable SNP of {counted(sets, 'credible set')}."
        )
    elif not selected:
        return (
            f"None of the {counted(total, 'SNP')} was selected. That does not show that none has "
            "an effect: weak ones need larger studies."
        )
    else:
        verb = "was" if len(selected) == 1 else "were"
        text = f"{len(selected):,} of {counted(total, 'SNP')} {verb} selected."
        if not is_bayesian(results) and (forced := len(results.selection._forced)):
            text += f" That count includes {forced:,} forced into the model."
        if leads := [snp for snp in varying if snp not in selected]:
            text += f" The table also has {', '.join(leads)}, each the lead of a credible set."
    if not selected or not results._estimates.layout.modifiers:
        return text
    found = [f"{snp} (with {' and '.join(varying[snp])})" for snp in selected if varying[snp]]
    if not found:
        return f"{text} There is no clear evidence that an effect varies with a modifier."
    more = f" and {len(found) - 4} more" if len(found) > 4 else ""
    return f"{text} There is evidence that the effect varies for {', '.join(found[:4])}{more}."


def doubts(results: Any, notes: list[str]) -> list[str]:
    """What to know before quoting a number."""
    found: list[str] = [note for note in notes if isinstance(note, Doubt)]
    if not results.converged:
        found.insert(0, "The fit did not converge. Do not rely on these numbers.")
    return list(dict.fromkeys(found))


def effect_table(results: Any, varying: Varying, alpha: float) -> Grid:
    """A row for each SNP; under a logit or log link the effect is also given as a ratio."""
    bayesian, link = is_bayesian(results), results.family.link
    ratio = {links.Logit: "odds ratio", links.Log: "ratio"}.get(type(link))
    rows, z = [], normal_quantile(alpha)
    for name, snp in results.effects.iterrows():
        effect = snp["effect"]
        low, high = (
            (snp["lower"], snp["upper"])
            if bayesian
            else (effect - z * snp["se"], effect + z * snp["se"])
        )
        modifiers = [
            f"{m} (probability {value:.2f})" if bayesian else f"{m} (p{format_pvalue(value, '=')})"
            for m, value in varying[name].items()
        ]
        rows.append(
            [
                str(name),
                _position(snp),
                "-" if pd.isna(snp["counted"]) else str(snp["counted"]),
                "-" if pd.isna(snp["frequency"]) else f"{snp['frequency']:.3f}",
                f"{format_figures(effect)} ({format_figures(low)} to {format_figures(high)})",
                *([format_figures(np.exp(effect))] if ratio else []),
                f"{snp['pip']:.3f}" if bayesian else format_pvalue(snp["p_joint"]),
                "\n".join(modifiers) or "-",
            ]
        )
    headers = [
        "SNP", "position", "counted allele", "frequency",
        f"average effect ({percent(0.05 if bayesian else alpha)} interval)",
        *([ratio] if ratio else []),
        "inclusion probability" if bayesian else "p, any effect", "varies with",
    ]  # fmt: skip
    return Grid(rows, "lll" + "r" * (len(headers) - 4) + "l", headers)


def from_frame(frame: pd.DataFrame, title: str) -> Grid:
    """Numbers to three figures, on the right."""
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    aligns = "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    return Grid(rows, aligns, [str(name) for name in frame.columns], title)


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _position(snp: pd.Series) -> str:
    """PLINK writes 0 for what it does not know."""
    known = [str(snp[key]) for key in ("chrom", "pos") if pd.notna(snp[key])]
    return ":".join("?" if part == "0" else part for part in known) or "-"


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "-"
    return format_figures(value) if isinstance(value, float) else str(value)
