"""How a fit is scored against a simulation's truth."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import gacm_sm as gs

GRID = np.linspace(0, 1, 21)


def selection_scores(
    study: gs.datasets.Study, selected: Iterable[str], means: pd.Series
) -> dict[str, float]:
    """The paper's measures: correct, over- and incorrect fit, true and false positives, error."""
    true, found = set(study.truth.snps), set(selected)
    return {
        "C": found == true,
        "O": found > true,
        "I": not found >= true,
        "TP": len(found & true),
        "FP": len(found - true),
        "MR": np.mean((means - study.truth.mean) ** 2),
    }


def band_scores(study: gs.datasets.Study, res: Any, **options: Any) -> dict[str, float]:
    """For each true SNP's band in x1: whether it covers, its median and mean SD, its half-width."""
    bands, scores = res.scb(study.truth.snps, "x1", x=GRID, n_jobs=1, **options), {}
    for place, snp in enumerate(study.truth.snps):
        band = bands[bands.snp == snp]
        scores |= {
            f"covered {place}": covers(band, study.truth.curve(snp, "x1", GRID)),
            f"median {place}": band.se.median(),
            f"mean {place}": band.se.mean(),
            f"width {place}": (band.upper - band.lower).mean() / 2,
        }
    return scores


def covers(band: pd.DataFrame, truth: np.ndarray) -> bool:
    return bool(((band.lower <= truth) & (truth <= band.upper)).all())
