"""Curves against an environment: effects with bands, and outcomes by genotype."""

from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._plots.canvas import BLUE, COLOURS, GREY, canvas, folded, plain
from gacm_sm._typing import Floats

_RUG_TICKS = 400


def draw_curves(
    bands: list[list[pd.DataFrame]], rugs: list[Floats | None], unit: str, ax: Any
) -> Any:
    """A row of panels for each SNP, a column for each environment."""
    figure, axes = canvas(ax, len(bands), len(rugs), (3.0, 2.1), sharex="col", sharey="row")
    for row, panels in zip(bands, axes, strict=True):
        for band, rug, panel in zip(row, rugs, panels, strict=True):
            panel.axhline(0, color=GREY, linewidth=0.7, linestyle=":")
            panel.fill_between(band.x, band.lower, band.upper, color=BLUE, alpha=0.2, linewidth=0)
            panel.plot(band.x, band.estimate, color=BLUE)
            if rug is not None:
                _draw_rug(panel, rug[(rug >= band.x.min()) & (rug <= band.x.max())])
        if ax is None:
            _favour_the_bulk(panels[0], row, rugs)
        snp = row[0].snp.iloc[0]
        panels[0].set_ylabel(f"{'main effect' if pd.isna(snp) else folded(snp)}\n{unit}")
    for band, panel in zip(bands[-1], axes[-1], strict=True):
        panel.set_xlabel(plain(band.env.iloc[0]))
    figure.align_ylabels()
    return figure


def draw_by_genotype(
    tables: dict[str, pd.DataFrame], snp: str, outcome: str, observed: bool, ax: Any
) -> Any:
    """A panel for each environment, from tables of ``genotype, x, mean, lower, upper``."""
    figure, axes = canvas(ax, 1, len(tables), (3.4, 2.8), sharey=True)
    for (env, table), panel in zip(tables.items(), axes[0], strict=True):
        levels = table.groupby("genotype", observed=False)
        for (label, part), colour, line in zip(levels, COLOURS, ("-", "--", "-."), strict=False):
            style = {"color": colour, "linestyle": line, "label": folded(label)}
            if observed:
                limits = [part["mean"] - part.lower, part.upper - part["mean"]]
                panel.errorbar(part.x, part["mean"], limits, marker="o", markersize=4, **style)
            else:
                panel.fill_between(part.x, part.lower, part.upper, color=colour, alpha=0.15, lw=0)
                panel.plot(part.x, part["mean"], **style)
        panel.set_xlabel(plain(env))
    axes[0, 0].set_ylabel(f"{'observed' if observed else 'predicted'} mean of {plain(outcome)}")
    axes[0, -1].legend(
        title=folded(snp),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    return figure


def _favour_the_bulk(panel: Any, bands: list[pd.DataFrame], rugs: list[Floats | None]) -> None:
    """Let bands that flare where almost nobody is run off the panel, or they flatten the curves."""
    shown = [np.zeros(1)]
    for band, rug in zip(bands, rugs, strict=True):
        inside = band.x.between(*np.quantile(band.x if rug is None else rug, [0.02, 0.98]))
        shown += [band.estimate, band.lower[inside], band.upper[inside]]
    values = np.concatenate(shown)
    span, (low, high) = np.ptp(values), panel.get_ylim()
    if 0 < 1.5 * span < high - low:
        panel.set_ylim(max(low, values.min() - 0.1 * span), min(high, values.max() + 0.1 * span))


def _draw_rug(panel: Any, values: Floats) -> None:
    if len(values) > _RUG_TICKS:
        values = np.quantile(values, np.linspace(0, 1, _RUG_TICKS), method="nearest")
    panel.plot(
        values, np.full(len(values), 0.02), "|", color=GREY, alpha=0.3, markersize=5,
        transform=panel.get_xaxis_transform(),
    )  # fmt: skip
