"""The samplers' prior on the effect of a SNP that is in the model.

Its coefficients fall into blocks: the constant, then one for each modifier. A block is flat, a
line or a curve. Given that, it is a mixture of Gaussians over shapes and sizes, which tend to lie
near a centre that all SNPs share: one centre for constants, one for the rest. The SNPs also share
a regime, which says how common it is for an effect to vary.

Beside random curves the first block has more columns, and as a curve it is shaped as those are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb

import numpy as np
from scipy.special import logsumexp

from gacm_sm import _tuning as tuning
from gacm_sm._prior.kernels import draw_sds, weigh_sizes
from gacm_sm._prior.shapes import curve_shape, sizes_about, visible
from gacm_sm._typing import Bools, Floats, Ints

FLAT, LINE, CURVE = 0, 1, 2
_LOG_REGIMES = np.log(list(tuning.REGIMES.values()))
# An SD that stands for zero, where a shape must use a block's first column.
_HAIR = 1e-4


@dataclass(frozen=True)
class Slab:
    """Shape a and size g give the scaled coefficients the SDs ``shapes[a] * sizes[g]``.

    Block b spans ``edges[b]:edges[b + 1]``. Given that it varies, ``log_shares[b, a]`` is the
    prior of shape a's kind, and ``log_about[c, b, a, g]`` that of the shape within its kind and
    of the size, about centre c. ``log_varying[r, m]`` is the prior of varying with m particular
    modifiers in regime r.
    """

    edges: Ints
    shapes: Floats
    kinds: Ints
    log_shares: Floats
    log_varying: Floats
    sizes: Floats
    log_about: Floats

    @cached_property
    def about(self) -> Floats:
        return np.exp(self.log_about)

    @cached_property
    def _log_constants(self) -> Floats:
        """By block, shape and size: a Gaussian's share over its normalizing constant."""
        sd = self.shapes[:, :, None] * self.sizes
        log_sd = np.add.reduceat(np.log(np.where(sd > 0, sd, 1.0)), self.edges[:-1], axis=1)
        return np.ascontiguousarray(self.log_shares[:, :, None] - log_sd.swapaxes(0, 1))

    def arguments(self, regime: int, first: int | None = None) -> tuple[np.ndarray, ...]:
        """The last ones of ``propose_blocks``; with ``first``, for that kind of first block."""
        shares = self.log_shares
        if first is not None:
            shares = shares.copy()
            shares[0, self.kinds != first] = -np.inf
        return (
            self.edges, self.shapes, self.kinds, shares, self.log_varying[regime],
            self.sizes, self.log_about,
        )  # fmt: skip

    def screen(
        self, information: Floats, scores: Floats, given: tuple[Ints, int] | None = None
    ) -> Floats:
        """The log Bayes factors of SNPs that share an information matrix, their blocks taken as
        orthogonal: of a constant effect, then of varying with one modifier, with two and so on.

        The centres and regime are ``given``, or else each block averages over them.
        """
        by_count = np.zeros((len(scores), 1))
        for block in range(len(self.edges) - 1):
            about = (
                self.about.mean(axis=0) if given is None else self.about[given[0][min(block, 1)]]
            )
            own, total = slice(*self.edges[block : block + 2]), np.full(len(scores), -np.inf)
            for a in (1 + np.flatnonzero(np.isfinite(self.log_shares[block, 1:]))).tolist():
                values, axes = self._spectrum(information, block, a)
                growth = 1 + np.outer(values, self.sizes**2)
                terms = (scores[:, own] @ axes) ** 2 @ (self.sizes**2 / growth)
                terms = (terms - np.log(growth).sum(axis=0)) / 2 + np.log(about[block, a])
                total = np.logaddexp(total, logsumexp(terms, axis=1) + self.log_shares[block, a])
            if block:
                padded = np.pad(by_count, ((0, 0), (1, 1)), constant_values=-np.inf)
                by_count = np.logaddexp(padded[:, 1:], padded[:, :-1] + total[:, None])
            else:
                by_count += total[:, None]
        if given is None:
            return by_count + logsumexp(self.log_varying + _LOG_REGIMES[:, None], axis=0)
        return by_count + self.log_varying[given[1]]

    def detectable(self, information: Floats) -> "Slab":
        """Without the sizes at which a block's shape is as good as zero to a SNP that has this
        information. Among related rows, shapes differ widely in that."""
        about = self.about.copy()
        for block, a in np.ndindex(about.shape[1:3]):
            best = self._spectrum(information, block, a)[0][-1]
            own = about[:, block, a] * visible(best, self.sizes)
            about[:, block, a] = own * (about[:, block, a].sum(axis=1) / own.sum(axis=1))[:, None]
        return replace(self, log_about=np.log(about))

    def _spectrum(self, information: Floats, block: int, a: int) -> tuple[Floats, Floats]:
        own = slice(*self.edges[block : block + 2])
        shape = self.shapes[a, own]
        values, axes = np.linalg.eigh(information[own, own] * np.outer(shape, shape))
        return np.maximum(values, 0.0), axes * shape[:, None]

    def kinds_of(self, used: Bools) -> Ints:
        """The kinds of SNPs' blocks, from the coefficients that they use."""
        line = self.shapes[LINE] > 0
        return np.maximum.reduceat(used * np.where(line, LINE, CURVE), self.edges[:-1], axis=1)

    def mixture(self, coef: Floats, kinds: Ints) -> "Mixture":
        """The prior density of some SNPs' coefficients, given their kinds."""
        density, by_centre = weigh_sizes(
            coef, kinds, self.edges, self.shapes, self.kinds, self._log_constants, self.sizes,
            self.about,
        )  # fmt: skip
        return Mixture(self, density, by_centre, np.logaddexp.reduce(by_centre, axis=1).sum())

    def sd(self, density: Floats, centres: Ints, rng: np.random.Generator) -> Floats:
        """Each coefficient's SD, its block's shape and size drawn in proportion to ``density``."""
        uniform = rng.random(density.shape[:2])
        return draw_sds(density, centres, uniform, self.edges, self.shapes, self.sizes, self.about)

    def draw_regime(self, kinds: Ints, rng: np.random.Generator) -> int:
        """Given the kinds of the SNPs' blocks."""
        varying = np.count_nonzero(kinds[:, 1:], axis=1)
        return int(choose(_LOG_REGIMES + self.log_varying[:, varying].sum(axis=1), rng))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """The coefficients of ``count`` SNPs, from the prior."""
        centres, regime = rng.integers(len(self.about), size=2), int(choose(_LOG_REGIMES, rng))
        sd = self.prior_sd(count, centres, regime, rng)
        return sd * rng.standard_normal(sd.shape)

    def prior_sd(self, count: int, centres: Ints, regime: int, rng: np.random.Generator) -> Floats:
        """The SDs of ``count`` SNPs' coefficients, drawn given only what all SNPs share."""
        modifiers = len(self.edges) - 2
        by_count = self.log_varying[regime] + _log_ways(modifiers)
        varying = choose(np.tile(by_count, (count, 1)), rng)
        flat = rng.permuted(np.arange(modifiers) >= varying[:, None], axis=1)
        allowed = np.ones((count, *self.log_shares.shape), dtype=bool)
        allowed[:, 1:] = flat[:, :, None] == (self.kinds == FLAT)
        return self.sd_among(allowed, centres, rng)

    def sd_among(self, allowed: Bools, centres: Ints, rng: np.random.Generator) -> Floats:
        """SDs drawn from the prior, among the shapes ``allowed`` for each SNP and block."""
        shares = np.exp(self.log_shares) * allowed
        return self.sd(np.repeat(shares[..., None], len(self.sizes), axis=3), centres, rng)


@dataclass(frozen=True)
class Mixture:
    """``log_density`` has shapes, sizes and centres summed out, and leaves out a constant."""

    slab: Slab
    density: Floats
    by_centre: Floats
    log_density: float

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Each coefficient's SD, and the centres, given the coefficients."""
        centres = choose(self.by_centre, rng)
        return self.slab.sd(self.density, centres, rng), centres


def make_slab(
    scales: list[Floats], sizes: Floats, smoothness: float | None, like: Floats | None = None
) -> Slab:
    """For modifiers whose basis has these ``scales``, where 1 marks a straight line. ``like`` has
    the SDs of any further columns of the first block."""
    like = np.empty(0) if like is None else like
    joined = np.concatenate([[1.0], np.full(len(like), 0.5), *scales])
    edges = np.cumsum([0, 1 + len(like), *map(len, scales)])
    line = joined == 1
    curves = tuning.CURVES if smoothness is None else [(smoothness, 1.0)]
    bends = [curve_shape(joined, power, bend) for power, bend in curves]
    kinds = np.array([FLAT, LINE] + [CURVE] * len(curves))
    lines = tuning.LINE_SHARE * np.logical_or.reduceat(line, edges[:-1])
    bent = (1 - tuning.LINE_SHARE) * np.logical_or.reduceat(~line, edges[:-1])
    if len(like):
        lines[0], bent[0] = 1 - tuning.LIKE_BACKGROUND / 2, tuning.LIKE_BACKGROUND / 2
        for shape in bends:
            shape[: edges[1]] = np.append(_HAIR, like)
    shares = np.array([np.arange(len(lines)) > 0, lines / (lines + bent), bent / (lines + bent)])
    with np.errstate(divide="ignore"):
        log_shares = np.ascontiguousarray(np.log(shares[kinds].T))
    near = sizes_about(np.log(sizes), tuning.SPREAD, tuning.OUTLYING)
    preferences = np.insert(
        tuning.PREFERENCES if smoothness is None else [[1.0]], [0, 0], 1.0, axis=1
    )
    about = np.einsum("ta,cg->tcag", preferences, near).reshape(-1, 1, len(kinds), len(sizes))
    about = np.repeat(about, len(lines), axis=1)
    shapes = np.array([np.zeros(len(line)), line, *bends])
    return Slab(edges, shapes, kinds, log_shares, _log_varying(len(scales)), sizes, np.log(about))


def _log_varying(modifiers: int) -> Floats:
    counts = np.outer(np.log(list(tuning.REGIMES)), np.arange(modifiers + 1))
    return counts - np.logaddexp.reduce(counts, axis=1)[:, None] - _log_ways(modifiers)


def _log_ways(modifiers: int) -> Floats:
    return np.log([float(comb(modifiers, m)) for m in range(modifiers + 1)])


def choose(log_weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw an index along the last axis."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)
