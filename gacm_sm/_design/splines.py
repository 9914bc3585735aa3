"""Spaces of curves in one environment: knots, ranges and raw columns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.interpolate import BSpline

from gacm_sm._typing import Floats

# A few values are far out when a gap of this many times the others' range cuts them off.
_FAR_GAP = 3.0
_FAR_SHARE = 0.01


class Space(Protocol):
    """Columns that span a space of curves."""

    def __call__(self, x: Floats) -> Floats: ...


@dataclass(frozen=True)
class SplineSpace:
    """B-splines, held flat beyond the boundary knots."""

    interior: Floats
    low: float
    high: float
    degree: int

    def __call__(self, x: Floats) -> Floats:
        ends = np.ones(self.degree + 1)
        knots = np.concatenate([self.low * ends, self.interior, self.high * ends])
        inside = np.clip(x, self.low, self.high)
        return BSpline(knots, np.eye(len(knots) - len(ends)), self.degree)(inside)


def default_knots(n: float, factor: float = 2.0, undersmooth: float = 0.0) -> int:
    """The paper's number of interior knots, floor(factor * n ** ((1 + undersmooth) / 9))."""
    return int(factor * n ** ((1 + undersmooth) / 9) + 1e-9)


def quantile_space(
    x: Floats, frequency: Floats, n_knots: int, degree: int, limits: tuple[float, float]
) -> SplineSpace:
    """Splines on quantile knots. Tied knots merge, and few distinct values lower the degree."""
    low, high = limits
    distinct = len(np.unique(np.clip(x, low, high)))
    if distinct <= 3:
        return SplineSpace(np.empty(0), low, high, 1)
    degree = min(degree, distinct - 1)
    n_knots = min(n_knots, distinct - degree - 1)
    knots = np.unique(quantiles(x, frequency, np.arange(1, n_knots + 1) / (n_knots + 1)))
    margin = 1e-9 * (high - low)
    knots = knots[(knots > low + margin) & (knots < high - margin)]
    return SplineSpace(knots[np.diff(knots, prepend=-np.inf) > margin], low, high, degree)


def bulk_range(x: Floats, frequency: Floats) -> tuple[float, float]:
    """The range of ``x`` without far outliers, which would stretch the end pieces of a spline."""
    values, which = np.unique(x, return_inverse=True)
    counts = np.bincount(which, frequency)
    few = max(1.0, _FAR_SHARE * counts.sum())
    first = int(np.searchsorted(np.cumsum(counts), few, side="right"))
    last = len(values) - 1 - int(np.searchsorted(np.cumsum(counts[::-1]), few, side="right"))
    if last - first < 3:
        return float(values[0]), float(values[-1])
    above, below = values[last:], values[first::-1]
    far_above = np.diff(above) > _FAR_GAP * (above[:-1] - values[first])
    far_below = -np.diff(below) > _FAR_GAP * (values[last] - below[:-1])
    return (
        float(below[np.argmax(np.append(far_below, True))]),
        float(above[np.argmax(np.append(far_above, True))]),
    )


def quantiles(x: Floats, frequency: Floats, levels: Floats) -> Floats:
    """What ``np.quantile`` gives when each row is repeated ``frequency`` times."""
    order = np.argsort(x)
    ends = np.cumsum(frequency[order])
    position = levels * (ends[-1] - 1)
    whole = np.floor(position)
    below, above = (
        x[order[np.minimum(np.searchsorted(ends, rank, side="right"), len(x) - 1)]]
        for rank in (whole, whole + 1)
    )
    return below + (position - whole) * (above - below)
