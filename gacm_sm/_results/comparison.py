"""Who selects what, and how well each predicts: the paper's Table 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._fitting.procedure import Estimator
from gacm_sm._fitting.selection import Settings
from gacm_sm._inference.validation import held_out, prediction_error
from gacm_sm._messages import check_choice
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.rivals import RIVALS, rival
from gacm_sm._results.validation import draw_folds, warn_of_failed_folds


@dataclass(frozen=True, repr=False)
class Comparison:
    """What ``GACM.compare`` returns. Print it for the table.

    Attributes
    ----------
    selected : DataFrame
        A row for each SNP that any method selected, a Boolean column for each method.
    errors : Series
        Each method's cross-validated mean squared error of the outcome; NaN without folds.
    fittedvalues : DataFrame
        Each method's fitted means.
    """

    selected: pd.DataFrame
    errors: pd.Series
    fittedvalues: pd.DataFrame

    def table(self) -> pd.DataFrame:
        """The selections as marks, with their number and the prediction error below.

        Returns
        -------
        DataFrame
            Of text, for ``to_latex()`` or ``to_html()`` with ``escape=True``.
        """
        marks = self.selected.map(lambda chosen: "x" if chosen else "")
        totals = {"SNPs selected": self.selected.sum().astype(str)}
        if self.errors.notna().any():
            totals["CV error"] = self.errors.map("{:#.4g}".format)
        return pd.concat([marks, pd.DataFrame(totals).T])

    def __repr__(self) -> str:
        return self.table().to_string()

    def _repr_html_(self) -> str:
        return self.table().to_html(escape=True)


def compare(
    prepared: Prepared,
    methods: Any,
    settings: Settings,
    folds: int | str | None,
    reselect: bool,
    n_jobs: int,
    progress: bool,
) -> Comparison:
    """See ``GACM.compare``."""
    names = list(RIVALS if methods is None else [methods] if isinstance(methods, str) else methods)
    for name in names or [None]:
        check_choice("Each of methods", name, RIVALS)
    response, estimator = prepared.workspace.response, Estimator()
    fold = None if folds is None else draw_folds(prepared, response, folds, settings.seed)
    if settings.criterion == "cv" and fold is None:
        prepared.check_divisible("criterion='cv'")
    chosen, means, errors, failures = {}, {}, dict.fromkeys(names, np.nan), 0
    for name in names:
        method = rival(name, prepared, settings, estimator)
        chosen[name] = method.choose(response)
        solution = estimator.solve(method.workspace, response, prepared.snps.raw(chosen[name]))
        means[name] = response.mean(solution.eta)
        failures += not solution.converged
        if fold is None:
            continue
        choose = method.choose if reselect else chosen[name]
        eta, failed = held_out(
            method.workspace, prepared.snps, choose, estimator, solution, fold, n_jobs, progress
        )
        errors[name], failures = prediction_error(response, eta, "squared"), failures + failed
    warn_of_failed_folds(failures)
    snps = np.unique(np.concatenate(list(chosen.values())))
    return Comparison(
        pd.DataFrame({name: np.isin(snps, chosen[name]) for name in names}, prepared.names[snps]),
        pd.Series(errors, name="cv_error"),
        pd.DataFrame(means, index=prepared.sample.labels),
    )
