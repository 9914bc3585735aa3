"""One self-contained HTML file about a fit. It names nobody."""

import base64
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from gacm_sm._analysis.diagnostics import diagnose
from gacm_sm._display.bayes_summary import summarize_posterior
from gacm_sm._display.plots.canvas import DPI, Figure, as_png
from gacm_sm._display.plots.curves import MOST_PLOTTED, band_defaults, plot_curves
from gacm_sm._display.plots.genome import plot_pip
from gacm_sm._display.plots.outcomes import plot_observed, plot_predicted
from gacm_sm._display.plots.residuals import plot_residuals
from gacm_sm._display.plots.selection import plot_selection
from gacm_sm._display.plots.variance import plot_variance
from gacm_sm._display.rendering import Grid, format_figures, format_pvalue
from gacm_sm._display.report.text import (
    CITATION,
    Varying,
    effect_table,
    from_frame,
    headline,
    methods_paragraph,
    percent,
    varying_effects,
)
from gacm_sm._display.summary import MOST_LISTED, summarize, variance_grids
from gacm_sm._messages import (
    Note,
    UnavailableError,
    caveat,
    check_band_options,
    counted,
    doubt,
    note,
)
from gacm_sm._portable.privacy import SNPS, TERMS, TYPES, withheld_terms
from gacm_sm._records.estimates import Estimates
from gacm_sm._records.fit import AnyRecord, BayesRecord

_MOST_PROXIES = _MOST_ASSOCIATED = 5
_CONSTANT_PLOTTED = 3


@dataclass(frozen=True)
class Image:
    source: str
    width: int
    caption: str


def report_html(
    record: AnyRecord, scb: Callable[..., pd.DataFrame], alpha: float, band: dict[str, Any]
) -> bytes:
    """The whole file. ``scb`` gives the bands, under the options ``band``."""
    estimates, band = record.estimates, band_defaults(record) | band
    check_band_options("report", band, scb)
    private = withheld_terms(record)
    grids, notes = _without_people(record, alpha, private)
    varying = varying_effects(record, alpha)
    raised: dict[str, type[Warning]] = {}

    def watched(*arguments: Any, **options: Any) -> pd.DataFrame:
        """Doubts about the bands belong in the file that shows them; those about fonts do not."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = scb(*arguments, **options)
        raised.update({str(w.message): w.category for w in caught})
        return table

    curves = _curves(record, wraps(scb)(watched), varying, alpha, band)
    doubts = [*notes, *(doubt("bands", text, category) for text, category in raised.items())]
    if not estimates.converged:
        doubts.insert(
            0, caveat("not converged", "The fit did not converge. Do not rely on these numbers.")
        )
    page = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(page, autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(
        outcome=estimates.layout.formula.outcome_name,
        formula="" if private else estimates.layout.formula.text,
        event=estimates.event,
        nobs=counted(estimates.statistics["nobs"], "observation"),
        groups=(groups := estimates.statistics.get("groups")) and counted(groups, "group"),
        family=estimates.likelihood.label,
        link=estimates.likelihood.link.label.lower(),
        headline=headline(record, varying),
        effects=effect_table(record, varying, alpha),
        conditional=not isinstance(record, BayesRecord) and not estimates.statistics["split"],
        doubts=list(dict.fromkeys(str(told) for told in doubts if told.doubt)),
        curves=curves,
        unplotted=len(varying) - len(_plotted(varying)),
        most_rows=MOST_LISTED,
        amplified=estimates.background is not None and estimates.background.gain is not None,
        variance=_variance(estimates),
        selection=_selection(record),
        checks=_checks(record),
        has_data=record.fitted is not None,
        quality=_quality(record),
        notes=[*map(str, notes)],
        grids=grids,
        methods=methods_paragraph(record, alpha, band, bool(private)),
        citation=CITATION,
    ).encode()


def embedded(caption: str, draw: Callable[..., Figure], *arguments: object) -> Image:
    png = as_png(lambda: draw(*arguments))
    # The header of a PNG file has its width in pixels; a page has 96 of them to the inch.
    width = int.from_bytes(png[16:20]) * 96 // DPI
    return Image(f"data:image/png;base64,{base64.b64encode(png).decode()}", width, caption)


def _curves(
    record: AnyRecord,
    scb: Callable[..., pd.DataFrame],
    varying: Varying,
    alpha: float,
    band: dict[str, Any],
) -> list[tuple[str, list[Image]]]:
    """The figures of each SNP, those that vary first, and of the main effects."""
    if not record.estimates.layout.environments:
        return []
    level, sections, band = percent(alpha), [], {"alpha": alpha} | band
    total = band.pop("total", True)
    for snp in _plotted(varying):
        try:
            if isinstance(record, BayesRecord):
                record.posterior.holding([snp])
        except UnavailableError:
            # The lead of a large credible set may be in too few draws to have a band.
            continue
        caption = (
            f"The effect of one more counted allele, or unit, of {snp}, with a {level} band that "
            "holds for the whole curve."
        )
        if len(record.estimates.layout.modifiers) > 1:
            caption += " The other modifiers are averaged over the sample."
        images = [embedded(caption, plot_curves, record, scb, [snp], None, total, None, band)]
        if snp in record.estimates.selected:
            caption = f"The predicted outcome of each genotype, with pointwise {level} intervals."
            images.append(embedded(caption, plot_predicted, record, snp, None, alpha, None))
            if record.fitted is not None:
                caption = "The observed outcome of each genotype, in bins and unadjusted."
                images.append(embedded(caption, plot_observed, record, snp, None, 4, alpha, None))
        sections.append((snp, images))
    caption = f"Centred, with {level} bands, for a person whose selected SNPs are all 0."
    main = embedded(caption, plot_curves, record, scb, None, None, False, None, band)
    return [*sections, ("Main effects of the environments", [main])]


def _plotted(varying: Varying) -> list[str]:
    """Of many SNPs, a few constant ones are enough to show what those look like."""
    ordered = sorted(varying, key=lambda snp: not varying[snp])
    if len(ordered) <= MOST_PLOTTED:
        return ordered
    return ordered[: min(sum(map(bool, varying.values())) + _CONSTANT_PLOTTED, MOST_PLOTTED)]


def _selection(record: AnyRecord) -> list[Image | Grid]:
    if not record.selects:
        return []
    if isinstance(record, BayesRecord):
        caption = "Each SNP's inclusion probability. Colours mark the 95% credible sets."
        return [embedded(caption, plot_pip, record, None)]
    left = (
        "SNPs enter as the penalty falls"
        if len(record.selection.norms)
        else "the average effect of each selected SNP"
    )
    caption = f"Left: {left}. Right: the sets that were considered."
    parts: list[Image | Grid] = [embedded(caption, plot_selection, record, None)]
    if len(proxies := record.selection.closest()):
        title = f"Proxies, which may stand for a selected SNP (up to {_MOST_PROXIES} each)"
        parts.append(from_frame(proxies.groupby("snp", sort=False).head(_MOST_PROXIES), title))
    return parts


def _variance(estimates: Estimates) -> list[Image | Grid]:
    if estimates.variance is None or not (grids := variance_grids(estimates)):
        return []
    parts: list[Image | Grid] = [*grids]
    if estimates.variance.curves:
        caption = "The variance that the selected SNPs leave, by its parts, along each environment."
        parts.append(embedded(caption, plot_variance, estimates, None, None))
    if estimates.background is not None and len(table := estimates.background.amplification):
        rows = [
            [str(name), format_figures(spread), format_pvalue(p)]
            for name, spread, p in table.itertuples()
        ]
        title = "Amplification: does a modifier scale all genetic effects by a common factor?"
        parts.append(Grid(rows, "lrr", ["modifier", "SD of the factor", "p"], title))
    return parts


def _checks(record: AnyRecord) -> list[Image | Grid]:
    """``checks.influential`` names people, so only its warning is shown."""
    parts: list[Image | Grid] = []
    if record.repeatable:
        checks = diagnose(record)
        unit = "events" if record.estimates.likelihood.has_trials else "observations"
        figures = {
            f"{unit} per parameter": [checks.events_per_parameter],
            "inflation of the other SNPs' tests": [checks.inflation],
        }
        parts.append(from_frame(pd.DataFrame(figures).dropna(axis=1), ""))
        if len(few := checks.carriers[checks.carriers.few]):
            parts.append(from_frame(few.drop(columns="few"), "Intervals with too few carriers"))
        if len(checks.association):
            table = checks.association["p"].unstack().add_prefix("p, ")
            table = table.iloc[table.min(axis=1).argsort(kind="stable")].reset_index()
            title = "Is the SNP itself associated with the modifier?"
            if len(table) > MOST_PLOTTED:
                title += f" The {_MOST_ASSOCIATED} smallest p-values of {len(table):,} SNPs"
                table = table.head(_MOST_ASSOCIATED)
            parts.append(from_frame(table, title))
    if isinstance(record, BayesRecord) and len(poor := record.convergence[record.convergence.poor]):
        table = poor[["r_hat", "ess", "mcse"]].head(20).round({"ess": 0}).astype({"ess": "Int64"})
        table = table.assign(r_hat=table["r_hat"].map("{:.3f}".format))
        title = "Poorly sampled" + f" (the first {len(table)} of {len(poor):,})" * (len(poor) > 20)
        parts.append(from_frame(table.rename_axis("quantity").reset_index(), title))
    if record.fitted is not None:
        caption = "If the model is right, residuals follow the line and show no trend."
        parts.append(embedded(caption, plot_residuals, record, None))
    return parts


def _quality(record: AnyRecord) -> list[Grid]:
    """Counts only: the table of what was dropped has sample IDs."""
    if record.fitted is None:
        return []
    dropped = record.fitted.data.sample.genotypes.dropped
    counts = dropped.groupby(["kind", "reason"], sort=False).size().reset_index(name="left out")
    return [from_frame(counts, "Left out by quality control")] if len(counts) else []


def _without_people(
    record: AnyRecord, alpha: float, terms: list[str]
) -> tuple[list[Grid], list[Note]]:
    """The summary's tables and notes, less those that would show one person's category."""
    grids, notes = (
        summarize_posterior(record, alpha)
        if isinstance(record, BayesRecord)
        else summarize(record, alpha)
    )
    notes = [told for told in notes if told.kind not in (TERMS, SNPS, TYPES)]
    if not terms:
        return grids, notes
    # A column's name has its level after each factor.
    factors = [part for term in terms for part in term.split(":")]
    columns = [name for learned in record.estimates.layout.terms for name in learned.names]
    private = {name for name in columns if any(factor in name for factor in factors)}
    # Notes that came with the table are plain text, and may name any column.
    notes = [told for told in notes if told.kind != "table" and not told.mentions(private)]
    message = "The formula and covariates are not shown, since a term is about one person."
    return [grid for grid in grids if not grid.of_terms], [*notes, note("private", message)]
