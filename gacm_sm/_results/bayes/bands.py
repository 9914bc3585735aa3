"""Simultaneous credible bands."""

from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._results.bands import Curve, as_list, band_table, requested_curves
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.estimates import Estimates
from gacm_sm._typing import Floats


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

    def values_of(curve: Curve) -> Floats:
        own = estimates if curve.snp is None else posterior.about(estimates, [curve.snp])
        return posterior.parameters(own) @ curve.contrasts(own).T

    def band(curves: list[Curve]) -> tuple[Floats, Floats, float]:
        held = posterior.holding([curve.snp for curve in curves])
        values = np.hstack([values_of(curve)[held] for curve in curves])
        estimate, se = values.mean(axis=0), values.std(axis=0, ddof=1)
        reach = (np.abs(values - estimate) / np.where(se > 0, se, np.inf)).max(axis=1)
        return estimate, se, float(np.quantile(reach, 1 - alpha, method="higher"))

    asked = posterior.about(estimates, [name for name in as_list(snp) if name is not None])
    return band_table(requested_curves(asked, snp, env, x, total), alpha, joint, band)
