"""The course of a selection."""

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._display.plots.canvas import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Axes,
    Figure,
    Panels,
    canvas,
    folded,
)
from gacm_sm._display.summary import effects_table
from gacm_sm._messages import UnavailableError
from gacm_sm._records.estimates import Estimates
from gacm_sm._records.fit import TwoStepRecord
from gacm_sm._selection.choices import CRITERIA

_STAGES = {
    "group": ("group lasso", BLUE),
    "adaptive": ("adaptive", ORANGE),
    "constants": ("constant effects", BLUE),
}


def plot_selection(record: TwoStepRecord, ax: Panels) -> Figure:
    """Each SNP's size, along any group lasso, and the criterion of every set considered."""
    own, selected = record.selection, record.estimates.selected
    if own.options is None:
        raise UnavailableError("selected= skipped selection, so there is no path to plot.")
    path, norms, criterion = own.path, own.norms, own.options.criterion
    figure, ((left, right),) = canvas(ax, 1, 2, (4.2, 3.1))
    if len(norms):
        _draw_path(left, norms, selected)
    else:
        _draw_effects(left, record.estimates)

    scored = path[path.converged].dropna(subset=criterion)
    for stage, steps in scored.groupby("stage", sort=False):
        label, colour = _STAGES.get(stage, (stage, GREEN))
        dash = "-" if stage in _STAGES else "none"
        right.plot(steps.n_selected, steps[criterion], "o", ms=3.5, ls=dash, c=colour, label=label)
    chosen = path[path.chosen]
    right.plot(chosen.n_selected, chosen[criterion], "o", ms=10, mfc="none", c=RED, label="chosen")
    right.set(xlabel="SNPs in the set", ylabel=CRITERIA[criterion].label)
    right.xaxis.get_major_locator().set_params(integer=True)
    right.legend(frameon=False, fontsize="small")
    return figure


def _draw_path(left: Axes, norms: pd.DataFrame, selected: list[str]) -> None:
    others = norms.loc[:, ~norms.columns.isin(selected)]
    named = left.plot(norms.index, others, color="0.8", linewidth=0.8)[:1] if others.size else []
    for line in named:
        line.set_label("not selected")
    shown = norms.loc[:, norms.columns.isin(selected)]
    for place, snp in enumerate(shown.iloc[-1].sort_values(ascending=False).index):
        label = folded(snp) if place < len(COLOURS) else None
        lines = left.plot(norms.index, shown[snp], color=COLOURS[place % len(COLOURS)], label=label)
        named += lines if label else []
    left.set(xscale="log", xlabel="penalty of the group lasso", ylabel="size of the SNP's effect")
    left.set_xticks(ticks := np.geomspace(norms.index.min(), norms.index.max(), 4))
    left.set_xticklabels([f"{tick:.2g}" for tick in ticks])
    left.minorticks_off()
    left.invert_xaxis()
    if named:
        # A legend skips labels that start with an underscore, so its texts are set afterwards.
        legend = left.legend(named, ["-"] * len(named), frameon=False, fontsize="small")
        for text, line in zip(legend.get_texts(), named, strict=True):
            text.set_text(line.get_label())


def _draw_effects(panel: Axes, estimates: Estimates) -> None:
    """Where no lasso was run: the selected SNPs in the genotypes' order."""
    table = effects_table(estimates).assign(place=estimates.variants["column"] + 1)
    varies = table["q_interaction"] <= tuning.VARYING_RATE
    panel.axhline(0, color=GREY, linewidth=0.7, linestyle=":")
    for part, label, colour, size in (
        (table[~varies], "selected", BLUE, 3),
        (table[varies], "and found to vary", RED, 6),
    ):
        if len(part):
            panel.plot(part["place"], part["effect"], "o", ms=size, color=colour, label=label)
    panel.set(
        xlabel="SNPs, in the order of the genotypes",
        ylabel="average effect",
        xlim=(0, estimates.n_snps + 1),
    )
    if len(table):
        panel.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1)
        )
