"""Inclusion probabilities along the genome."""

from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._plots.canvas import COLOURS, canvas
from gacm_sm._plots.genome import genome_axis, names_each
from gacm_sm._typing import Floats

_GREYS = ("0.35", "0.65")
_MOST_NAMED = 30


def plot_inclusion(snps: pd.DataFrame, sets: list[list[str]], ax: Any = None) -> Any:
    """``snps`` has ``chrom``, ``pos`` and ``pip``. Each set's first SNP is named."""
    figure, axes = canvas(ax, size=(8.4, 2.9))
    ax = axes[0, 0]
    x, odd = genome_axis(ax, snps)
    ax.scatter(x, snps["pip"], s=9, c=np.where(odd, *_GREYS[::-1]), linewidths=0, rasterized=True)
    for k, members in enumerate(sets):
        own = snps.index.get_indexer(members)
        pips, colour = snps["pip"].to_numpy()[own], COLOURS[k % len(COLOURS)]
        ax.scatter(x[own], pips, s=30, color=colour, edgecolors="white", linewidths=0.5, zorder=3)
        if k < _MOST_NAMED and not names_each(snps):
            ax.annotate(
                members[0] + (f" +{len(members) - 1}" if len(members) > 1 else ""),
                (x[own[0]], pips.max()),
                xytext=(0, 5 + 9 * (np.count_nonzero(x[own[0]] > _leads(snps, sets, x)) % 2)),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                color=colour,
                parse_math=False,
            )
    ax.axhline(0.5, color="0.8", linewidth=0.8, linestyle="--", zorder=0)
    ax.set(ylim=(-0.03, 1.15), yticks=np.linspace(0, 1, 5), ylabel="inclusion probability")
    return figure


def _leads(snps: pd.DataFrame, sets: list[list[str]], x: Floats) -> Floats:
    return x[snps.index.get_indexer([members[0] for members in sets])]
