"""One call of ``GACM.fit``: selection, then estimation."""

from typing import Any

import numpy as np

from gacm_sm._fitting.procedure import Estimator
from gacm_sm._fitting.resampling import clusters, subsample
from gacm_sm._fitting.selection import Settings
from gacm_sm._messages import counted, doubt
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.estimation import estimate
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.selection import Selection, run_selection
from gacm_sm._results.troubles import crowding_notes


def fit(
    prepared: Prepared,
    settings: Settings,
    estimator: Estimator,
    selected: Any,
    force: Any,
    split: float | None,
    truth: Any,
    progress: bool,
) -> tuple[Estimates, Selection, Fitted]:
    """The parts of the results."""
    if split is not None and (selected is not None or not 0 < split < 1):
        raise ValueError("split must lie between 0 and 1, and does not go with selected=.")
    forced, notes = prepared.usable(force, "force")
    response, used = prepared.workspace.response, None
    if selected is not None:
        given = prepared.names[np.append(prepared.locate(selected, "selected"), forced)]
        chosen, more = prepared.usable(given, "selected")
        selection = Selection(prepared, chosen, forced, None, estimator, None)
    else:
        if split is not None or settings.criterion == "cv":
            notes += prepared.check_divisible("criterion='cv'" if split is None else "split")
        if split is not None:
            used = ~subsample(response, split, np.random.default_rng(settings.seed))
            if min(np.ptp(response.y[part]) if part.any() else 0 for part in (used, ~used)) == 0:
                raise ValueError(f"split={split} leaves a part with one outcome. Do not split.")
            response = response.reweighted(~used)
            notes.append(
                f"Split sample: {counted(np.count_nonzero(~used), 'row')} selected the SNPs, and "
                f"the other {np.count_nonzero(used):,} gave the estimates."
            )
            whole = prepared.workspace.response
            if clusters(whole) is not None and clusters(whole.reweighted(used)) is None:
                notes.append(doubt("The split leaves too few groups for cluster-robust errors."))
        procedure = prepared.procedure(forced, settings, estimator)
        choice, more = run_selection(prepared, procedure, response, progress)
        chosen = choice.snps
        selection = Selection(prepared, chosen, forced, settings, estimator, choice.outcome)
    if prepared.layout.adjusted or selected is None:
        more += crowding_notes(prepared, "" if prepared.layout.adjusted else " during selection")
    estimates, fitted = estimate(prepared, chosen, estimator, notes + more, used, truth)
    return estimates, selection, fitted
