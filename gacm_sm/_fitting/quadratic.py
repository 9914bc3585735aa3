"""The group lasso on a quadratic model of the likelihood: one step of the working set.

The model starts from the exact gradient, and only its curvature is approximate: it is applied in
single precision, with weights that may be a few steps old. That can cost a step more, but cannot
move the point at which the steps end.
"""

import numpy as np
from scipy import linalg

from gacm_sm._design.operator import Blocks
from gacm_sm._fitting.glm import factorize
from gacm_sm._fitting.kernels import TILE, sweep
from gacm_sm._runtime.vectors import aligned_zeros
from gacm_sm._typing import Floats, Ints

_EXTRAPOLATE_EVERY = 6
# After this many sweeps the gradient is taken anew, so that rounding cannot stall them.
_MOST_SWEEPS = 120


class Curvature:
    """The information under fixed ``weights``. Each SNP's block is decomposed once."""

    def __init__(self, base: Floats, ridge: Floats, weights: Floats) -> None:
        self.weights, self._base, self._ridge = weights, base, ridge
        factor = factorize(base, weights, ridge)
        self._inverse = linalg.cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
        self._heaviest = weights.max()
        self._single_weights = _padded(weights[None] / self._heaviest)[0]
        self._base_tiles, self._shared_tiles = _tiles(base.T[None]), np.empty(0)
        self._blocks: dict[int, tuple[Floats, Floats]] = {}

    def drift(self, weights: Floats) -> float:
        """How far other weights are from these, as a fraction."""
        return float(np.abs(weights - self.weights).sum() / weights.sum())

    def descend(
        self,
        blocks: Blocks,
        names: Ints,
        thresholds: Floats,
        start: Floats,
        gradient: Floats,
        tol: float,
        budget: int,
    ) -> tuple[Floats, int]:
        """Where block coordinate descent gets from ``start``, and in how many sweeps.

        ``start`` and the log-likelihood's ``gradient`` there hold the base, then SNP after SNP.
        """
        curvatures, axes = self._decomposed(blocks, names)
        snps, tiles, q = _padded(blocks.snps), self._tiles_of(blocks), len(self._ridge)
        # In these units the change of the predictor is safe in single precision.
        unit = thresholds.min() / self._heaviest
        state, change, n = start.copy(), _padded(np.zeros((1, snps.shape[1])))[0], len(self._base)

        def objective(point: Floats, moved: Floats) -> float:
            norms = np.linalg.norm(point[q:].reshape(len(snps), -1), axis=1)
            smooth = (moved @ (self.weights * moved) + self._ridge @ point[:q] ** 2) / 2
            return float(smooth - gradient @ (point - start) + thresholds @ norms)

        history: list[Floats] = []
        sweeps, worst = 0, np.inf
        while sweeps < min(budget, _MOST_SWEEPS) and worst > tol:
            worst = sweep(
                snps, tiles, self._base_tiles, self._single_weights, self._heaviest, unit, axes,
                curvatures, thresholds, self._inverse, self._ridge, gradient, state, change,
            )  # fmt: skip
            sweeps += 1
            history.append(state.copy())
            if len(history) == _EXTRAPOLATE_EVERY and worst > tol:
                guess, reached = _anderson(np.array(history)), unit * change[:n].astype(np.float64)
                jump = guess - state
                moved = self._base @ jump[:q] + blocks.product(jump[q:].reshape(len(snps), -1))
                if objective(guess, reached + moved) < objective(state, reached):
                    state, change[:n] = guess, (reached + moved) / unit
                history.clear()
        return state, sweeps

    def _decomposed(self, blocks: Blocks, names: Ints) -> tuple[Floats, Floats]:
        keys = names.tolist()
        if new := [place for place, key in enumerate(keys) if key not in self._blocks]:
            values, axes = np.linalg.eigh(blocks.part(np.array(new)).grams(self.weights))
            values = np.maximum(values, 1e-12 * values[:, -1:])
            self._blocks.update((keys[j], (values[k], axes[k])) for k, j in enumerate(new))
        found = [self._blocks[key] for key in keys]
        return np.array([block[0] for block in found]), np.array([block[1] for block in found])

    def _tiles_of(self, blocks: Blocks) -> np.ndarray:
        if not blocks.shared:
            return _tiles(blocks.bases)
        if not self._shared_tiles.size:
            self._shared_tiles = _tiles(blocks.bases)
        return self._shared_tiles


def _padded(rows: Floats) -> np.ndarray:
    """In single precision, with zeros up to a whole number of tiles."""
    count, n = rows.shape
    padded = aligned_zeros((count, n + -n % TILE), np.float32)
    padded[:, :n] = rows
    return padded


def _tiles(bases: Floats) -> np.ndarray:
    """Each basis as tiles by columns by the people of a tile: the order in which it is read."""
    count, width, n = bases.shape
    tiles = aligned_zeros((count, -(-n // TILE), width, TILE), np.float32)
    for basis, tiled in zip(bases, tiles, strict=True):
        tiled[:] = _padded(basis).reshape(width, -1, TILE).transpose(1, 0, 2)
    return tiles


def _anderson(history: Floats) -> Floats:
    """Extrapolate from the last sweeps, which zigzag between SNPs in strong LD."""
    steps = np.diff(history, axis=0)
    gram = steps @ steps.T
    gram += (1e-12 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    mix = np.linalg.solve(gram / np.trace(gram), np.ones(len(gram)))
    return mix @ history[1:] / mix.sum()
