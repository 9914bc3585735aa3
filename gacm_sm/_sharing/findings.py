"""What the report says first, and its tables."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import links

from gacm_sm._messages import counted
from gacm_sm._sharing.table import Table

# The summary's notes that put a finding in doubt, which the report repeats at its top.
_DOUBTS = re.compile(
    r"Separation|Only |Selection stopped|Far more|Oracle|The chains|.*(did not converge|too small)"
)


def is_bayesian(results: Any) -> bool:
    return hasattr(results, "_posterior")


def outcome_name(results: Any) -> str:
    """``rank_normal`` keeps the formula, and says only in a note that the outcome is another."""
    estimates = results._estimates
    return estimates.layout.formula.outcome_name


def was_given(results: Any) -> bool:
    """Whether the user named the SNPs, so that nothing was selected."""
    if is_bayesian(results):
        return not results._posterior.prior.probabilities.any()
    return results.selection._settings is None


def varies_with(results: Any, alpha: float) -> dict[str, list[str]]:
    """The modifiers of each selected SNP's effect, by the summary's rule."""
    effects, modifiers = results.effects, results._estimates.layout.modifiers

    def varies(snp: str, name: str) -> bool:
        if is_bayesian(results):
            return bool(effects.at[snp, f"prob_varying[{name}]"] > 0.5)
        return bool(effects.at[snp, f"p_varying[{name}]"] < alpha / len(modifiers))

    return {snp: [name for name in modifiers if varies(snp, name)] for snp in effects.index}


def headline(results: Any, varying: dict[str, list[str]]) -> str:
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


def doubts(results: Any, notes: list[str], checks: list[str]) -> list[str]:
    """What to know before quoting a number."""
    found = [note for note in notes if _DOUBTS.match(note)] + checks
    if not results.converged:
        found.insert(0, "The fit did not converge. Do not rely on these numbers.")
    return list(dict.fromkeys(found))


def effect_table(results: Any, varying: dict[str, list[str]], alpha: float) -> Table:
    """A row for each SNP; under a logit or log link the effect is also given as a ratio."""
    bayesian, link = is_bayesian(results), results.family.link
    ratio = {links.Logit: "odds ratio", links.Log: "ratio"}.get(type(link))
    rows, z = [], stats.norm.isf(alpha / 2)
    for name, snp in results.effects.iterrows():
        effect = snp["effect"]
        low, high = (
            (snp["lower"], snp["upper"])
            if bayesian
            else (effect - z * snp["se"], effect + z * snp["se"])
        )
        modifiers = [
            f"{m} (probability {snp[f'prob_varying[{m}]']:.2f})"
            if bayesian
            else f"{m} (p {_p(snp[f'p_varying[{m}]'], '= ')})"
            for m in varying[name]
        ]
        rows.append(
            [
                str(name),
                _position(snp),
                "-" if pd.isna(snp["counted"]) else str(snp["counted"]),
                "-" if pd.isna(snp["frequency"]) else f"{snp['frequency']:.3f}",
                f"{_figures(effect)} ({_figures(low)} to {_figures(high)})",
                *([_figures(np.exp(effect))] if ratio else []),
                f"{snp['pip']:.3f}" if bayesian else _p(snp["p_any_effect"]),
                "\n".join(modifiers) or "-",
            ]
        )
    headers = [
        "SNP", "position", "counted allele", "frequency",
        f"average effect ({percent(0.05 if bayesian else alpha)} interval)",
        *([ratio] if ratio else []),
        "inclusion probability" if bayesian else "p, any effect", "varies with",
    ]  # fmt: skip
    return Table(rows, "lll" + "r" * (len(headers) - 4) + "l", headers)


def from_frame(frame: pd.DataFrame, title: str) -> Table:
    """Numbers to three figures, on the right."""
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    aligns = "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    return Table(rows, aligns, [str(name) for name in frame.columns], title)


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _position(snp: pd.Series) -> str:
    """PLINK writes 0 for what it does not know."""
    known = [str(snp[key]) for key in ("chrom", "pos") if pd.notna(snp[key])]
    return ":".join("?" if part == "0" else part for part in known) or "-"


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "-"
    return _figures(value) if isinstance(value, float) else str(value)


def _figures(value: float) -> str:
    return f"{value:#.3g}".rstrip(".")


def _p(value: float, equals: str = "") -> str:
    return (
        "< 1e-300" if value < 1e-300 else equals + format(value, ".3f" if value >= 0.001 else ".1e")
    )
