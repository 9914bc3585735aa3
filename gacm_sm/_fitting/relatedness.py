"""Correlated rows, turned into a least-squares problem with independent ones.

The working outcome has covariance phi W^-1/2 (I + tau M) W^-1/2. With a kinship matrix, M is that
matrix scaled by the weights: a linear mixed model, or for other families penalized
quasi-likelihood. With groups alone M joins the rows of a group, which gives the estimating
equations of an exchangeable correlation. tau is estimated by restricted maximum likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import connected_components
from statsmodels.genmod import families

from gacm_sm._design.operator import Mixer
from gacm_sm._fitting.glm import GLMFit
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Floats, Ints

_MAX_STEPS = 50
# The ratio of shared to own variance lies within these.
_RATIOS = (1e-5, 1e3)
# With kinship and groups, the groups' part of the shared variance is one of these.
_GROUP_PARTS = (0.0, 0.15, 0.35, 0.65, 1.0)
# Half sibs have 0.25, and cousins 0.125.
_CLOSE = 0.18
_LARGEST_FAMILY = 0.1


def indicator(groups: Ints) -> sparse.csr_array:
    """Rows by groups."""
    return sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))


def by_size(groups: Ints) -> Iterator[Ints]:
    """The groups of each size in turn: a row of members for each."""
    sizes = np.bincount(groups)[groups]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        yield alike[np.argsort(groups[alike], kind="stable")].reshape(-1, size)


def close_families(kinship: Any) -> Ints | None:
    """The sets that close relatives link; None if one of them holds much of the sample."""
    family = connected_components(sparse.csr_array(kinship > _CLOSE), directed=False)[1]
    return family if np.bincount(family).max() <= _LARGEST_FAMILY * len(family) else None


class Relatedness:
    """A kinship matrix with a mean diagonal of one, dense or sparse; groups; or both."""

    def __init__(self, kinship: Any, groups: Ints | None) -> None:
        self.kinship, self.groups = kinship, groups
        both = kinship is not None and groups is not None
        self.parts: tuple[float, ...] = _GROUP_PARTS if both else (float(kinship is None),)
        self._last: dict[float, tuple[Floats, tuple[Any, Floats]]] = {}

    def spectrum(self, root: Floats, part: float) -> tuple[Any, Floats]:
        """The eigenvectors and eigenvalues of the matrix, its rows and columns times ``root``."""
        if part not in self._last or not np.allclose(self._last[part][0], root, rtol=1e-10, atol=0):
            self._last[part] = root, self._decompose(root, part)
        return self._last[part][1]

    def _decompose(self, root: Floats, part: float) -> tuple[Any, Floats]:
        matrix = self.kinship
        if self.groups is not None and part:
            members = indicator(self.groups)
            if part == 1:
                sizes = members.T @ root**2
                lengths = np.sqrt(np.where(sizes > 0, sizes, 1.0))
                return sparse.diags_array(root / lengths[self.groups]) @ members, sizes
            matrix = (1 - part) * matrix + part * (members @ members.T)
        if not sparse.issparse(matrix):
            values, axes = linalg.eigh(matrix * root * root[:, None], driver="evd")
            return axes, np.maximum(values, 0.0)
        return _by_family(sparse.diags_array(root) @ matrix @ sparse.diags_array(root))


def _by_family(matrix: Any) -> tuple[Any, Floats]:
    """Decompose each set of connected rows apart, all sets of one size at once."""
    matrix = sparse.csr_array(matrix)
    family = connected_components(matrix, directed=False)[1]
    values, pieces = np.empty(len(family)), []
    for members in by_size(family):
        size = members.shape[1]
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        values[members], axes = np.linalg.eigh(matrix[rows, columns].reshape(-1, size, size))
        pieces.append((axes.ravel(), rows, columns))
    entries, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((entries, (rows, columns)), matrix.shape), np.maximum(values, 0.0)


@dataclass(frozen=True)
class Decorrelated:
    """``response`` is to be fitted on columns that went through ``mix``.

    ``shared`` is the fraction of the unexplained variance that related rows share, and ``genetic``
    the part of that fraction that goes with kinship. A SNP's test that ignored all this would be
    too large by about the factor ``inflation``.
    """

    response: Response
    mix: Mixer
    shared: float
    genetic: float
    inflation: float
    converged: bool


def decorrelate(
    response: Response, relative: Floats, related: Relatedness, design: Floats, fit: GLMFit
) -> Decorrelated:
    """Start from ``fit``, which took the rows as independent, with variances ``relative``."""
    conditional = related.kinship is not None
    free = not (conditional and response.is_binary)
    eta, parts, converged = fit.eta, related.parts, False
    for _ in range(_MAX_STEPS):
        score, weights = response.working(eta)
        outcome = eta + score / np.where(weights > 0, weights, np.inf)
        root = np.sqrt(weights)
        scaling = weights * relative if conditional else response.frequency
        scaling = np.sqrt(scaling * response.n / scaling.sum())
        centre = np.average(outcome, weights=weights)
        columns = np.column_stack([design, outcome - centre]) * root[:, None]
        options = [
            _Likelihood(related.spectrum(scaling, part), columns, fit.ridge, response.n, free)
            for part in parts
        ]
        place = int(np.argmin([option.lowest for option in options]))
        best, parts = options[place], parts[place : place + 1]
        moved = fixed = centre + design @ best.coef()
        if conditional:
            moved = outcome - Mixer(best.axes, best.shares, root)(outcome - fixed)
        change = float(weights @ (moved - eta) ** 2 / best.dispersion)
        if converged := response.is_least_squares or change < 1e-4:
            break
        steps = (eta + 0.5**halved * (moved - eta) for halved in range(20))
        if (valid := next((s for s in steps if np.isfinite(response.deviance(s))), None)) is None:
            break
        eta = valid
    if conditional and isinstance(response.family.link, families.links.Log):
        # Averaging over the random effect moves only the intercept, so means can be marginal.
        means = response.weights @ response.mean(fixed)
        outcome = outcome + np.log(response.weights @ response.y / means)
    mix = Mixer(best.axes, 1 - np.sqrt(1 - best.shares), root)
    working = Response(
        y=mix(outcome),
        family=families.Gaussian(),
        var_weights=weights / np.where(response.frequency > 0, response.frequency, 1.0),
        frequency=response.frequency,
        offset=np.zeros(len(eta)),
        groups=response.groups,
        relatives=response.relatives,
        dispersed=None if free else False,
    )
    shared = best.ratio / (1 + best.ratio)
    inflation = 1 + shared * best.relatives
    return Decorrelated(working, mix, shared, shared * (1 - parts[0]), inflation, converged)


class _Likelihood:
    """The restricted likelihood of the last of ``columns`` on the rest, at its best ratio."""

    def __init__(
        self, spectrum: tuple[Any, Floats], columns: Floats, ridge: Floats, n: float, free: bool
    ) -> None:
        self.axes, self._values = spectrum
        self._rotated, self._free = self.axes.T @ columns, free
        self._gram = columns.T @ columns + np.diag(np.append(ridge, 0.0))
        self._df = max(n - len(ridge), 1.0)
        grid = np.linspace(np.log(_RATIOS[0]), np.log(_RATIOS[1]), 13)
        near = int(np.argmin([self._loss(point) for point in grid]))
        bounds = grid[max(near - 1, 0)], grid[min(near + 1, len(grid) - 1)]
        best = optimize.minimize_scalar(self._loss, bounds=bounds, options={"xatol": 1e-4})
        self.ratio, self.lowest = float(np.exp(best.x)), float(best.fun)
        self.shares = 1 - 1 / (1 + self.ratio * self._values)
        self._best = self._factor(self.ratio)
        self.dispersion = self._best[-1, -1] ** 2 / self._df if free else 1.0

    @property
    def relatives(self) -> float:
        """A row's squared kinships with all other rows, summed, on average."""
        own = self.axes**2 @ self._values
        return float((self._values @ self._values - own @ own) / self._values.sum())

    def coef(self) -> Floats:
        return linalg.solve_triangular(self._best[:-1, :-1].T, self._best[-1, :-1])

    def _factor(self, ratio: float) -> Floats:
        shared = self._rotated * np.sqrt(1 - 1 / (1 + ratio * self._values))[:, None]
        return np.linalg.cholesky(
            self._gram - shared.T @ shared + np.diag(1e-12 * np.diag(self._gram))
        )

    def _loss(self, log_ratio: float) -> float:
        diagonal = np.diag(self._factor(np.exp(log_ratio)))
        squares = diagonal[-1] ** 2
        return float(
            np.log1p(np.exp(log_ratio) * self._values).sum()
            + 2 * np.log(diagonal[:-1]).sum()
            + (self._df * np.log(squares) if self._free else squares)
        )
