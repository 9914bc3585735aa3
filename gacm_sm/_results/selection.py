"""How the SNPs of a fit were chosen."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._fitting.procedure import Choice, Estimator, Procedure
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.selection import Selected, Settings, Step
from gacm_sm._inference.stability import selection_counts
from gacm_sm._messages import counted, doubt, listing, warn
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import progress_bar
from gacm_sm._runtime.cluster import on_cluster
from gacm_sm._typing import Ints

# Proxies down to this r² are found with the fit, and so outlive remove_data().
_STORED_R2 = 0.5
_PATH_COLUMNS = [
    "stage", "lambda", "n_selected", "snps", "deviance", "evidence", "ebic", "bic", "cv",
    "converged", "gap", "sweeps", "chosen",
]  # fmt: skip


class Selection:
    """How the SNPs were chosen: the ``selection`` attribute of the results.

    Attributes
    ----------
    path : DataFrame
        A row for each set of SNPs considered, empty if ``selected=`` skipped selection.

        ``stage``
            "group" (the group lasso), "adaptive", "search" (single changes at the end), or
            "confirm" (with relatives and a non-Gaussian family: the part of the set that the
            family's own likelihood supports too).
        ``lambda``, ``n_selected``, ``snps``, ``deviance``
            The penalty, and the set and fit at it. Forced SNPs are not listed.
        ``evidence``
            Log posterior odds of the set against no SNP; higher is better. NaN once a path is
            far past its best set.
        ``ebic``, ``bic``, ``cv``
            Lower is better. ``cv`` is computed only for ``criterion="cv"``.
        ``converged``, ``gap``, ``sweeps``
            ``gap`` is the largest violation of the optimality conditions over all SNPs, as a
            fraction of the penalty.
        ``chosen``
            True in the row of the selected set.
    dropped : DataFrame
        The columns ``snp`` and ``reason``: SNPs that could not take part.
    """

    path: pd.DataFrame
    dropped: pd.DataFrame
    _proxies: pd.DataFrame
    _norms: pd.DataFrame
    _settings: Settings | None
    _estimator: Estimator
    _selected: Ints
    _forced: Ints
    _prepared: Prepared | None

    def __init__(
        self,
        prepared: Prepared,
        selected: Ints,
        forced: Ints,
        settings: Settings | None,
        estimator: Estimator,
        outcome: Selected | None,
    ) -> None:
        self._prepared, self._settings, self._estimator = prepared, settings, estimator
        self._selected, self._forced = selected, forced
        self.path = _path_table(prepared.names, outcome)
        self._norms = _norm_table(prepared.names, outcome)
        self.dropped = _dropped_table(prepared, selected)
        self._proxies = _proxy_table(prepared, selected, _STORED_R2)

    def __repr__(self) -> str:
        return (
            f"<Selection: {counted(len(self._selected), 'SNP')} selected in "
            f"{counted(len(self.path), 'step')}, {len(self.dropped):,} dropped>"
        )

    def proxies(self, r2: float = 0.8) -> pd.DataFrame:
        """The SNPs in LD with a selected one, which the data may not tell from it.

        Parameters
        ----------
        r2 : float
            The least squared correlation, over the people in the fit.

        Returns
        -------
        DataFrame
            The columns ``snp`` (selected), ``proxy`` and ``r2``; each SNP's closest first.
        """
        if not 0 <= r2 <= 1:
            raise ValueError(f"r2 must lie between 0 and 1, not {r2!r}.")
        if r2 < _STORED_R2:
            return _proxy_table(self._data(), self._selected, r2)
        return self._proxies[self._proxies["r2"] >= r2].reset_index(drop=True)

    def stability(
        self,
        n_resamples: int = 50,
        *,
        fraction: float = 0.8,
        seed: int | None = 0,
        n_jobs: int = 1,
        progress: bool = True,
        client: Any = None,
    ) -> pd.Series:
        """Repeat the whole selection on subsamples, and count how often each SNP is chosen.

        Parameters
        ----------
        n_resamples : int
            The number of subsamples.
        fraction : float
            The share of rows in each, drawn without replacement, cases and controls apart.
        seed : int, optional
            The same seed gives the same answer whatever ``n_jobs`` is.
        n_jobs : int
            Worker processes; -1 for all cores.
        progress : bool
            Show a progress bar on a terminal.
        client : dask.distributed.Client, optional
            Runs the subsamples on its cluster, in place of ``n_jobs``.

        Returns
        -------
        Series
            Every SNP's selection frequency, highest first. SNPs in LD share theirs out, and exact
            twins have the same. ``attrs["constant"]`` counts, by SNP, the subsamples that left it
            out because it was constant there.
        """
        procedure = self._procedure()
        if n_resamples < 1 or not 0 < fraction < 1:
            raise ValueError("n_resamples must be at least 1, and fraction between 0 and 1.")
        prepared = self._data()
        prepared.check_divisible("stability")
        with on_cluster(client):
            chosen, constant, troubled = selection_counts(
                procedure,
                prepared.workspace.response,
                n_resamples,
                fraction,
                seed,
                n_jobs,
                progress,
            )
        if troubled:
            warn(
                f"In {counted(troubled, 'subsample')} some penalty did not converge and was passed "
                "over. Fit again with a higher maxiter.",
                ConvergenceWarning,
            )
        twin = prepared.screening.twin
        chosen = np.bincount(twin, chosen, len(twin))[twin]
        frequency = pd.Series(chosen / n_resamples, index=prepared.names, name="frequency")
        frequency = frequency.sort_values(ascending=False, kind="stable")
        frequency.attrs["constant"] = {
            prepared.names[j]: int(constant[j]) for j in np.flatnonzero(constant)
        }
        return frequency

    def _procedure(self) -> Procedure:
        if self._settings is None:
            raise ValueError("selected= skipped selection, so there is none to repeat.")
        return self._data().procedure(self._forced, self._settings, self._estimator)

    def _data(self) -> Prepared:
        if self._prepared is None:
            raise ValueError("This needs the genotypes, which remove_data() took out. Fit again.")
        return self._prepared


def run_selection(
    prepared: Prepared, procedure: Procedure, response: Response, progress: bool
) -> tuple[Choice, list[str]]:
    """Select, and say once what the user should know of it."""
    with progress_bar(progress, "Selecting SNPs", "steps") as bar:

        def tick(step: Step) -> None:
            bar.set_postfix_str(f"{step.stage}, {counted(len(step.snps), 'SNP')}", refresh=False)
            bar.update()

        choice = procedure.choose(response, tick)
    outcome, settings, notes = choice.outcome, procedure.settings, []
    if settings.min_correlation:
        message = (
            f"Only SNPs with a correlation of at least {settings.min_correlation:g} with the "
            "outcome took part. This filter uses the outcome, so it biases the estimates, p-values "
            "and prediction errors that follow, and loses SNPs whose effect averages zero."
        )
        notes.append(doubt(message))
    if len(constant := prepared.names[choice.constant]):
        notes.append(f"Left out as constant in the rows that select: SNP {listing(constant)}.")
    if failed := sum(not step.converged for step in outcome.steps):
        message = (
            f"The group lasso did not converge at {failed} of its penalties, which were passed "
            f"over; see selection.path. Raise maxiter (now {settings.maxiter}), or, if means "
            "reach the edge of the link's range, use the family's log or logit link."
        )
        notes.append(doubt(message, ConvergenceWarning))
    if outcome.capped:
        notes.append(doubt(f"Selection stopped at max_selected={settings.max_selected}. Raise it."))
    if len(constant := prepared.names[outcome.constant_in_folds]):
        notes.append(f"Left out of the folds in which they are constant: SNP {listing(constant)}.")
    return choice, notes


def _path_table(names: pd.Index, outcome: Selected | None) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for place, step in enumerate([] if outcome is None else outcome.steps):
        rows.append(
            asdict(step)
            | {
                "lambda": step.penalty,
                "n_selected": len(step.snps),
                "snps": tuple(names[step.snps]),
                "chosen": outcome is not None and place == outcome.chosen,
            }
        )
    return pd.DataFrame(rows, columns=_PATH_COLUMNS)


def _norm_table(names: pd.Index, outcome: Selected | None) -> pd.DataFrame:
    """The group lasso's block norms: a row per penalty, a column per SNP that entered."""
    steps = [step for step in (outcome.steps if outcome else []) if step.stage == "group"]
    rows = [pd.Series(step.norms, index=names[step.snps], name=step.penalty) for step in steps]
    return pd.DataFrame(rows).fillna(0.0)


def _dropped_table(prepared: Prepared, selected: Ints) -> pd.DataFrame:
    names, twin = prepared.names, prepared.screening.twin
    # Where the user named a twin, that one stands for its kind.
    standing = np.arange(len(twin))
    standing[twin[selected]] = selected
    kept = standing[twin]
    reasons = dict(prepared.screening.unusable)
    for j in np.flatnonzero(kept != np.arange(len(twin))):
        reasons[int(j)] = f"aliased: identical to {names[kept[j]]}"
    return pd.DataFrame(
        [(names[j], reasons[j]) for j in sorted(reasons)], columns=["snp", "reason"]
    )


def _proxy_table(prepared: Prepared, selected: Ints, least: float) -> pd.DataFrame:
    rows = []
    if len(selected):
        weighted = prepared.snps.take(selected).T * prepared.workspace.share[:, None]
        for snp, r2 in zip(
            selected, np.round(prepared.snps.times(weighted).T ** 2, 10), strict=True
        ):
            near = np.setdiff1d(np.flatnonzero((r2 >= least) & (prepared.snps.moments.sd > 0)), snp)
            near = near[np.argsort(-r2[near], kind="stable")]
            rows += [(prepared.names[snp], prepared.names[j], r2[j]) for j in near]
    return pd.DataFrame(rows, columns=["snp", "proxy", "r2"]).astype({"r2": np.float64})
