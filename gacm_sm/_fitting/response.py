"""An outcome with its family, weights and offset: all that a solver knows of the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gacm_sm._typing import Bools, Floats, Ints

_EDGE = 1e-13
FIXED_DISPERSION = (families.Binomial, families.Poisson, families.NegativeBinomial)


def predictor_limits(family: Any) -> tuple[float, float]:
    """Where the linear predictor is clipped, so that the link's derivatives stay finite."""
    link = family.link
    # Every link that maps the whole line into (0, 1) derives from Logit in statsmodels.
    if isinstance(link, links.Logit):
        low, high = link(np.array([_EDGE, 1 - _EDGE]))
        return float(low), float(high)
    if isinstance(link, links.Log):
        return -150.0, 150.0
    return -np.inf, np.inf


def valid_means(family: Any, mean: Floats) -> Bools:
    """Which means the family can have."""
    valid = np.isfinite(mean)
    if isinstance(family, families.Binomial):
        return valid & (mean > 0) & (mean < 1)
    return valid if isinstance(family, families.Gaussian) else valid & (mean > 0)


def inverse_link(family: Any, eta: Floats) -> Floats:
    """The mean, without overflow."""
    with np.errstate(all="ignore"):
        return family.link.inverse(np.clip(eta, *predictor_limits(family)))


@dataclass(frozen=True)
class Response:
    """Methods take the linear predictor ``eta`` without the offset.

    Rows of one of the ``groups`` stay together in folds and resamples; without groups, rows of one
    set of ``relatives`` stay together in folds. ``dispersed`` overrides whether the family has a
    dispersion to estimate.
    """

    y: Floats
    family: Any
    var_weights: Floats
    frequency: Floats
    offset: Floats
    groups: Ints | None = None
    dispersed: bool | None = None
    relatives: Ints | None = None

    @cached_property
    def weights(self) -> Floats:
        return self.var_weights * self.frequency

    @cached_property
    def n(self) -> float:
        return float(self.frequency.sum())

    @cached_property
    def _limits(self) -> tuple[float, float]:
        return predictor_limits(self.family)

    @property
    def has_dispersion(self) -> bool:
        if self.dispersed is not None:
            return self.dispersed
        return not isinstance(self.family, FIXED_DISPERSION)

    @property
    def units(self) -> Ints | None:
        """What a fold or subsample takes whole."""
        return self.relatives if self.groups is None else self.groups

    @property
    def is_binary(self) -> bool:
        return isinstance(self.family, families.Binomial) and bool(np.isin(self.y, (0, 1)).all())

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.family, families.Gaussian) and (
            getattr(self.family.link, "power", None) == 1
        )

    def count(self, labels: Ints) -> int:
        """How many different labels the rows in use have."""
        return len(np.unique(labels[self.frequency > 0]))

    def reweighted(self, factor: Floats | Bools) -> "Response":
        """The response of a fold or resample, where a row counts ``factor`` times."""
        return replace(self, frequency=self.frequency * factor)

    def shifted(self, eta: Floats) -> "Response":
        """The response with part of the predictor held fixed."""
        return replace(self, offset=self.offset + eta)

    def mean(self, eta: Floats) -> Floats:
        return inverse_link(self.family, eta + self.offset)

    def deviance(self, eta: Floats) -> float:
        """Infinite where some mean is outside the family's range, which steps must avoid."""
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(self._clipped(eta))
            if not valid_means(self.family, mean).all():
                return np.inf
            deviance = self.family.deviance(self.y, mean, self.var_weights, self.frequency)
        return float(deviance) if np.isfinite(deviance) else np.inf

    def well_inside(self, eta: Floats) -> bool:
        """Whether the means stay valid when ``eta`` is computed again, with other rounding."""
        family, link = self.family, self.family.link
        unbounded = links.Logit if isinstance(family, families.Binomial) else links.Log
        if isinstance(family, families.Gaussian) or isinstance(link, unbounded):
            return True
        margin = 1e-10 * np.abs(eta + self.offset).mean()
        return all(valid_means(family, self.mean(eta + side)).all() for side in (-margin, margin))

    def deviances(self, eta: Floats) -> Floats:
        """``deviance`` for each row of ``eta``, where the weights and offset may have rows too."""
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(self._clipped(eta))
            totals = np.einsum("bi,bi->b", self.weights, self.family.resid_dev(self.y, mean) ** 2)
        valid = valid_means(self.family, mean).all(axis=1) & np.isfinite(totals)
        return np.where(valid, totals, np.inf)

    def working(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's score and Fisher information for its ``eta``, at unit dispersion."""
        total = self._clipped(eta)
        mean, slope = self.family.link.inverse(total), self.family.link.inverse_deriv(total)
        factor = self.weights * slope / self.family.variance(mean)
        return factor * (self.y - mean), factor * slope

    def pearson(self, eta: Floats) -> float:
        mean = self.mean(eta)
        return float(self.weights @ ((self.y - mean) ** 2 / self.family.variance(mean)))

    def starting_intercept(self) -> float:
        """An intercept at which every mean is valid."""
        average = np.average(self.y, weights=self.weights)
        with np.errstate(all="ignore"):
            centre = float(self.family.link(np.array([average]))[0])
        for shift in (
            np.average(self.offset, weights=self.weights),
            *np.sort(self.offset)[[0, -1]],
        ):
            if np.isfinite(self.deviance(np.full(len(self.y), centre - shift))):
                return float(centre - shift)
        raise ValueError(
            f"No intercept gives valid means for the {type(self.family).__name__} family with the "
            f"{type(self.family.link).__name__} link, at this outcome and offset. "
            "Use another link, such as the log."
        )

    def _clipped(self, eta: Floats) -> Floats:
        return np.clip(eta + self.offset, *self._limits)
