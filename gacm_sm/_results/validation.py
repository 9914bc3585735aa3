"""Cross-validation, as results and comparisons offer it."""

from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._fitting.procedure import Procedure
from gacm_sm._fitting.resampling import assign_folds
from gacm_sm._fitting.response import Response
from gacm_sm._inference.validation import held_out, prediction_error
from gacm_sm._messages import check_choice, check_count, counted, warn
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.selection import Selection
from gacm_sm._typing import Ints


def draw_folds(prepared: Prepared, response: Response, folds: int | str, seed: int | None) -> Ints:
    """Each row's fold; "loo" gives each row, or each group, its own."""
    prepared.check_divisible("Cross-validation")
    if folds == "loo":
        units = np.arange(len(response.y)) if response.units is None else response.units
        folds = response.count(units)
    elif isinstance(folds, str):
        raise ValueError(f"folds must be a number or 'loo', not {folds!r}.")
    check_count("folds", folds, 2)
    return assign_folds(response, int(folds), np.random.default_rng(seed))


def cv_error(
    fitted: Fitted,
    selection: Selection,
    folds: int | str,
    reselect: bool,
    loss: str,
    seed: int | None,
    n_jobs: int,
    progress: bool,
) -> float:
    """See ``GACMResults.cv_error``."""
    check_choice("loss", loss, ["squared", "deviance"])
    prepared, solution = fitted.prepared, fitted.solution
    reselect = reselect and selection._settings is not None
    response = prepared.workspace.response if reselect else fitted.response
    fold = draw_folds(prepared, response, folds, seed)
    choose = partial(chosen_by, selection._procedure()) if reselect else selection._selected
    eta, failed = held_out(
        prepared.workspace, prepared.snps, choose, selection._estimator, solution, fold, n_jobs,
        progress,
    )  # fmt: skip
    warn_of_failed_folds(failed)
    # The negative binomial's deviance is that at the learned alpha.
    family = solution.noise.variance.response.family
    return prediction_error(replace(response, family=family), eta, loss)


def chosen_by(procedure: Procedure, response: Response) -> Ints:
    return procedure.choose(response).snps


def warn_of_failed_folds(failed: int) -> None:
    if failed:
        warn(
            f"The fit did not converge in {counted(failed, 'fold')}, so the error is unreliable. "
            "Use fewer knots, or the family's log or logit link.",
            ConvergenceWarning,
        )
