"""The group lasso path, on its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gacm_sm._fitting.group_lasso import GroupLasso, PathPoint
from gacm_sm._messages import listing, warn
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import progress_bar
from gacm_sm._typing import Floats, Ints

_DEFAULT_COUNT = 50
_DEFAULT_RATIO = 0.01
_DEFAULT_MOST_SNPS = 100


@dataclass(frozen=True, repr=False)
class Path:
    """What :meth:`GACM.path` returns.

    Attributes
    ----------
    table : DataFrame
        A row per penalty: ``lambda``, ``n_selected``, ``snps``, ``deviance``, ``objective``,
        ``converged``, ``gap`` and ``sweeps``.
    coefs : DataFrame
        A row per penalty, and the columns of ``design(snps, standardize=True)`` of the SNPs that
        enter anywhere.
    norms : DataFrame
        A row per penalty: the norm of each such SNP's coefficients.
    linear_predictor : DataFrame
        A row per person and a column per penalty, offset included.
    """

    table: pd.DataFrame
    coefs: pd.DataFrame
    norms: pd.DataFrame
    linear_predictor: pd.DataFrame

    @property
    def lambdas(self) -> Floats:
        """The penalties."""
        return self.table["lambda"].to_numpy()

    def __repr__(self) -> str:
        return repr(self.table.drop(columns="snps"))


def trace_path(
    prepared: Prepared, lambdas: Any, weights: Any, maxiter: int, tol: float, progress: bool
) -> Path:
    """Solve from the largest penalty down, and report in the order given."""
    weights = _checked_weights(prepared, weights)
    problem = prepared.problem()
    usable = np.ones(len(weights), dtype=bool)
    usable[list(prepared.screening.unusable)] = False
    # Of exact twins, the lasso uses the one with the least weight.
    order = np.lexsort((~problem.candidates, weights))
    standing = np.zeros(len(weights), dtype=bool)
    standing[order[np.unique(prepared.screening.twin[order], return_index=True)[1]]] = True
    forced = np.flatnonzero(usable & standing & (weights == 0))
    problem = replace(problem, candidates=usable & standing & (weights > 0), forced=forced)
    solver = GroupLasso(problem, weights, maxiter, tol)

    if lambdas is None:
        penalties = (solver.largest_penalty or 1.0) * np.geomspace(
            1, _DEFAULT_RATIO, _DEFAULT_COUNT
        )
    else:
        penalties = np.atleast_1d(np.asarray(lambdas, dtype=np.float64))
        if (
            penalties.ndim != 1
            or not len(penalties)
            or not ((penalties > 0) & (penalties < np.inf)).all()
        ):
            raise ValueError(
                "lambdas must be positive numbers. For no penalty use fit(selected=...)."
            )
    points: dict[int, PathPoint] = {}
    with progress_bar(progress, "Group lasso", "penalties", len(penalties)) as bar:
        for place in np.argsort(-penalties, kind="stable"):
            points[place] = solver.solve(penalties[place])
            bar.update()
            if lambdas is None and len(points[place].active) >= _DEFAULT_MOST_SNPS:
                break
    if failed := sum(not point.converged for point in points.values()):
        warn(
            f"The group lasso did not converge at {failed} of its penalties; see the table's "
            f"converged column. Raise maxiter (now {maxiter}).",
            ConvergenceWarning,
        )
    return _as_tables(prepared, [points[place] for place in sorted(points)], forced)


def _checked_weights(prepared: Prepared, weights: Any) -> Floats:
    values = np.ones(len(prepared.names))
    if isinstance(weights, pd.Series | dict):
        named = pd.Series(weights, dtype=np.float64)
        if len(absent := prepared.names.difference(named.index.map(str))):
            raise ValueError(
                f"weights lacks {listing(absent)}. Give every SNP one; inf leaves it out."
            )
        values[prepared.locate(named.index, "weights")] = named.to_numpy()
    elif weights is not None:
        values = np.asarray(weights, dtype=np.float64)
    if values.shape != prepared.names.shape or not (values >= 0).all():
        raise ValueError(f"weights must be {len(prepared.names):,} numbers, none negative or NaN.")
    return values


def _as_tables(prepared: Prepared, points: list[PathPoint], forced: Ints) -> Path:
    workspace, names = prepared.workspace, prepared.names
    entered = np.unique(np.concatenate([forced, *(point.active for point in points)]))
    width = points[0].coef.shape[1]
    coefs = np.zeros((len(points), len(entered), width))
    for row, point in zip(coefs, points, strict=True):
        row[np.searchsorted(entered, point.active)] = point.coef
        unpenalized = point.base[len(point.base) - len(forced) * width :]
        row[np.searchsorted(entered, forced)] = unpenalized.reshape(-1, width)
    labels = prepared.layout.names(
        workspace.bases(workspace.selection_knots), list(names[entered]), selection=True
    )
    norms = np.linalg.norm(coefs, axis=2)
    table = pd.DataFrame(
        {
            "lambda": [point.penalty for point in points],
            "n_selected": np.count_nonzero(norms, axis=1),
            "snps": [tuple(names[entered[row > 0]]) for row in norms],
        }
        | {
            field: [getattr(point, field) for point in points]
            for field in ("deviance", "objective", "converged", "gap", "sweeps")
        }
    )
    eta = np.column_stack([point.eta + prepared.sample.offset for point in points])
    return Path(
        table,
        pd.DataFrame(coefs.reshape(len(points), -1), columns=labels[len(labels) - coefs[0].size :]),
        pd.DataFrame(norms, columns=names[entered]),
        pd.DataFrame(eta, index=prepared.sample.labels),
    )
