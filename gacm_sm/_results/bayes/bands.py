"""Simultaneous credible bands."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.prediction import normal_quantile


def credible_bands(
    posterior: Posterior,
    estimates: Estimates,
    snp: Any,
    env: Any,
    x: Any,
    alpha: float,
    total: bool,
    joint: bool,
) -> pd.DataFrame:
    """Each curve from the draws that hold its SNP; with ``joint``, from those that hold all."""
    normal_quantile(alpha)
    snps, envs = ([g] if g is None or np.isscalar(g) else list(g) for g in (snp, env))
    tables, reaches = [], []
    for name, environment in product(snps, envs):
        own = estimates if name is None else posterior.about(estimates, [name])
        points, contrasts = own.curve(name, environment, x, total)
        held = posterior.holding(snps if joint else [name])
        values = posterior.parameters(own)[held] @ contrasts.T
        estimate, se = values.mean(axis=0), values.std(axis=0, ddof=1)
        reaches.append((np.abs(values - estimate) / np.where(se > 0, se, np.inf)).max(axis=1))
        columns = {"snp": name, "env": environment, "x": points, "estimate": estimate, "se": se}
        tables.append(pd.DataFrame(columns))
    if joint:
        reaches = [np.max(reaches, axis=0)] * len(reaches)
    for table, reach in zip(tables, reaches, strict=True):
        margin = np.quantile(reach, 1 - alpha, method="higher") * table["se"]
        table["lower"], table["upper"] = table["estimate"] - margin, table["estimate"] + margin
    return pd.concat(tables, ignore_index=True)
