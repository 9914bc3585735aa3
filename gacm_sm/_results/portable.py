"""Open a portable model, and predict with it as the results that it came from do."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._bayes.draws import Draws
from gacm_sm._messages import check_choice, counted, warn
from gacm_sm._portable import schema
from gacm_sm._portable.families import make_family
from gacm_sm._results.base import predict_rows
from gacm_sm._results.bayes.prediction import PosteriorPrediction, people
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.prediction import Prediction


@dataclass(frozen=True)
class _Posterior:
    """As much of a posterior as a prediction reads."""

    draws: Draws
    visited: pd.DataFrame


class PortableModel:
    """A fitted model without its data, from :func:`load_model`.

    Attributes
    ----------
    formula : str
        Empty for a model made from arrays.
    family : statsmodels family
    selected : list of str
        The SNPs that a prediction needs.
    params : Series
    """

    def __init__(self, document: dict[str, Any]) -> None:
        layout, bases = schema.read_design(document["design"])
        self._estimates = estimates = Estimates(
            layout=layout,
            family=make_family(document["family"]),
            sources=dict(document["sources"]),
            bases=bases,
            variants=schema.read_snps(document["snps"]),
            n_snps=int(document["n_snps"]),
            params=schema.numbers(document["params"]),
            cov=schema.numbers(document["cov"]),
            averages=np.empty(0),
            statistics={},
            event=document["event"],
            converged=bool(document["converged"]),
            notes=[],
        )
        size = len(estimates.names)
        if (estimates.params.shape, estimates.cov.shape) != ((size,), (size, size)):
            raise ValueError("the parameters do not match the terms")
        self._posterior: Any = None
        if "posterior" in document:
            self._posterior = _read_posterior(document["posterior"], estimates)
        self.formula, self.family = layout.formula.text, estimates.family
        self.selected = estimates.selected
        self.params = pd.Series(estimates.params, index=estimates.names, copy=True)

    def predict(
        self,
        data: Any,
        snps: Any = None,
        *,
        id: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """The mean outcome of some people.

        Parameters
        ----------
        data, snps, offset, exposure, which
            As in :meth:`GACMResults.predict`.
        id : str, optional
            The column of sample IDs to join the genotypes on; by default the fit's.

        Returns
        -------
        Series
            Indexed like ``data``; NaN where a row has a missing value.
        """
        found = self.get_prediction(
            data, snps, id=id, offset=offset, exposure=exposure, which=which
        )
        return pd.Series(found.predicted_mean, found.row_labels)

    def get_prediction(
        self,
        data: Any,
        snps: Any = None,
        *,
        id: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Prediction:
        """Predictions with standard errors and intervals.

        Parameters
        ----------
        data, snps, id, offset, exposure, which
            As in :meth:`predict`.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        check_choice("which", which, ["mean", "linear"])
        if data is None:
            raise ValueError("A portable model holds no people. Pass data and snps.")
        estimates, per_row = self._estimates, {"offset": offset, "exposure": exposure}
        if id is not None:
            estimates = replace(estimates, sources=estimates.sources | {"id": id})
        if self._posterior is not None:
            found = people(self._posterior, estimates, None, data, snps, per_row)
            return PosteriorPrediction(found, which)
        return predict_rows(estimates, None, data, snps, per_row, which)

    def __repr__(self) -> str:
        return f"<PortableModel: {counted(len(self.selected), 'SNP')}>"


def load_model(path: str | os.PathLike[str]) -> PortableModel:
    """Open a model that ``export`` or ``gacm fit`` wrote, in this release or any earlier one.

    Unlike a pickle, the file cannot run code of its own.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    PortableModel
        With ``predict``, ``get_prediction``, ``selected`` and ``params``.
    """
    document = _read_document(Path(path).expanduser())
    try:
        model = PortableModel(document)
    except (AttributeError, LookupError, SyntaxError, TypeError, ValueError) as error:
        reason = f"it lacks the field {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} was damaged or edited: {reason}. Export the model again."
        ) from None
    if not model._estimates.converged:
        warn(f"The fit behind {path} did not converge, so its predictions are in doubt.")
    return model


def _read_posterior(entry: schema.Entry, estimates: Estimates) -> _Posterior:
    draw, column = schema.integers(entry["draw"]), schema.integers(entry["column"])
    base, visited = schema.numbers(entry["base"]), schema.read_snps(entry["snps"])
    width = len(estimates.block(None))
    coef = schema.numbers(entry["coef"]).reshape(len(draw), width)
    if (
        base.shape[1] != len(estimates.layout.kept) + width
        or len(column) != len(draw)
        or (draw >= len(base)).any()
        or set(column) != set(visited["column"])
    ):
        raise ValueError("the draws do not match the terms")
    unused: Any = None
    draws = Draws(
        chains=1, base=base, draw=draw, snp=column, coef=coef,
        dispersion=unused, deviance=unused, kinds=unused,
    )  # fmt: skip
    return _Posterior(draws, visited)


def _read_document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {path}. Check the path.")
    content = path.read_bytes()
    if content.startswith(b"\x80"):
        raise ValueError(
            f"{path} is a pickle, which could run any code. If you trust it, open it in Python "
            "with GACMResults.load, and export() it."
        )
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != schema.FORMAT:
        raise ValueError(
            f"{path} is not a whole portable model. Give the model.json of gacm fit, or a file "
            "that export() wrote."
        )
    if document.get("version") not in range(1, schema.VERSION + 1):
        raise ValueError(
            f"{path} has the format version {document.get('version')}, and this gacm_sm reads up "
            f"to {schema.VERSION}. Upgrade gacm_sm."
        )
    return document
