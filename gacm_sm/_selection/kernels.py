"""Block coordinate descent for the group lasso, on columns that are never formed."""

from typing import Any

import numpy as np

from gacm_sm._runtime import kernel
from gacm_sm._runtime.vectors import add, load, multiply, splat, store
from gacm_sm._typing import Floats

_LANES = 16
# Four vectors of people at a time keep the arithmetic units busy.
TILE = 4 * _LANES


@kernel
def _block_norm(target: Floats, curvature: Floats, threshold: float) -> float:
    """The root h of sum((target / (curvature * h + threshold))**2) = 1: the new block's norm.

    Newton's method on the inverse square root of that sum, which is almost a straight line.
    """
    norm = 0.0
    for _ in range(100):
        total, slope = 0.0, 0.0
        for k in range(len(target)):
            denominator = curvature[k] * norm + threshold
            term = (target[k] / denominator) ** 2
            total += term
            slope += term * curvature[k] / denominator
        excess = np.sqrt(total) - 1.0
        if excess < 1e-13 or slope <= 0.0:
            break
        norm += excess * total / slope
    return norm


@kernel
def _advance(
    last_snp: np.ndarray,
    last_basis: np.ndarray,
    step: np.ndarray,
    snp: np.ndarray,
    basis: np.ndarray,
    weights: np.ndarray,
    change: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the last block's ``step`` to ``change``, and sum the next block's columns against it.

    Doing both tile by tile reads a shared basis once. ``sums`` gets a vector for each column.
    """
    zero, width = splat(np.float32(0.0)), basis.shape[1]
    for k in range(width):
        store(sums, k * _LANES, zero)
    for tile in range(len(basis)):
        a = b = c = d = zero
        for k in range(len(step)):
            factor, at = splat(step[k]), (tile * len(step) + k) * TILE
            a = add(a, multiply(factor, load(last_basis, at)))
            b = add(b, multiply(factor, load(last_basis, at + _LANES)))
            c = add(c, multiply(factor, load(last_basis, at + 2 * _LANES)))
            d = add(d, multiply(factor, load(last_basis, at + 3 * _LANES)))
        at = tile * TILE
        a = _moved(a, last_snp, snp, weights, change, at)
        b = _moved(b, last_snp, snp, weights, change, at + _LANES)
        c = _moved(c, last_snp, snp, weights, change, at + 2 * _LANES)
        d = _moved(d, last_snp, snp, weights, change, at + 3 * _LANES)
        for k in range(width):
            at = (tile * width + k) * TILE
            total = add(load(sums, k * _LANES), multiply(a, load(basis, at)))
            total = add(total, multiply(b, load(basis, at + _LANES)))
            total = add(total, multiply(c, load(basis, at + 2 * _LANES)))
            store(sums, k * _LANES, add(total, multiply(d, load(basis, at + 3 * _LANES))))


@kernel
def _moved(
    effect: Any,
    last_snp: np.ndarray,
    snp: np.ndarray,
    weights: np.ndarray,
    change: np.ndarray,
    at: int,
) -> Any:
    """Move one vector of people by an effect; their weighted change times the next SNP."""
    moved = add(load(change, at), multiply(effect, load(last_snp, at)))
    store(change, at, moved)
    return multiply(multiply(moved, load(weights, at)), load(snp, at))


@kernel
def _slope(start: Floats, sums: np.ndarray, scale: float, slope: Floats) -> None:
    """The gradient now, from the one at the start."""
    for k in range(len(start)):
        total = 0.0
        for lane in range(_LANES):
            total += sums[k, lane]
        slope[k] = start[k] - scale * total


@kernel
def _minimize_block(
    gradient: Floats, axes: Floats, curvature: Floats, threshold: float, coef: Floats, work: Floats
) -> float:
    """Set ``coef`` to its block's minimum, and return by how much it violated optimality."""
    width, size, miss = len(coef), 0.0, 0.0
    for k in range(width):
        size += coef[k] ** 2
    pull = threshold / np.sqrt(size) if size > 0.0 else 0.0
    for k in range(width):
        miss += (gradient[k] - pull * coef[k]) ** 2
    violation = np.sqrt(miss) / threshold - (0.0 if size > 0.0 else 1.0)
    if violation <= 0.0:
        return 0.0
    for a in range(width):
        work[a] = 0.0
    for k in range(width):
        for a in range(width):
            work[a] += axes[k, a] * (gradient[k] + curvature[a] * coef[k])
    norm = _block_norm(work, curvature, threshold)
    for a in range(width):
        work[a] *= norm / (curvature[a] * norm + threshold)
    for k in range(width):
        total = 0.0
        for a in range(width):
            total += axes[k, a] * work[a]
        coef[k] = total
    return violation


@kernel
def sweep(
    snps: np.ndarray,
    bases: np.ndarray,
    base: np.ndarray,
    weights: np.ndarray,
    heaviest: float,
    unit: float,
    axes: Floats,
    curvatures: Floats,
    thresholds: Floats,
    inverse: Floats,
    ridge: Floats,
    gradient: Floats,
    state: Floats,
    change: np.ndarray,
) -> float:
    """Minimize a quadratic group lasso exactly in each SNP's block in turn, then in the base.

    The first four arguments are in single precision, the bases in tiles and the weights relative
    to the ``heaviest``. ``axes`` and ``curvatures`` decompose each block's information, and
    ``inverse`` is that of the base's. ``state`` and the ``change`` of the predictor, counted in
    ``unit``, are updated in place; ``gradient`` holds where the change is zero. Returns the
    largest violation of optimality met, relative to the block's threshold.
    """
    width, q = curvatures.shape[1], len(ridge)
    sums, step = np.empty((width + q, _LANES), np.float32), np.empty(width + q, np.float32)
    slope, before, work = np.empty(width + q), np.empty(width), np.empty(width)
    ones = np.empty(len(change), np.float32)
    for i in range(len(ones)):
        ones[i] = 1.0
    worst, last, moving = 0.0, 0, 0
    for j in range(len(snps)):
        previous, basis = bases[last % len(bases)], bases[j % len(bases)]
        _advance(snps[last], previous, step[:moving], snps[j], basis, weights, change, sums)
        _slope(gradient[q + j * width : q + (j + 1) * width], sums, heaviest * unit, slope)
        coef = state[q + j * width : q + (j + 1) * width]
        for k in range(width):
            before[k] = coef[k]
        violation = _minimize_block(slope, axes[j], curvatures[j], thresholds[j], coef, work)
        for k in range(width):
            step[k] = (coef[k] - before[k]) / unit
        worst, last, moving = max(worst, violation), j, width if violation > 0.0 else 0

    previous = bases[last % len(bases)]
    _advance(snps[last], previous, step[:moving], ones, base[0], weights, change, sums)
    _slope(gradient[:q], sums, heaviest * unit, slope)
    for k in range(q):
        slope[k] -= ridge[k] * state[k]
    for k in range(q):
        total = 0.0
        for a in range(q):
            total += inverse[k, a] * slope[a]
        state[k] += total
        step[k] = total / unit
    _advance(ones, base[0], step[:q], ones, base[0], weights, change, sums)
    return worst
