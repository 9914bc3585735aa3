"""Confidence bands and shape tests of the two-step estimate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._inference import bootstrap
from gacm_sm._inference.bands import (
    largest_deviation,
    printed_threshold,
    simplest_shape,
    square_root,
)
from gacm_sm._inference.joined import Joined
from gacm_sm._messages import check_choice, check_count, warn
from gacm_sm._results.bands import Curve, band_table
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.selection import Selection
from gacm_sm._runtime import blas_threads
from gacm_sm._typing import Floats

# Bands err on the wide side, so a shape that its Wald test rejects this firmly is not offered.
_RULED_OUT = 1e-3


@dataclass(frozen=True)
class BandOptions:
    """The options of ``scb`` that do not change the resamples."""

    alpha: float
    method: str
    joint: bool
    threshold: str
    sd: str

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["asymptotic", "bootstrap", "smoothed"])
        check_choice("threshold", self.threshold, ["simulated", "paper"])
        check_choice("sd", self.sd, ["corrected", "paper"])


def draw_resamples(
    fitted: Fitted,
    selection: Selection,
    n_boot: int,
    seed: int | None,
    reselect: bool,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Joined, bootstrap.Resampled]:
    """The resamples on the user's scale, and the bases that they refer to."""
    check_count("n_boot", n_boot, 10)
    solution, workspace = fitted.solution, fitted.prepared.workspace
    joined = Joined(workspace, solution.plan.rule)
    to_user = workspace.to_user_scale(fitted.snps, joined.bases)
    seeds = bootstrap.draw_seeds(n_boot, seed, len(to_user))
    if not reselect:
        found = bootstrap.refit(solution, joined, seeds, -1 if n_jobs is None else n_jobs, progress)
    elif fitted.used is not None:
        raise ValueError("A split sample allows for selection already. Leave reselect out.")
    else:
        procedure, jobs = selection._procedure(), 1 if n_jobs is None else n_jobs
        found = bootstrap.reselect(procedure, selection._selected, joined, seeds, jobs, progress)
    if found.failed:
        warn(
            f"{found.failed:,} of {n_boot:,} resamples did not converge and were left out, so the "
            "bands may be too narrow. Use fewer knots, or the family's log or logit link.",
            ConvergenceWarning,
        )
    return joined, found.transformed(to_user)


def confidence_bands(
    estimates: Estimates,
    curves: list[Curve],
    options: BandOptions,
    resamples: tuple[Joined, bootstrap.Resampled] | None,
) -> pd.DataFrame:
    """See ``GACMResults.scb``."""
    printed, bagged, covs = options.sd == "paper", options.method == "smoothed", estimates.covs
    centre, first = estimates, estimates.first_step
    if resamples is None:
        if printed and curves[0].total:
            raise ValueError("The paper's formula is for centred curves. Leave total or sd out.")
        sources = [(estimates, square_root(covs["model"] if printed else estimates.cov))]
    else:
        joined, found = resamples
        smoothed = replace(estimates, bases=joined.bases, params=found.mean)
        centre = smoothed if bagged else estimates
        sources = [(smoothed, square_root(found.raw if bagged and printed else found.plain))]
        sources += [] if printed else [(estimates, square_root(covs["shrinkage"]))]
    df = _degrees_of_freedom(estimates)

    def band(together: list[Curve]) -> tuple[Floats, Floats, float]:
        def contrasts(form: Estimates) -> Floats:
            return np.vstack([curve.contrasts(form) for curve in together])

        estimate = contrasts(centre) @ centre.params
        parts = [contrasts(form) @ part for form, part in sources]
        if bagged and not printed:
            # From the whole curve, so that a point's error does not depend on the other points.
            wholes = (centre.curve(c.snp, c.place, None, c.total)[1] for c in together)
            gains = np.repeat([*map(found.smoothing_gain, wholes)], [len(c.x) for c in together])
            parts[0] *= np.sqrt(gains)[:, None]
        root = np.hstack(parts)
        se = np.linalg.norm(root, axis=1)
        if options.threshold == "paper":
            return estimate, se, printed_threshold(len(se), options.alpha)
        # Fewer knots may cut a corner. The undersmoothed first step shows by how much.
        bias = estimate - contrasts(first) @ first.params
        if resamples is not None and resamples[1].reselected:
            bias[:] = 0.0
        return estimate, se, largest_deviation(root, bias, se, options.alpha, df)

    with blas_threads(1, 0):
        return band_table(curves, options.alpha, options.joint, band)


def _degrees_of_freedom(estimates: Estimates) -> float:
    """Of the estimate of the errors' scale."""
    figures = estimates.statistics
    if figures["clusters"]:
        return figures["clusters"] - 1
    return np.inf if figures["scale"] == 1 else max(figures["df_resid"], 1.0)


def shape_table(estimates: Estimates, bands: pd.DataFrame | None) -> pd.DataFrame:
    """See ``GACMResults.test_shapes``."""
    tests, layout, rows = estimates.tests, estimates.layout, []
    assert tests is not None
    for j, snp in enumerate(estimates.selected):
        for k, name in enumerate(layout.modifiers):
            nonlinear, shape = np.nan, None
            if bands is not None and k < len(layout.environments):
                band = bands[(bands.snp == snp) & (bands.env == name)]
                nonlinear = tests.nonlinear[j, k]
                x, lower, upper = band[["x", "lower", "upper"]].to_numpy().T
                least = 2 if nonlinear < _RULED_OUT else int(tests.varying[j, k] < _RULED_OUT)
                shape = simplest_shape(layout.environments[k].from_shown(x), lower, upper, least)
            whole = tests.any_effect[j], tests.varies[j]
            rows.append((snp, name, tests.varying[j, k], nonlinear, shape, *whole))
    columns = ["snp", "env", "p_varying", "p_nonlinear", "shape", "p_joint", "p_interaction"]
    return pd.DataFrame(rows, columns=columns).set_index(["snp", "env"])
