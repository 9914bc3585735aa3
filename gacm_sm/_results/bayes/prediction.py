"""Predictions averaged over all draws, and so over all models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._design.basis import CurveBasis
from gacm_sm._design.layout import Columns, Layout
from gacm_sm._design.people import resolve_snps
from gacm_sm._design.variables import as_table
from gacm_sm._fitting.response import inverse_link, valid_means
from gacm_sm._messages import check_alpha, counted, listing, warn
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.new_data import NewRows, new_rows
from gacm_sm._results.prediction import Prediction
from gacm_sm._results.prepared import Prepared
from gacm_sm._typing import Floats

_CHUNK_DOUBLES = 2**22


class _Unmultiplied(Layout):
    """Its design ends in the SNPs themselves: hundreds of them have some probability, and their
    products with every modifier column would not fit in memory."""

    def design(self, columns: Columns, bases: list[CurveBasis], snps: Floats) -> Floats:
        return np.hstack([super().design(columns, bases, snps[:0]), snps.T])


@dataclass(frozen=True)
class People:
    """Some people, with the genotypes of ``estimates``' SNPs at the end of their design."""

    posterior: Posterior
    estimates: Estimates
    rows: NewRows

    def predictor(self, part: slice = slice(None)) -> Floats:
        """Without the offset, a row per draw."""
        draws, variants = self.posterior.draws, self.estimates.variants
        base, snps = np.hsplit(self.rows.design[part], [draws.base.shape[1]])
        basis = np.delete(base, 1 + np.arange(len(self.estimates.layout.kept)), axis=1)
        centred = (snps - variants["mean"].to_numpy()).T
        return draws.predictor(base, basis, dict(zip(variants["column"], centred, strict=True)))

    def reduce(self, function: Callable[[Floats], Floats], which: str) -> Floats:
        """Summarize the draws of each complete row's mean or linear predictor."""
        family, count = self.estimates.family, len(self.rows.complete)
        step, parts, bad = max(1, _CHUNK_DOUBLES // len(self.posterior.draws)), [], 0
        for start in range(0, max(count, 1), step):
            part = slice(start, start + step)
            values = self.predictor(part) + self.rows.offset[part]
            if which == "mean":
                values = inverse_link(family, values)
                bad += int((~valid_means(family, values).all(axis=0)).sum())
            parts.append(function(values))
        if bad:
            warn(
                f"In {counted(bad, 'row')} some draws give a mean that the {type(family).__name__} "
                "family cannot have, and spoil the average. A log or logit link never does."
            )
        return np.concatenate(parts, axis=-1)


def fitted_people(posterior: Posterior, estimates: Estimates, prepared: Prepared) -> People:
    """The people of the fit."""
    averaged, sample = _for(estimates, posterior.visited), prepared.sample
    snps = prepared.snps.raw(posterior.visited["column"].to_numpy())
    design = averaged.layout.design(prepared.workspace.columns, estimates.bases, snps)
    rows = NewRows(sample.labels, np.arange(len(design)), design, sample.offset)
    return People(posterior, averaged, rows)


def people(
    posterior: Posterior,
    estimates: Estimates,
    fitted: Fitted | None,
    data: Any,
    snps: Any,
    per_row: dict[str, Any],
) -> People:
    """As ``new_rows``. SNPs outside ``selected`` may be absent, and are then held at their mean."""
    if fitted is not None and all(given is None for given in (data, snps, *per_row.values())):
        return fitted_people(posterior, estimates, fitted.prepared)
    visited = posterior.visited
    absent = ~visited["id"].isin(_offered(visited, data, snps))
    absent &= ~visited.index.isin(estimates.selected)
    averaged = _for(estimates, visited[~absent])
    if fitted is not None:
        # Only to have the right height: where there are SNPs, new_rows reads them again.
        fitted = replace(fitted, snps=fitted.snps[:0])
    rows = new_rows(averaged, fitted, data, snps, per_row)
    if absent.any():
        lost = sum(len(posterior.draws.entries[j]) for j in visited["column"][absent])
        warn(
            f"The genotypes lack {listing(visited.index[absent], 3)}, which are not selected, but "
            f"have inclusion probabilities that add up to {lost / len(posterior.draws):.2g}. They "
            "are held at their means. Pass all the model's SNPs for the full average."
        )
    if not len(rows.complete):
        width = posterior.draws.base.shape[1] + len(averaged.variants)
        rows = replace(rows, design=np.empty((0, width)))
    return People(posterior, averaged, rows)


def _for(estimates: Estimates, variants: pd.DataFrame) -> Estimates:
    layout = estimates.layout
    fields = {name: getattr(layout, name) for name in layout.__dataclass_fields__}
    return replace(estimates, layout=_Unmultiplied(**fields), variants=variants)


def _offered(visited: pd.DataFrame, data: Any, snps: Any) -> Any:
    """The names of the SNPs given; all that are wanted where names cannot tell."""
    table = as_table(data) if isinstance(data, pd.DataFrame | Mapping) else pd.DataFrame()
    if snps is None:
        return table.columns if visited["id"].isin(table.columns).any() else visited["id"]
    source = resolve_snps(snps, table)
    return source.genotypes.variants["id"] if source.labelled else visited["id"]


class PosteriorPrediction(Prediction):
    """What a Bayesian fit's ``get_prediction`` returns, averaged over all models.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The posterior mean and SD of each row's mean.
    row_labels : Index
    """

    def __init__(self, people: People, which: str) -> None:
        self._people, self._which, self.row_labels = people, which, people.rows.index
        moments = people.reduce(lambda v: np.array([v.mean(axis=0), v.std(axis=0, ddof=1)]), which)
        self.predicted_mean, self.se_mean = map(people.rows.spread, moments)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Equal-tailed credible limits of each row's mean.

        Parameters
        ----------
        alpha : float
            The posterior probability outside them.

        Returns
        -------
        ndarray
            The lower and the upper limit of each row.
        """
        limits = self._people.reduce(lambda values: tails(values, alpha), self._which)
        return np.column_stack([self._people.rows.spread(limit) for limit in limits])


def tails(values: Floats, alpha: float) -> Floats:
    """The two ends of an equal-tailed interval of each column."""
    check_alpha(alpha)
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
