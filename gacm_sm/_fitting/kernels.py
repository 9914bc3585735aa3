"""Block coordinate descent for the group lasso, on columns that are never formed."""

import numpy as np

from gacm_sm._runtime import kernel
from gacm_sm._typing import Floats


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
def sweep(
    snps: Floats,
    bases: Floats,
    weights: Floats,
    axes: Floats,
    curvatures: Floats,
    thresholds: Floats,
    coef: Floats,
    residual: Floats,
    change: Floats,
) -> float:
    """Minimize a weighted least-squares group lasso exactly in each block, in turn.

    ``snps`` and ``bases`` are those of ``Blocks``. ``axes`` and ``curvatures`` are the
    eigenvectors and eigenvalues of each block's cross-product. ``coef``, the weighted
    ``residual`` and the ``change`` of the predictor are updated in place. Returns the largest
    violation of optimality met, relative to the block's threshold.
    """
    _, width, n = bases.shape
    work = np.empty(n)
    gradient, target, step = np.empty(width), np.empty(width), np.empty(width)
    worst = 0.0
    for j in range(len(snps)):
        basis = bases[j % len(bases)]
        for i in range(n):
            work[i] = snps[j, i] * residual[i]
        size = 0.0
        for k in range(width):
            total = 0.0
            for i in range(n):
                total += basis[k, i] * work[i]
            gradient[k] = total
            size += coef[j, k] ** 2
        pull = thresholds[j] / np.sqrt(size) if size > 0.0 else 0.0
        miss = 0.0
        for k in range(width):
            miss += (gradient[k] - pull * coef[j, k]) ** 2
        violation = np.sqrt(miss) / thresholds[j] - (0.0 if size > 0.0 else 1.0)
        if violation <= 0.0:
            continue
        worst = max(worst, violation)

        for a in range(width):
            total = 0.0
            for k in range(width):
                total += axes[j, k, a] * (gradient[k] + curvatures[j, a] * coef[j, k])
            target[a] = total
        norm = _block_norm(target, curvatures[j], thresholds[j])
        for a in range(width):
            target[a] *= norm / (curvatures[j, a] * norm + thresholds[j])
        for k in range(width):
            total = 0.0
            for a in range(width):
                total += axes[j, k, a] * target[a]
            step[k] = total - coef[j, k]
            coef[j, k] = total

        for i in range(n):
            work[i] = 0.0
        for k in range(width):
            for i in range(n):
                work[i] += basis[k, i] * step[k]
        for i in range(n):
            moved = work[i] * snps[j, i]
            change[i] += moved
            residual[i] -= weights[i] * moved
    return worst
