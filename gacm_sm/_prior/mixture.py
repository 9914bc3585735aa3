"""The prior on one SNP's effect during selection: a mixture of Gaussians over shapes and sizes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from gacm_sm import _tuning as tuning
from gacm_sm._design.coordinates import Modifier, joined_scales
from gacm_sm._noise.mixed_model import MixedModel
from gacm_sm._noise.null_model import NullFit
from gacm_sm._prior.shapes import curve_shape, size_grid, size_range, sizes_about, visible
from gacm_sm._typing import Floats, Ints


@dataclass(frozen=True)
class EffectPrior:
    """Component (a, b) gives the scaled coefficients the SDs ``shapes[a] * sizes[b]``.

    Components are numbered shape by shape; shape 0 is the constant effect. ``log_weights`` sum
    to one among the constant components, and to one among the varying. The share of SNPs whose
    effect varies has a uniform prior, and the shares of the varying shapes a Dirichlet prior; most
    varying effects are near one unknown size. The SNPs of a set learn all three from each other.

    Where there is a ``turn``, the last shape is that of its columns, not of the coefficients.
    ``elsewhere`` counts more SNPs with constant and with varying effects, outside the set.
    """

    shapes: Floats
    sizes: Floats
    log_weights: Floats
    turn: Floats | None = None
    elsewhere: tuple[int, int] = (0, 0)

    @cached_property
    def roots(self) -> Floats:
        """For each shape, a square root of the coefficients' covariance at size one."""
        roots = self.shapes[:, None] * np.eye(self.shapes.shape[1])
        if self.turn is not None:
            roots[-1] = self.turn @ roots[-1]
        return roots

    def turns(self, components: Ints) -> dict[int, Floats]:
        """By their places, the SNPs whose columns are turned."""
        last = np.flatnonzero(components // len(self.sizes) == len(self.shapes) - 1)
        return {} if self.turn is None else dict.fromkeys(last.tolist(), self.turn)

    def sd(self, component: int) -> Floats:
        shape, size = divmod(component, len(self.sizes))
        return self.shapes[shape] * self.sizes[size]

    def log_weights_given(self, others: Ints) -> Floats:
        """One SNP's log prior over components, given the other SNPs' components."""
        if len(self.shapes) == 1:
            return self.log_weights
        seen = np.bincount(others // len(self.sizes), minlength=len(self.shapes))
        varying = (seen[1:].sum() + self.elsewhere[1] + 1) / (len(others) + sum(self.elsewhere) + 2)
        shares = np.exp(self.log_weights).reshape(len(seen), -1).sum(axis=1)
        factors = (
            varying * (tuning.CONVICTION + seen / shares) / (tuning.CONVICTION + seen[1:].sum())
        )
        factors[0] = 1 - varying
        count = len(self.sizes)
        typical = np.log(self._size_around[:, others[others >= count] % count]).sum(axis=1)
        by_size = np.tile(count * softmax(typical) @ self._size_around, (len(seen), 1))
        by_size[0] = 1.0
        if self.turn is not None:
            weights = np.exp(self.log_weights).reshape(by_size.shape)
            by_size *= (shares / (weights * by_size).sum(axis=1))[:, None]
        return self.log_weights + np.log(factors[:, None] * by_size).ravel()

    @cached_property
    def _size_around(self) -> Floats:
        """For each typical size of the varying effects, the chances of one SNP's size."""
        return sizes_about(np.arange(float(len(self.sizes))), 1.0, tuning.ATYPICAL)

    def log_probability(self, components: Ints) -> float:
        """The log prior of all the SNPs' components together."""
        return float(
            sum(self.log_weights_given(components[:k])[c] for k, c in enumerate(components))
        )

    def log_factors(self, information: Floats, score: Floats) -> Floats:
        """Each component's log Bayes factor, for SNPs with quadratic log-likelihoods."""
        values, axes = np.linalg.eigh(self.roots.swapaxes(1, 2) @ information[:, None] @ self.roots)
        rotated = np.einsum("alk,lakj->laj", score @ self.roots, axes)
        variances = self.sizes[:, None] ** 2
        growth = 1 + variances * np.maximum(values, 0.0)[:, :, None]
        terms = variances * rotated[:, :, None] ** 2 / growth - np.log(growth)
        return terms.sum(axis=-1).reshape(len(score), len(self.log_weights)) / 2

    def screen(self, information: Floats, scores: Floats) -> Floats:
        """The mixture's log Bayes factor for many SNPs that share one information matrix."""
        total = np.full(len(scores), -np.inf)
        variances = self.sizes**2
        by_shape = self.log_weights.reshape(len(self.shapes), -1)
        for root, weights in zip(self.roots, by_shape, strict=True):
            values, axes = np.linalg.eigh(root.T @ information @ root)
            growth = 1 + np.outer(np.maximum(values, 0.0), variances)
            terms = (scores @ (root @ axes)) ** 2 @ (variances / growth) - np.log(growth).sum(0)
            total = np.logaddexp(total, logsumexp(terms / 2 + weights, axis=1))
        return total


def default_prior(null: NullFit) -> EffectPrior:
    """Over the default shapes and sizes."""
    sizes = size_grid(*size_range(null, null.dispersion))
    shapes, shares = _shapes(null.modifiers)
    return EffectPrior(shapes, sizes, np.repeat(np.log(shares / len(sizes)), len(sizes)))


def beside_random_curves(
    prior: EffectPrior, mixed: MixedModel, basis: Floats, information: Floats
) -> EffectPrior:
    """With one more shape: that of the random curves, which are the sum of many genes' effects.

    Shapes then differ widely in how well they are measured, so each has its own smallest size.
    ``information`` is a typical SNP's, on the ``basis``.
    """
    values, axes = np.linalg.eigh(np.sum(list(mixed.covariances.values()), axis=0))
    curves = mixed.basis @ (axes * np.sqrt(np.maximum(values, 0.0)))
    root = np.sqrt(mixed.averaging)[:, None]
    turn = np.linalg.lstsq(basis * root, curves * root / np.linalg.norm(curves * root), rcond=None)[
        0
    ]
    values, axes = np.linalg.eigh(turn @ turn.T)
    sds = np.sqrt(np.where(values > 1e-8 * values[-1], values, 0.0))
    prior = replace(prior, shapes=np.vstack([prior.shapes, sds]), turn=axes)

    shares = np.exp(prior.log_weights).reshape(-1, len(prior.sizes)).sum(axis=1)
    shares = np.append(shares * (1 - tuning.LIKE_BACKGROUND), tuning.LIKE_BACKGROUND)
    shares[0] = 1.0
    best = np.linalg.eigvalsh(prior.roots.swapaxes(1, 2) @ information @ prior.roots)[:, -1]
    weights = visible(best, prior.sizes)
    weights *= (shares / weights.sum(axis=1))[:, None]
    return replace(prior, log_weights=np.log(weights).ravel())


def _shapes(modifiers: list[Modifier]) -> tuple[Floats, Floats]:
    """Constant, or varying with one modifier or with all, in one of a few shapes."""
    owner = np.repeat(np.arange(len(modifiers)), [len(own.scales) for own in modifiers])
    scales = joined_scales(modifiers)
    targets = [(owner == k, 0.5 / len(modifiers)) for k in range(len(modifiers))] + [
        (owner >= 0, 0.5)
    ]
    shapes, shares = [np.zeros(len(scales))], [0.0]
    for target, target_share in targets:
        for (power, bend, factor), share in tuning.SELECTION_SHAPES.items():
            shapes.append(factor * target * curve_shape(scales, power, bend))
            shares.append(target_share * share)
    distinct, which = np.unique(np.insert(shapes, 0, 1.0, axis=1), axis=0, return_inverse=True)
    merged = np.bincount(which.ravel(), shares)
    return distinct, np.append(1.0, merged[1:] / merged[1:].sum())
