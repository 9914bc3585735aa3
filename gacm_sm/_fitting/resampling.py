"""Folds and subsamples that keep a rare outcome in every part."""

import numpy as np

from gacm_sm._fitting.response import Response
from gacm_sm._typing import Bools, Ints


def _strata(response: Response) -> Bools:
    """Rows at the outcome's floor (controls, zero counts) against the rest."""
    return response.y > response.y.min()


def assign_folds(response: Response, folds: int, rng: np.random.Generator) -> Ints:
    """Deal the rows out like cards, one stratum after the other."""
    strata = _strata(response)
    if folds > len(strata):
        raise ValueError(f"folds={folds} is more than the {len(strata):,} rows. Use fewer.")
    order = np.lexsort((rng.random(len(strata)), strata))
    fold = np.empty(len(order), dtype=np.intp)
    fold[order] = np.arange(len(order)) % folds
    return fold


def subsample(response: Response, fraction: float, rng: np.random.Generator) -> Bools:
    """The same fraction of each stratum, and at least one row of it, without replacement."""
    strata = _strata(response)
    keep = np.zeros(len(strata), dtype=bool)
    for rows in (np.flatnonzero(strata), np.flatnonzero(~strata)):
        keep[rng.choice(rows, max(1, round(fraction * len(rows))), replace=False)] = True
    return keep
