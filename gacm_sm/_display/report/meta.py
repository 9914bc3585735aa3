"""The summary and the report of a meta-analysis."""

from collections.abc import Callable
from functools import partial
from importlib import resources

import jinja2
import numpy as np
import pandas as pd

from gacm_sm._display.plots.canvas import Figure
from gacm_sm._display.plots.genome import plot_manhattan, plot_qq
from gacm_sm._display.rendering import Grid, format_figures, format_pvalue
from gacm_sm._display.report.page import embedded
from gacm_sm._messages import Note, counted, note
from gacm_sm._records.meta import MetaRecord

_SHOWN, _PLOTTED, _APART = 10, 6, 500_000
_TESTS = ["joint", "main", "interaction", "nonlinear", "heterogeneity"]


def leading(table: pd.DataFrame, most: int = _SHOWN) -> list[str]:
    """The SNPs of the lowest ``p_joint``, only the first of those that lie close together."""
    left, found = table[["chrom", "pos", "log10p_joint"]].dropna(subset="log10p_joint"), list[str]()
    left = left.nsmallest(10_000 * most, "log10p_joint")
    while len(left) and len(found) < most:
        found.append(left.index[0])
        chrom, pos = left["chrom"].iloc[0], left["pos"].iloc[0]
        left = left.iloc[1:]
        if pd.notna(chrom) and pd.notna(pos) and pos > 0:
            left = left[
                ~((left["chrom"] == chrom) & ((left["pos"] - pos).abs() < _APART)).fillna(False)
            ]
    return found


def significant(table: pd.DataFrame, most: int = _PLOTTED) -> list[str]:
    """The leading SNPs that pass Bonferroni's threshold; the first alone if none does."""
    names = leading(table, most)
    return [name for name in names if table.at[name, "p_joint"] < 0.05 / len(table)] or names[:1]


def summarize_meta(record: MetaRecord) -> tuple[list[Grid], list[Note]]:
    table, header, about = record.table, record.header, record.about
    level, factors = 0.05 / len(table), table.attrs["inflation"]
    tests = [name for name in _TESTS if table[f"p_{name}"].notna().any()]
    modifiers = [f"{e.expression} ({e.range[0]:g} to {e.range[1]:g})" for e in header.environments]
    facts = {
        "Outcome": header.outcome,
        "Family, link": f"{header.family}, {header.link}",
        "Modifiers": ", ".join([*modifiers, *header.linear]) or "none",
        "Cohorts": f"{len(about):,}",
        "SNPs": f"{len(table):,}",
        f"With p_joint below {level:.2g} (Bonferroni)": f"{(table['p_joint'] < level).sum():,}",
    }
    own = [name for name in tests if f"inflation_{name}" in about]
    counts = [name for name in ("n", "n_cases", "used") if name in about]
    cohorts = [
        [
            str(name),
            *(f"{row[c]:,.0f}" for c in counts),
            *(_factor(row[f"inflation_{t}"]) for t in own),
        ]
        for name, row in about.iterrows()
    ]
    totals = [*(f"{about[c].sum():,}" for c in counts[:-1]), f"{len(table):,}"]
    cohorts.append(["pooled", *totals, *(_factor(factors[f"p_{name}"]) for name in own)])
    labels = ["cohort", *(["people", "cases"][: len(counts) - 1]), "SNPs", *own]
    leaders = [
        [str(name), str(row["n_cohorts"]), format_figures(row["effect"]), format_figures(row["se"]),
         *(format_pvalue(row[f"p_{test}"]) for test in tests)]
        for name, row in table.loc[leading(table)].iterrows()
    ]  # fmt: skip
    grids = [
        Grid([[f"{name}:", text] for name, text in facts.items()], "lr", title="Meta-analysis"),
        Grid(
            cohorts,
            "l" + "r" * (len(labels) - 1),
            labels,
            "Cohorts, and the inflation of their tests",
        ),
        Grid(
            leaders,
            "l" + "r" * (3 + len(tests)),
            ["SNP", "cohorts", header.effect, "se", *tests],
            "The leading SNPs, and their p-values",
        ),
    ]
    message = (
        "Effects are those of one counted allele, averaged with fixed weights. Of SNPs within "
        "{span} kb of each other, the leading one is listed."
    )
    return grids, [*record.notes, note("pooled", message, span=_APART // 1000)]


def _factor(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2f}"


def report_meta(record: MetaRecord, plot_curves: Callable[[str], Figure]) -> bytes:
    """One self-contained HTML file."""
    table, about, (grids, notes) = record.table, record.about, summarize_meta(record)
    genome = [
        embedded(
            f"The pooled p_{name} along the genome.", partial(plot_manhattan, table, f"p_{name}")
        )
        for name in ("joint", "interaction")
        if table[f"p_{name}"].notna().any()
    ]
    genome.append(embedded("The pooled p-values against uniform ones.", plot_qq, table))
    caption = (
        "The effect of one counted allele of {}: pooled, with a 95% band that holds for the whole "
        "curve, and in each cohort over its own range."
    )
    snps = significant(table) if record.header.environments else []
    done = about.loc[:, "variants":"shared"]
    rows = [[str(name), *(f"{count:,}" for count in row)] for name, row in done.iterrows()]
    page = resources.files(__package__).joinpath("meta.html").read_text(encoding="utf-8")
    return jinja2.Template(page, autoescape=True, undefined=jinja2.StrictUndefined).render(
        outcome=record.header.outcome,
        size=f"{counted(len(about), 'cohort')}, {about['n'].sum():,} people",
        doubts=[str(told) for told in notes if told.doubt],
        sections={
            "Findings": grids,
            "The genome": genome,
            "Curves": [embedded(caption.format(snp), plot_curves, snp) for snp in snps],
            "Matching": [Grid(rows, "l" + "r" * done.shape[1], ["cohort", *done])],
        },
        notes=[*map(str, notes)],
    ).encode()  # fmt: skip
