"""Inclusion probabilities along the genome."""

from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._plots.canvas import COLOURS, canvas
from gacm_sm._typing import Floats

_GREYS = ("0.35", "0.65")
_MOST_NAMED = 30


def plot_inclusion(snps: pd.DataFrame, sets: list[list[str]], ax: Any = None) -> Any:
    """``snps`` has ``chrom``, ``pos`` and ``pip``. Each set's first SNP is named."""
    figure, axes = canvas(ax, size=(8.4, 2.9))
    ax = axes[0, 0]
    x, shades = _place(snps, ax)
    ax.scatter(x, snps["pip"], s=9, c=np.take(_GREYS, shades), linewidths=0, rasterized=True)
    for k, members in enumerate(sets):
        own = snps.index.get_indexer(members)
        pips, colour = snps["pip"].to_numpy()[own], COLOURS[k % len(COLOURS)]
        ax.scatter(x[own], pips, s=30, color=colour, edgecolors="white", linewidths=0.5, zorder=3)
        if k < _MOST_NAMED and not _is_few(snps):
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


def _is_few(snps: pd.DataFrame) -> bool:
    """Whether each SNP is named on the axis."""
    return len(snps) <= _MOST_NAMED and not _is_mapped(snps)


def _is_mapped(snps: pd.DataFrame) -> bool:
    return bool(snps[["chrom", "pos"]].notna().all(axis=None)) and snps["pos"].nunique() > 1


def _place(snps: pd.DataFrame, ax: Any) -> tuple[Floats, np.ndarray]:
    """Each SNP's place on the axis, which this labels, and its shade."""
    if not _is_mapped(snps):
        x = np.arange(len(snps), dtype=np.float64)
        if _is_few(snps):
            ax.set_xticks(x, snps.index, rotation=45, ha="right", parse_math=False)
        else:
            ax.set_xlabel("SNP, in the order given")
        return x, np.zeros(len(x), dtype=np.intp)
    codes, chromosomes = pd.factorize(snps["chrom"])
    x = snps["pos"].to_numpy(dtype=np.float64) / 1e6
    if len(chromosomes) == 1:
        ax.set_xlabel(f"position on chromosome {chromosomes[0]} (Mb)", parse_math=False)
        return x, codes
    ends = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy()
    lengths = ends[:, 1] - ends[:, 0]
    starts = np.cumsum(np.append(0.0, lengths[:-1] + 0.01 * max(lengths.sum(), 1e-6)))
    ax.set_xticks(starts + lengths / 2, list(map(str, chromosomes)), parse_math=False)
    ax.set_xlabel("chromosome")
    return x + (starts - ends[:, 0])[codes], codes % 2
