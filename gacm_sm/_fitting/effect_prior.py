"""The prior on one SNP's effect: a mixture of Gaussians over shapes and sizes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from gacm_sm._fitting.glm import residual_spread
from gacm_sm._fitting.problem import Block, Problem
from gacm_sm._typing import Floats, Ints

# The smallest size, in standard errors of a constant effect. Less is as good as no effect.
_SMALLEST = 2.0
# The prior shares of the varying shapes count for this many SNPs.
_CONVICTION = 3.0
# The chance that a varying effect's size has nothing to do with the others'.
_ATYPICAL = 0.35


@dataclass(frozen=True)
class EffectPrior:
    """Component (a, b) gives the scaled coefficients the SDs ``shapes[a] * sizes[b]``.

    Components are numbered shape by shape; shape 0 is the constant effect. ``log_weights`` sum
    to one among the constant components, and to one among the varying. The share of SNPs whose
    effect varies has a uniform prior, and the shares of the varying shapes a Dirichlet prior; most
    varying effects are near one unknown size. The SNPs of a set learn all three from each other.
    """

    shapes: Floats
    sizes: Floats
    log_weights: Floats

    def sd(self, component: int) -> Floats:
        shape, size = divmod(component, len(self.sizes))
        return self.shapes[shape] * self.sizes[size]

    def log_weights_given(self, others: Ints) -> Floats:
        """One SNP's log prior over components, given the other SNPs' components."""
        if len(self.shapes) == 1:
            return self.log_weights
        seen = np.bincount(others // len(self.sizes), minlength=len(self.shapes))
        varying = (seen[1:].sum() + 1) / (len(others) + 2)
        shares = np.exp(self.log_weights).reshape(len(seen), -1).sum(axis=1)
        factors = varying * (_CONVICTION + seen / shares) / (_CONVICTION + seen[1:].sum())
        factors[0] = 1 - varying
        count = len(self.sizes)
        typical = np.log(self._size_around[:, others[others >= count] % count]).sum(axis=1)
        by_size = np.tile(count * softmax(typical) @ self._size_around, (len(seen), 1))
        by_size[0] = 1.0
        return self.log_weights + np.log(factors[:, None] * by_size).ravel()

    @cached_property
    def _size_around(self) -> Floats:
        """For each typical size of the varying effects, the chances of one SNP's size."""
        steps = np.arange(len(self.sizes))
        near = softmax(-0.5 * (steps[:, None] - steps) ** 2, axis=1)
        return _ATYPICAL / len(steps) + (1 - _ATYPICAL) * near

    def log_probability(self, components: Ints) -> float:
        """The log prior of all the SNPs' components together."""
        return float(
            sum(self.log_weights_given(components[:k])[c] for k, c in enumerate(components))
        )

    def log_factors(self, information: Floats, score: Floats) -> Floats:
        """Each component's log Bayes factor, for SNPs with quadratic log-likelihoods."""
        shaped = information[:, None] * (self.shapes[:, :, None] * self.shapes[:, None, :])
        values, axes = np.linalg.eigh(shaped)
        rotated = np.einsum("lak,lakj->laj", score[:, None] * self.shapes, axes)
        variances = self.sizes[:, None] ** 2
        growth = 1 + variances * np.maximum(values, 0.0)[:, :, None]
        terms = variances * rotated[:, :, None] ** 2 / growth - np.log(growth)
        return terms.sum(axis=-1).reshape(len(score), len(self.log_weights)) / 2

    def screen(self, information: Floats, scores: Floats) -> Floats:
        """The mixture's log Bayes factor for many SNPs that share one information matrix."""
        total = np.full(len(scores), -np.inf)
        variances = self.sizes**2
        by_shape = self.log_weights.reshape(len(self.shapes), -1)
        for shape, weights in zip(self.shapes, by_shape, strict=True):
            values, axes = np.linalg.eigh(information * np.outer(shape, shape))
            growth = 1 + np.outer(np.maximum(values, 0.0), variances)
            terms = ((scores * shape) @ axes) ** 2 @ (variances / growth) - np.log(growth).sum(0)
            total = np.logaddexp(total, logsumexp(terms / 2 + weights, axis=1))
        return total


def standard_error(problem: Problem, dispersion: float) -> float:
    """That of a standardized SNP's constant effect."""
    return float(np.sqrt(dispersion / problem.null[0].weights.sum()))


def size_range(problem: Problem, dispersion: float) -> tuple[float, float]:
    """From barely detectable at this dispersion, to all that is unexplained without SNPs."""
    largest = min(residual_spread(problem.response, problem.null[0]), problem.prior_sd)
    return min(_SMALLEST * standard_error(problem, dispersion), largest / 2), largest


def size_grid(smallest: float, largest: float) -> Floats:
    """Even in the logarithm, in steps of at most the square root of two."""
    return np.geomspace(smallest, largest, int(np.ceil(2 * np.log2(largest / smallest))) + 1)


def default_prior(problem: Problem) -> EffectPrior:
    """Over the default shapes and sizes."""
    sizes = size_grid(*size_range(problem, problem.null[1]))
    shapes, shares = _shapes(problem.blocks)
    return EffectPrior(shapes, sizes, np.repeat(np.log(shares / len(sizes)), len(sizes)))


def _shapes(blocks: list[Block]) -> tuple[Floats, Floats]:
    """Constant, or varying with one modifier or with all, in one of four manners."""
    owner = np.repeat(np.arange(len(blocks)), [len(block.scales) for block in blocks])
    scales = np.concatenate([np.empty(0), *(block.scales for block in blocks)])
    manners = [
        (np.ones(len(scales)), 0.4),  # smooth, as the basis is scaled
        (scales == 1, 0.2),  # straight lines
        (scales**-0.75, 0.2),  # rough: bumps and steps
        (np.full(len(scales), 0.25), 0.2),  # slight, beside a larger constant
    ]
    targets = [(owner == k, 0.5 / len(blocks)) for k in range(len(blocks))] + [(owner >= 0, 0.5)]
    shapes, shares = [np.zeros(len(scales))], [0.0]
    for target, target_share in targets:
        for manner, manner_share in manners:
            shapes.append(1.0 * target * manner)
            shares.append(target_share * manner_share)
    distinct, which = np.unique(np.insert(shapes, 0, 1.0, axis=1), axis=0, return_inverse=True)
    merged = np.bincount(which.ravel(), shares)
    return distinct, np.append(1.0, merged[1:] / merged[1:].sum())
