"""Folds, subsamples and resamples that keep groups whole and a rare outcome in every part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gacm_sm import _tuning as tuning
from gacm_sm._glm.response import Response
from gacm_sm._messages import OptionError
from gacm_sm._typing import Bools, Floats, Ints


def clusters(response: Response) -> Ints | None:
    """The groups, if enough of them are in use to base errors on."""
    if response.groups is None:
        return None
    return response.groups if response.count(response.groups) >= tuning.ENOUGH_GROUPS else None


def complement(taken: Bools | Floats) -> Bools | Floats:
    """What a ``subsample`` leaves."""
    return taken == 0 if taken.dtype == bool else 1.0 - taken.astype(float)


def _units(response: Response, groups: Ints | None) -> tuple[Ints, Ints, Bools]:
    """Each row's unit; the units in use; and which of those have an outcome above its floor."""
    unit = np.arange(len(response.y)) if groups is None else groups
    present = response.frequency > 0
    used = np.unique(unit[present])
    above = np.bincount(unit, present & (response.y > response.y[present].min()))
    return unit, used, above[used] > 0


def rows_whole(response: Response) -> Response:
    """For a resample, whose repeats of a row are one person and must not be dealt apart."""
    if response.units is not None:
        return response
    return replace(response, relatives=np.arange(len(response.y)))


def _has_crowds(response: Response) -> bool:
    """Whether some row stands for several people, who may go to different parts."""
    return response.units is None and bool((response.frequency > 1).any())


def _strata(response: Response) -> list[Ints]:
    _, used, above = _units(response, None)
    return [rows for rows in (used[above], used[~above]) if len(rows)]


@dataclass(frozen=True)
class Folds:
    """Entries, each of a row, the ``fold`` that holds out a ``share`` of it, and the number of
    ``people`` whom that prediction stands for."""

    rows: Ints
    fold: Ints
    share: Floats
    people: Floats

    def __len__(self) -> int:
        return int(self.fold.max()) + 1

    def held_out(self, k: int, n: int) -> Floats:
        """The share of each of ``n`` rows that fold ``k`` takes."""
        return np.bincount(self.rows, self.share * (self.fold == k), n).astype(float)


def deal_folds(response: Response, folds: int | None, rng: np.random.Generator) -> Folds:
    """So many folds; with None, one for each person or unit."""
    frequency, crowds = response.frequency, _has_crowds(response)
    if not crowds:
        units = np.arange(len(frequency)) if response.units is None else response.units
        fold = assign_folds(response, folds or response.count(units), rng)
        rows = np.flatnonzero(fold >= 0)
        return Folds(rows, fold[rows], np.ones(len(rows)), frequency[rows])
    if folds is None:
        # The people of one row all have the same prediction.
        rows = np.flatnonzero(frequency)
        return Folds(rows, np.arange(len(rows)), 1 / frequency[rows], frequency[rows])
    if folds > response.n:
        raise OptionError(f"folds={folds} is more than the {response.n:,.0f} people. Use fewer.")
    counts, dealt = np.zeros((folds, len(frequency))), 0
    for rows in _strata(response):
        left = np.round(frequency[rows]).astype(np.int64)
        sizes = np.roll((left.sum() + np.arange(folds)[::-1]) // folds, dealt)
        dealt += left.sum()
        for k, size in enumerate(sizes):
            counts[k, rows] = taken = rng.multivariate_hypergeometric(left, size)
            left = left - taken
    fold, rows = np.nonzero(counts)
    return Folds(rows, fold, counts[fold, rows] / frequency[rows], counts[fold, rows])


def assign_folds(response: Response, folds: int, rng: np.random.Generator) -> Ints:
    """Deal the units out like cards, one stratum after the other; -1 for rows not in use."""
    unit, used, strata = _units(response, response.units)
    if folds > len(used):
        noun = "rows" if response.units is None else "groups"
        raise OptionError(f"folds={folds} is more than the {len(used):,} {noun}. Use fewer.")
    fold = np.full(unit.max() + 1, -1)
    fold[used[np.lexsort((rng.random(len(used)), strata))]] = np.arange(len(used)) % folds
    return fold[unit]


def subsample(response: Response, fraction: float, rng: np.random.Generator) -> Bools | Floats:
    """The same fraction of each stratum, and at least one unit of it, without replacement.

    It says which rows are taken; where rows stand for several people, what share of each.
    """
    if _has_crowds(response):
        shares = np.zeros(len(response.y))
        for rows in _strata(response):
            people = np.round(response.frequency[rows]).astype(np.int64)
            size = max(1, round(fraction * people.sum()))
            shares[rows] = rng.multivariate_hypergeometric(people, size) / people
        return shares
    unit, used, strata = _units(response, response.units)
    keep = np.zeros(unit.max() + 1, dtype=bool)
    for members in (used[strata], used[~strata]):
        if len(members):
            size = max(1, round(fraction * len(members)))
            keep[rng.choice(members, size, replace=False)] = True
    return keep[unit]


class Bootstrap:
    """Draws units with replacement. A row with a frequency weight stands for that many units."""

    def __init__(self, response: Response) -> None:
        groups = clusters(response)
        self._unit, used, strata = _units(response, groups)
        self.expected = np.zeros(self._unit.max() + 1)
        self.expected[used] = response.frequency[used] if groups is None else 1.0
        parts = [used[strata], used[~strata]]
        rare = 1 < min(self.expected[part].sum() for part in parts) < tuning.RARE_STRATUM
        self._strata = parts if rare else [used]

    def counts(self, rng: np.random.Generator) -> Floats:
        """How often each unit is drawn."""
        counts = np.zeros(len(self.expected))
        for members in self._strata:
            total = self.expected[members].sum()
            counts[members] = rng.multinomial(round(total), self.expected[members] / total)
        return counts

    def factors(self, counts: Floats) -> Floats:
        """What ``Response.reweighted`` takes for those counts."""
        return (counts / np.maximum(self.expected, 1.0))[..., self._unit]


def indicator(groups: Ints) -> sparse.csr_array:
    """Rows by groups."""
    return sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))


def by_size(groups: Ints, most_rows: int = 4096) -> Iterator[Ints]:
    """Groups of one size at a time, up to about ``most_rows`` in all: a row of members for each."""
    sizes = np.bincount(groups)[groups]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        members = alike[np.argsort(groups[alike], kind="stable")].reshape(-1, size)
        yield from np.array_split(members, min(len(members), -(-len(alike) // most_rows)))
