"""Propose a SNP's blocks from their posterior under a quadratic log-likelihood."""

import numpy as np

from gacm_sm._runtime import kernel
from gacm_sm._typing import Floats, Ints


@kernel
def _factor(
    information: Floats,
    score: Floats,
    shape: Floats,
    size: float,
    lo: int,
    hi: int,
    work: Floats,
) -> float:
    """The log Bayes factor of one Gaussian prior on the coefficients ``lo:hi``.

    ``work`` gets the Cholesky factor of the whitened precision, and in its last row the solved
    score.
    """
    squares, log_determinant = 0.0, 0.0
    for i in range(hi - lo):
        sd = size * shape[lo + i]
        solved = sd * score[lo + i]
        for j in range(i + 1):
            value = sd * size * shape[lo + j] * information[lo + i, lo + j]
            for k in range(j):
                value -= work[i, k] * work[j, k]
            if j < i:
                work[i, j] = value / work[j, j]
                solved -= work[i, j] * work[-1, j]
            else:
                work[i, i] = np.sqrt(1.0 + max(value, 0.0))
        work[-1, i] = solved / work[i, i]
        squares += work[-1, i] ** 2
        log_determinant += np.log(work[i, i])
    return squares / 2 - log_determinant


@kernel
def propose_blocks(
    information: Floats,
    gradient: Floats,
    coef: Floats,
    kinds: Ints,
    first: int,
    last: int,
    noise: Floats,
    uniform: Floats,
    centres: Ints,
    edges: Ints,
    shapes: Floats,
    manner_kinds: Ints,
    log_shares: Floats,
    log_varying: Floats,
    sizes: Floats,
    log_sizes: Floats,
) -> float:
    """Draw the blocks ``first:last`` in turn into ``coef`` and ``kinds``; the log of prior over
    proposal. With an empty ``uniform`` nothing is drawn, and the given blocks are weighed.

    ``gradient`` is the log-likelihood's where these blocks are zero. The arguments from ``edges``
    on are a ``Slab``'s fields.
    """
    width, count = len(coef), len(sizes)
    work, score = np.empty((width + 1, width)), np.empty(width)
    weights, ends = np.empty(len(shapes) * count), np.empty(len(shapes), np.intp)
    varying, ratio = 0, 0.0
    for block in range(1, len(kinds)):
        varying += kinds[block] > 0 and not first <= block < last
    for block in range(first, last):
        lo, hi = edges[block], edges[block + 1]
        for i in range(lo, hi):
            score[i] = gradient[i]
            for j in range(edges[first], lo):
                score[i] -= information[i, j] * coef[j]
        peak = -np.inf
        for a in range(len(shapes)):
            ends[a] = lo
            while ends[a] < hi and shapes[a, ends[a]] > 0:
                ends[a] += 1
            share = log_shares[block, a]
            if block > 0 and manner_kinds[a] > 0:
                share += log_varying[varying + 1] - log_varying[varying]
            for g in range(count):
                weight = share + log_sizes[centres[min(block, 1)], g]
                if share > -np.inf:
                    weight += _factor(information, score, shapes[a], sizes[g], lo, ends[a], work)
                weights[a * count + g], peak = weight, max(peak, weight)
        total = 0.0
        for c in range(len(weights)):
            total += np.exp(weights[c] - peak)
            weights[c] = total

        if len(uniform):
            c = 0
            while c < len(weights) - 1 and weights[c] <= uniform[block] * total:
                c += 1
            a, size = c // count, sizes[c % count]
            _factor(information, score, shapes[a], size, lo, ends[a], work)
            kinds[block] = manner_kinds[a]
            for i in range(ends[a] - lo - 1, -1, -1):
                value = work[-1, i] + noise[lo + i]
                for j in range(i + 1, ends[a] - lo):
                    value -= work[j, i] * work[-1, j]
                work[-1, i] = value / work[i, i]
            for i in range(lo, hi):
                coef[i] = size * shapes[a, i] * work[-1, i - lo] if i < ends[a] else 0.0

        ratio += peak + np.log(total)
        for i in range(lo, hi):
            ratio -= score[i] * coef[i]
            for j in range(lo, hi):
                ratio += coef[i] * information[i, j] * coef[j] / 2
        varying += block > 0 and kinds[block] > 0
    return ratio
