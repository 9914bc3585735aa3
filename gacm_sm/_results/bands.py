"""From a request for bands to their table, whatever gives the errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._messages import check_alpha
from gacm_sm._results.estimates import Estimates
from gacm_sm._typing import Floats


@dataclass(frozen=True)
class Curve:
    """One curve at the points ``x``: ``inner`` to the splines of environment ``place``."""

    snp: str | None
    env: Any
    x: Floats
    place: int
    inner: Floats
    total: bool

    def contrasts(self, estimates: Estimates) -> Floats:
        """A contrast of the parameters for each point."""
        return estimates.contrasts(self.snp, self.place, self.inner, self.total)


def as_list(names: Any) -> list[Any]:
    """One name, or several; each once."""
    return [names] if np.ndim(names) == 0 else list(dict.fromkeys(names))


def requested_curves(estimates: Estimates, snp: Any, env: Any, x: Any, total: bool) -> list[Curve]:
    """Every SNP with every environment. ``x`` serves them all, or maps environments to points."""
    snps, envs = as_list(snp), as_list(env)
    if not snps or not envs:
        raise ValueError("A band needs a SNP and an environment. snp=None is the main effect.")
    for name in snps:
        estimates.block(name)
    places = {e: estimates.points(e, x.get(e) if isinstance(x, Mapping) else x) for e in envs}
    return [
        Curve(name, e, points, k, inner, total)
        for name in snps
        for e, (k, points, inner) in places.items()
    ]


def band_table(
    curves: list[Curve],
    alpha: float,
    joint: bool,
    band: Callable[[list[Curve]], tuple[Floats, Floats, float]],
) -> pd.DataFrame:
    """``band`` gives the estimate and the se of some curves, end to end, and their multiplier."""
    check_alpha(alpha)
    parts = []
    for together in [curves] if joint else [[curve] for curve in curves]:
        estimate, se, multiplier = band(together)
        labels = {
            name: pd.Series([getattr(c, name) for c in together for _ in c.x], dtype=object)
            for name in ("snp", "env")
        }
        numbers = {
            "x": np.concatenate([curve.x for curve in together]),
            "estimate": estimate,
            "se": se,
            "lower": estimate - multiplier * se,
            "upper": estimate + multiplier * se,
        }
        parts.append(pd.DataFrame(labels | numbers))
    return pd.concat(parts, ignore_index=True)
