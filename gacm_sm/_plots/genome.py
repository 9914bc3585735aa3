"""An axis along the genome."""

from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._plots.canvas import folded, plain
from gacm_sm._typing import Bools, Floats

_MOST_NAMED = 30


def names_each(snps: pd.DataFrame) -> bool:
    """Whether the axis has each SNP's name, as it does for a few without positions."""
    return len(snps) <= _MOST_NAMED and not _is_mapped(snps)


def genome_axis(panel: Any, snps: pd.DataFrame) -> tuple[Floats, Bools]:
    """Label the axis. Each SNP's place on it, and whether it is on every other chromosome."""
    if not _is_mapped(snps):
        x = np.arange(len(snps), dtype=np.float64)
        if names_each(snps):
            panel.set_xticks(x, [*map(folded, snps.index)], rotation=45, ha="right")
        else:
            panel.set_xlabel("SNP, in the order given")
        return x, np.zeros(len(x), dtype=bool)
    x = snps["pos"].to_numpy(dtype=np.float64) / 1e6
    # Position 0 means unknown. Such SNPs stand apart, or they would look like a locus.
    unplaced = x <= 0
    codes, names = pd.factorize(snps["chrom"].fillna("?").astype(str).mask(unplaced, "?"))
    if unplaced.any():
        order = np.argsort(names == "?", kind="stable")
        codes, names = np.argsort(order)[codes], names[order]
        x[unplaced] = np.linspace(0, 0.02 * np.ptp(x[~unplaced]), unplaced.sum())
    if len(names) == 1:
        panel.set_xlabel(f"position on chromosome {plain(names[0])} (Mb)")
    else:
        low, high = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy().T
        lengths = high - low
        starts = np.cumsum(np.append(0.0, lengths[:-1] + 0.005 * max(lengths.sum(), 1e-6)))
        x = x + (starts - low)[codes]
        panel.set_xticks(starts + lengths / 2, [*map(plain, names)], size=8)
        panel.set_xlabel("chromosome")
    return x, codes % 2 == 1


def _is_mapped(snps: pd.DataFrame) -> bool:
    positions = snps["pos"]
    return bool(positions.notna().all()) and positions[positions > 0].nunique() > 1
