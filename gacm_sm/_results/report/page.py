"""One self-contained HTML file about a fit. It names nobody."""

import base64
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from gacm_sm._messages import Doubt, counted, warn
from gacm_sm._plots.images import DPI, as_png
from gacm_sm._portable.privacy import personal_terms
from gacm_sm._results.plotting import MOST_PLOTTED
from gacm_sm._results.rendering import Grid
from gacm_sm._results.report import findings
from gacm_sm._results.report.findings import from_frame, is_bayesian
from gacm_sm._results.report.methods import CITATION, methods_paragraph
from gacm_sm._results.summary import SLOPES_TITLE

# Each SNP takes three figures, about a second and 300 kB.
_MOST_PROXIES = 5


@dataclass(frozen=True)
class Image:
    source: str
    width: int
    caption: str


def report_html(results: Any, alpha: float, band: dict[str, Any]) -> bytes:
    """The whole file."""
    summary, estimates = results.summary(alpha), results._estimates
    band = results._band_defaults() | band
    varying = findings.varying_effects(results, alpha)
    with warnings.catch_warnings(record=True) as caught:
        # Doubts about the bands belong in the file that shows them.
        warnings.simplefilter("always")
        curves = _curves(results, varying, alpha, band)
    raised = {str(w.message): w.category for w in caught}
    for message, category in raised.items():
        warn(message, category)
    has_checks = results._fitted is not None and results._fitted.estimator is not None
    checks = results.diagnostics() if has_checks else None
    grids, notes = _without_people(results, summary)
    page = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(page, autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(
        outcome=estimates.layout.formula.outcome_name,
        formula=estimates.layout.formula.text,
        event=estimates.event,
        nobs=counted(results.nobs, "observation"),
        family=type(results.family).__name__,
        link=type(results.family.link).__name__.lower(),
        headline=findings.headline(results, varying),
        effects=findings.effect_table(results, varying, alpha),
        conditional=not is_bayesian(results) and not estimates.statistics["split"],
        doubts=findings.doubts(results, [*notes, *map(Doubt, raised)]),
        curves=curves,
        unplotted=max(len(varying) - MOST_PLOTTED, 0),
        selection=_selection(results),
        checks=_checks(results, checks),
        has_data=results._fitted is not None,
        quality=_quality(results),
        notes=notes,
        grids=grids,
        methods=methods_paragraph(results, alpha, band),
        citation=CITATION,
    ).encode()


def _image(caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> Image:
    png = as_png(functools.partial(draw, *arguments, **options))
    # The header of a PNG file has its width in pixels; a page has 96 of them to the inch.
    width = int.from_bytes(png[16:20]) * 96 // DPI
    return Image(f"data:image/png;base64,{base64.b64encode(png).decode()}", width, caption)


def _curves(
    results: Any, varying: findings.Varying, alpha: float, band: dict[str, Any]
) -> list[tuple[str, list[Image]]]:
    """The figures of each SNP, those that vary first, and of the main effects."""
    if not results._estimates.layout.environments:
        return []
    level, sections = findings.percent(alpha), []
    for snp in sorted(varying, key=lambda snp: not varying[snp])[:MOST_PLOTTED]:
        if is_bayesian(results) and not _has_draws(results, snp):
            continue
        caption = (
            f"The effect of one more counted allele, or unit, of {snp}, with a {level} band that "
            "holds for the whole curve. The other modifiers are averaged over the sample."
        )
        images = [_image(caption, results.plot_curves, [snp], alpha=alpha, **band)]
        if snp in results.selected:
            caption = f"The predicted outcome of each genotype, with pointwise {level} intervals."
            images.append(_image(caption, results.plot_predicted, snp, alpha=alpha))
            if results._fitted is not None:
                caption = "The observed outcome of each genotype, in bins and unadjusted."
                images.append(_image(caption, results.plot_observed, snp, alpha=alpha))
        sections.append((snp, images))
    caption = f"Centred, with {level} bands, for a person whose selected SNPs are all 0."
    main = _image(caption, results.plot_curves, None, alpha=alpha, **(band | {"total": False}))
    return [*sections, ("Main effects of the environments", [main])]


def _has_draws(results: Any, snp: str) -> bool:
    """The lead of a large credible set may be in too few draws to have a band."""
    try:
        results._posterior.holding([snp])
    except ValueError:
        return False
    return True


def _selection(results: Any) -> list[Image | Grid]:
    if findings.was_given(results):
        return []
    if is_bayesian(results):
        caption = "Each SNP's inclusion probability. Colours mark the 95% credible sets."
        return [_image(caption, results.plot_pip)]
    parts: list[Image | Grid] = []
    if len(results.selection._norms):
        caption = "Left: SNPs enter as the penalty falls. Right: every set that was considered."
        parts.append(_image(caption, results.plot_selection))
    if len(proxies := results.selection.proxies()):
        title = f"Proxies, which may stand for a selected SNP (up to {_MOST_PROXIES} each)"
        parts.append(from_frame(proxies.groupby("snp", sort=False).head(_MOST_PROXIES), title))
    return parts


def _checks(results: Any, checks: Any) -> list[Image | Grid]:
    """``checks.influential`` names people, so only its warning is shown."""
    parts: list[Image | Grid] = []
    if checks is not None:
        figures = {
            "events per parameter": [checks.events_per_parameter],
            "inflation of the other SNPs' tests": [checks.inflation],
        }
        parts.append(from_frame(pd.DataFrame(figures).dropna(axis=1), ""))
        if len(few := checks.carriers[checks.carriers.few]):
            parts.append(from_frame(few.drop(columns="few"), "Stretches with too few carriers"))
        if len(checks.association):
            table = checks.association["p"].unstack().add_prefix("p, ").reset_index()
            parts.append(from_frame(table, "Is the SNP itself associated with the modifier?"))
    if is_bayesian(results) and len(poor := results.convergence[results.convergence.poor]):
        table = poor[["r_hat", "ess", "mcse"]].head(20).round({"ess": 0}).astype({"ess": "Int64"})
        table = table.assign(r_hat=table["r_hat"].map("{:.3f}".format))
        title = "Poorly sampled" + f" (the first {len(table)} of {len(poor):,})" * (len(poor) > 20)
        parts.append(from_frame(table.rename_axis("quantity").reset_index(), title))
    if results._fitted is not None:
        caption = "If the model is right, residuals follow the line and show no trend."
        parts.append(_image(caption, results.plot_residuals))
    return parts


def _quality(results: Any) -> list[Grid]:
    """Counts only: the table of what was dropped has sample IDs."""
    if results._fitted is None:
        return []
    dropped = results._fitted.prepared.sample.genotypes.dropped
    counts = dropped.groupby(["kind", "reason"], sort=False).size().reset_index(name="left out")
    return [from_frame(counts, "Left out by quality control")] if len(counts) else []


def _without_people(results: Any, summary: Any) -> tuple[list[Any], list[str]]:
    """The summary's tables and notes, less those that would show one person's category."""
    fitted, layout = results._fitted, results._estimates.layout
    if fitted is None or not (terms := personal_terms(layout, fitted.prepared.sample)):
        return summary._grids, summary._notes
    columns = [name for learned in layout.terms for name in learned.names]
    private = [repr(name) for name in columns if any(term in name for term in terms)]
    notes = [note for note in summary._notes if not any(name in note for name in private)]
    notes.append("The covariates are not listed, since one of their terms is about one person.")
    hidden = ("Covariates", SLOPES_TITLE)
    return [grid for grid in summary._grids if grid.title not in hidden], notes
