"""Pictures of a genome-wide scan."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gacm_sm._inference.scan import inflation
from gacm_sm._messages import check_choice
from gacm_sm._plots.canvas import BLUE, COLOURS, GREY, RED, canvas, folded
from gacm_sm._plots.genome import genome_axis, names_each
from gacm_sm._typing import Floats

_COLUMNS = ("p_joint", "p_main", "p_interaction", "p_nonlinear")
_LABELLED = 5


def plot_manhattan(
    scan: pd.DataFrame, column: str = "p_joint", *, level: float | None = None, ax: Any = None
) -> Any:
    """A scan's p-values along the genome, with the top SNP of each peak named.

    Parameters
    ----------
    scan : DataFrame
        From :meth:`GACM.scan`.
    column : {"p_joint", "p_main", "p_interaction", "p_nonlinear"}
    level : float, optional
        The p-value at which to draw a line; by default 0.05 over the number of SNPs tested.
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    _check_scan(scan)
    heights = _heights(scan, column)
    figure, ((panel,),) = canvas(ax, size=(8.0, 2.8))
    x, odd = genome_axis(panel, scan)
    for own, colour in ((~odd, BLUE), (odd, GREY)):
        panel.scatter(x[own], heights[own], s=7, c=colour, linewidths=0, rasterized=len(x) > 5000)
    line = -np.log10(0.05 / np.count_nonzero(~np.isnan(heights)) if level is None else level)
    panel.axhline(line, color=RED, linewidth=0.8, linestyle="--")
    named: list[int] = []
    most = 0 if names_each(scan) else _LABELLED
    for j in np.argsort(-heights)[: np.count_nonzero(heights > line)]:
        if len(named) < most and all(abs(x[j] - x[k]) > 0.1 * np.ptp(x) for k in named):
            named.append(j)
            label = folded(scan.index[j])
            panel.annotate(label, (x[j], heights[j]), (4, 0), textcoords="offset points", size=8)
    panel.set_ylabel(f"$-\\log_{{10}}$ {column}")
    panel.set_ylim(bottom=0)
    return figure


def plot_qq(scan: pd.DataFrame, column: Any = _COLUMNS, *, ax: Any = None) -> Any:
    """A scan's p-values against uniform ones, with the inflation factors in the legend.

    The grey region holds 95% of each point's values if the SNPs are independent and without effect.

    Parameters
    ----------
    scan : DataFrame
        From :meth:`GACM.scan`.
    column : str or list of str
        By default every test that the model allows.
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    _check_scan(scan)
    names = [column] if isinstance(column, str) else list(column)
    if column is _COLUMNS:
        names = [name for name in names if scan[name].notna().any()] or names
    heights = {name: _heights(scan, name) for name in names}
    figure, ((panel,),) = canvas(ax, size=(3.8, 3.6))
    for (name, values), colour in zip(heights.items(), COLOURS, strict=False):
        values = -np.sort(-values[~np.isnan(values)])
        # Thinned where the points lie on top of each other.
        ranks = np.unique(np.geomspace(1, len(values), 2000).astype(int))
        expected = -np.log10(ranks / (len(values) + 1))
        label = f"{name}, $\\lambda$ = {inflation(10**-values):.2f}"
        panel.scatter(expected, values[ranks - 1], s=8, color=colour, linewidths=0, label=label)
    limits = -np.log10(stats.beta.interval(0.95, ranks, len(values) + 1 - ranks))
    panel.fill_between(expected, *limits, color="0.9", linewidth=0, zorder=0)
    panel.plot(expected, expected, color=GREY, linewidth=0.8)
    panel.set(xlabel="expected $-\\log_{10}$ p", ylabel="observed $-\\log_{10}$ p")
    panel.legend(frameon=False, fontsize="small", loc="upper left")
    return figure


def _check_scan(scan: Any) -> None:
    if not isinstance(scan, pd.DataFrame):
        raise TypeError(f"Pass the table of model.scan(), not a {type(scan).__name__}.")


def _heights(scan: pd.DataFrame, column: str) -> Floats:
    check_choice("column", column, _COLUMNS)
    if scan[column].isna().all():
        raise ValueError(f"No SNP has a {column}: the model has no such effect. Plot p_main.")
    return -np.log10(np.maximum(scan[column].to_numpy(dtype=np.float64), 1e-300))
