"""The analysed rows of the genotypes: mean-imputed, centred and scaled."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from gacm_sm._genotypes.source import Source, column_blocks, portable, read_blocks
from gacm_sm._messages import DataError, listing
from gacm_sm._runtime.cluster import count_slots, current_client, on_workers, send
from gacm_sm._runtime.memory import cache_bytes
from gacm_sm._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from distributed import Client, Future

    from gacm_sm._genotypes.packed import Calls, PackedRun

# Up to this many genotypes, plain BLAS on doubles is too quick to be worth improving.
_SMALL = 2**20
# With no more SNPs than this, decoding them beats building tables, or asking a cluster.
_FEW = 96
# A copy in double precision saves little beside that in single, so it is kept only up to this size.
_RESIDENT_BYTES = 2**30
# A run of so many SNPs is worth a task; and no cluster needs more shards than this.
_TASK_SNPS, _MOST_SHARDS = 4096, 1024
# Single-precision BLAS sums over this many people at a time, which bounds its error.
_SINGLE_PEOPLE = 1024
_SINGLE_ROUNDING = 2.0**-24
# Sums of sorted, equal terms were seen to lose five roundings, which this keeps below 0.002.
_MOST_CANCELLED = 0.002 / (8 * _SINGLE_ROUNDING)
# A range this small beside the mean is rounding error, not variation.
_ROUNDING = 1e-12
_CACHES = ("_calls", "_tally", "_doubles", "_singles", "_shards")


@dataclass(frozen=True)
class Moments:
    """Per-SNP summaries over the analysed rows. ``sd`` is zero where a SNP does not vary."""

    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    missing: Ints

    def of(self, snps: Ints) -> Moments:
        return Moments(*(values[snps] for values in vars(self).values()))


def _moments_of_values(source: Source, frequency: Floats, names: pd.Index) -> Moments:
    """In one pass over any source."""
    p = source.shape[1]
    mean, sd, low, high = np.zeros((4, p))
    missing = np.zeros(p, dtype=np.intp)
    for block, values in read_blocks(source, "Reading genotypes"):
        if (infinite := np.isinf(values).any(axis=0)).any():
            raise DataError(
                f"SNP {listing(names[block[infinite]])} holds infinite values. Correct them, "
                "or mark them missing with NaN."
            )
        absent = np.isnan(values)
        missing[block] = absent.sum(axis=0)
        low[block], high[block] = np.fmin.reduce(values), np.fmax.reduce(values)
        values[absent] = 0.0
        called = frequency @ ~absent
        mean[block] = frequency @ values / np.where(called > 0, called, 1.0)
        values -= mean[block]
        values[absent] = 0.0
        sd[block] = np.sqrt(frequency @ values**2 / frequency.sum())
    return _moments(mean, sd, low, high, missing)


def _moments_of_tally(levels: Floats, counts: Floats, totals: Floats) -> Moments:
    """From how many people, of what total frequency, have each of a SNP's levels or NaN."""
    absent = np.isnan(levels)
    seen, weights = np.where(counts > 0, levels, np.nan), np.where(absent, 0.0, totals)
    called, values = weights.sum(axis=1), np.where(absent, 0.0, levels)
    mean = (weights * values).sum(axis=1) / np.where(called > 0, called, 1.0)
    sd = np.sqrt((weights * (values - mean[:, None]) ** 2).sum(axis=1) / totals.sum(axis=1))
    missing = (counts * absent).sum(axis=1).astype(np.intp)
    return _moments(mean, sd, np.fmin.reduce(seen, axis=1), np.fmax.reduce(seen, axis=1), missing)


def _moments(mean: Floats, sd: Floats, low: Floats, high: Floats, missing: Ints) -> Moments:
    # The range of a SNP that is never called is NaN, which fails too.
    varies = high - low > _ROUNDING * np.abs(mean)
    return Moments(mean, np.where(varies, sd, 0.0), low, high, missing)


class StandardizedGenotypes:
    """SNPs by people, each SNP with mean 0 and variance 1 under the frequency weights.

    Hard calls are held at two bits each, and dosages as floats if there is room for them. The
    caches of this object take up to ``share`` of that room. The frequencies are positive. Unless
    ``moments`` are given, the SNPs are summarized at once.
    """

    def __init__(
        self,
        source: Source,
        frequency: Floats,
        names: pd.Index,
        moments: Moments | None = None,
        share: float = 1.0,
    ) -> None:
        self._source, self._frequency, self._share = source, frequency, share
        (self.n, self.p), self.names = source.shape, names
        self._shards: tuple[str, list[tuple[Ints, Future]]] = ("", [])
        self.moments = moments or self._summarize()

    def _summarize(self) -> Moments:
        if self._calls is None:
            return _moments_of_values(self._source, self._frequency, self.names)
        return _moments_of_tally(self._calls.values(np.arange(self.p)), *self._tally)

    def __getstate__(self) -> dict[str, object]:
        kept = {name: value for name, value in vars(self).items() if name not in _CACHES}
        return kept | {"_shards": ("", [])}

    @property
    def small(self) -> bool:
        """Whether a pass costs less than planning how to avoid it."""
        return self.n * self.p <= _SMALL * self._share

    def raw(self, snps: Ints) -> Floats:
        """The named SNPs on the user's scale, missing calls imputed: SNPs by people."""
        values = self._source.read(np.arange(self.n), snps).T
        return np.where(np.isnan(values), self.moments.mean[snps, None], values)

    def take(self, snps: Ints) -> Floats:
        """The named SNPs, standardized: SNPs by people."""
        if self._calls is not None:
            return self._calls.decode(snps, self._levels(snps))
        return self._read(snps) if self._doubles is None else self._doubles[snps]

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """One pass over all SNPs, as doubles."""
        for block in column_blocks(self.n, self.p):
            span = slice(int(block[0]), int(block[-1]) + 1)
            yield span, self.take(block) if self._doubles is None else self._doubles[span]

    def runs(self, snps: Ints) -> Iterator[tuple[Ints, PackedRun | np.ndarray]]:
        """Some SNPs a run at a time, as they are held: packed, or in single precision."""
        if self._calls is not None:
            yield from self._calls.runs(snps, self._levels(snps))
            return
        for block in column_blocks(self.n, len(snps)):
            own = snps[block]
            yield (
                own,
                self.take(own).astype(np.float32) if self._singles is None else self._singles[own],
            )

    @property
    def is_packed(self) -> bool:
        """Whether the kernels make the passes, and not BLAS."""
        return self._calls is not None

    def rough_times(self, matrix: Floats, among: Ints) -> Floats:
        """``times``, to some five digits where that is quicker."""
        if current_client() is not None or self._calls is None or len(among) <= _FEW:
            return self.times(matrix, among)
        size = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        return self._packed_times(matrix / size, among, np.float32) * size

    def times(self, matrix: Floats, among: Ints | None = None) -> Floats:
        """The product of all SNPs, or some, with a matrix that has a row per person."""
        snps = np.arange(self.p) if among is None else among
        if (client := current_client()) is not None and len(snps) > _FEW:
            return self._gather(client, "times", matrix, snps)
        if self._calls is not None and len(snps) > _FEW:
            return self._packed_times(matrix, snps, np.float64)
        if 2 * len(snps) > self.p and self._doubles is not None:
            return (self._doubles @ matrix)[snps]
        product = np.empty((len(snps), matrix.shape[1]))
        for block in column_blocks(self.n, len(snps)):
            product[block] = self.take(snps[block]) @ matrix
        return product

    def norms(self, matrix: Floats, among: Ints) -> Floats:
        """The lengths of the rows of ``times``, in single precision where that is quicker.

        A second column has a bound on each one's error.
        """
        if (client := current_client()) is not None and len(among) > _FEW:
            return self._gather(client, "norms", matrix, among)
        size, about = float(np.linalg.norm(matrix)), self.moments
        if len(among) <= _FEW or not size or (self._calls is None and self._singles is None):
            return np.linalg.norm(self.times(matrix, among), axis=1)[:, None] * [1.0, 0.0]
        # Scaled, the matrix can neither overflow nor vanish in single precision.
        if self._calls is not None:
            from gacm_sm._genotypes.packed import roundings

            product = self._packed_times(matrix / size, among, np.float32)
            spread = np.where(about.sd[among] > 0, about.sd[among], np.inf)
            offset = (self._calls.top[among] - about.mean[among]) / spread
            errors = roundings(about.missing[among]) * np.hypot(1.0, offset)
        else:
            product = self._single_times((matrix / size).astype(np.float32), among)
            errors = np.full(len(among), _SINGLE_PEOPLE + 4.0)
        errors *= _SINGLE_ROUNDING * np.linalg.norm(self._per_unit(matrix))
        return np.column_stack([size * np.linalg.norm(product, axis=1), errors])

    def reach(self, matrix: Floats) -> float:
        """The greatest length that a row of ``times(matrix)`` can have, whatever the SNP."""
        scaled = self._per_unit(matrix)
        return float(np.sqrt(max(np.linalg.eigvalsh(scaled.T @ scaled)[-1], 0.0)))

    def survey(
        self, matrix: Floats, snps: Ints, rough: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """``times``; a row for each of the moments 2, 3, 4 and 6; and the counts of carriers.

        ``rough`` products of hard calls are right to 0.002 of a standard error or better, and the
        same in any run of SNPs.
        """
        share = self._frequency / self._frequency.sum()
        if self._calls is not None:
            levels, counts = self._levels(snps), self._tally[0][snps]
            shares = self._tally[1][snps] / self._frequency.sum()
            squares = levels * levels
            terms = squares, squares * levels, squares**2, squares**2 * squares
            powers = np.array([np.einsum("jk,jk->j", shares, own) for own in terms])
            carriers = (counts * self.carriers(snps, levels)).sum(axis=1)
            if not rough:
                return self.times(matrix, snps), powers, carriers
            # Where nearly all have the same nonzero code, their sums cancel and roundings add up.
            fragile = np.abs(levels[:, 0]) * np.sqrt(self.n) > _MOST_CANCELLED
            size = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
            product = np.empty((len(snps), matrix.shape[1]))
            for some, dtype in ((fragile, np.float64), (~fragile, np.float32)):
                if some.any():
                    product[some] = self._packed_times(matrix / size, snps[some], dtype) * size
            return product, powers, carriers
        product = np.empty((len(snps), matrix.shape[1]))
        powers, carriers = np.empty((4, len(snps))), np.empty(len(snps))
        for block in column_blocks(self.n, len(snps)):
            values = self.take(snps[block])
            squares = values * values
            cubes = squares * values
            powers[:, block] = [x @ share for x in (squares, cubes, squares**2, cubes**2)]
            product[block] = values @ matrix
            carriers[block] = self.carriers(snps[block], values).sum(axis=1)
        return product, powers, carriers

    def on_shards(
        self,
        client: Client,
        job: Callable[[StandardizedGenotypes, Ints, Floats], Floats],
        values: Floats,
    ) -> Iterator[Floats]:
        """``job`` of each shard's genotypes, all their places, and their part of ``values``."""
        tasks = [(shard, run - run[0], values[run]) for run, shard in self._shards_on(client)]
        return on_workers(client, job, tasks)

    def varies(self, people: Bools) -> Bools:
        """Which SNPs take more than one value among some of the people."""
        if self._calls is None:
            return np.concatenate([np.ptp(x[:, people], axis=1) > 0 for _, x in self.blocks()])
        snps = np.arange(self.p)
        counts = self._calls.tally(people.astype(np.float64), snps)[0]
        seen = np.where(counts > 0, self._levels(snps), np.nan)
        return np.fmax.reduce(seen, axis=1) > np.fmin.reduce(seen, axis=1)

    def carriers(self, snps: slice | Ints, values: Floats) -> Bools:
        """Who is called, and away from the commoner end of the range, in standardized ``values``.

        For a genotype these are the carriers of the minor allele.
        """
        about = self.moments
        low, high, mean = (part[snps, None] for part in (about.low, about.high, about.mean))
        sd = np.where(about.sd[snps, None] > 0, about.sd[snps, None], np.nan)
        towards = np.where(mean - low <= high - mean, 1.0, -1.0)
        edge = (np.where(towards > 0, low, high) - mean + towards * (high - low) / 4) / sd
        found = values * towards > edge * towards
        return found & ((values != 0) | (about.missing[snps, None] == 0))

    @property
    def _room(self) -> float:
        return self._share * cache_bytes()

    @cached_property
    def _calls(self) -> Calls | None:
        if self.small:
            return None
        from gacm_sm._genotypes.packed import find_calls

        return find_calls(self._source, self._room)

    @cached_property
    def _tally(self) -> tuple[Floats, Floats]:
        assert self._calls is not None
        return self._calls.tally(self._frequency, np.arange(self.p))

    @cached_property
    def _doubles(self) -> Floats | None:
        # A third of the room is left for the copy in single precision.
        room = min(_RESIDENT_BYTES * self._share, self._room * 2 / 3)
        if self._calls is not None or 8 * self.n * self.p > room:
            return None
        return self._resident(self._read, np.float64)

    @cached_property
    def _singles(self) -> np.ndarray | None:
        if self.small or 4 * self.n * self.p > self._room:
            return None
        return self._resident(self.take, np.float32)

    def _resident(self, read: Callable[[Ints], Floats], dtype: DTypeLike) -> np.ndarray:
        values = np.empty((self.p, self.n), dtype=dtype)
        for block in column_blocks(self.n, self.p):
            values[block] = read(block)
        return values

    def _read(self, snps: Ints) -> Floats:
        return np.ascontiguousarray(self._scaled(self.raw(snps), snps))

    def _scaled(self, values: Floats, snps: Ints) -> Floats:
        sd = self.moments.sd[snps, None]
        return (values - self.moments.mean[snps, None]) / np.where(sd > 0, sd, np.inf)

    def _levels(self, snps: Ints) -> Floats:
        """What each code of some packed SNPs stands for, standardized."""
        assert self._calls is not None
        levels = self._scaled(self._calls.values(snps), snps)
        return np.where(np.isnan(levels), 0.0, levels)

    def _per_unit(self, matrix: Floats) -> Floats:
        """The matrix as a SNP of length one meets it."""
        return matrix * np.sqrt(self._frequency.sum() / self._frequency)[:, None]

    def _packed_times(self, matrix: Floats, snps: Ints, dtype: DTypeLike) -> Floats:
        assert self._calls is not None
        sd, mean_steps = self.moments.sd[snps], self._calls.top[snps] - self.moments.mean[snps]
        product = np.outer(mean_steps, matrix.sum(axis=0))
        product -= self._calls.steps_times(matrix, snps, mean_steps, dtype)
        product /= np.where(sd > 0, sd, np.inf)[:, None]
        return product

    def _single_times(self, matrix: np.ndarray, snps: Ints) -> Floats:
        assert self._singles is not None
        product = np.zeros((len(snps), matrix.shape[1]))
        for block in column_blocks(self.n, len(snps)):
            wanted = snps[block]
            in_a_row = (np.diff(wanted) == 1).all()
            values = self._singles[slice(wanted[0], wanted[-1] + 1) if in_a_row else wanted]
            for start in range(0, self.n, _SINGLE_PEOPLE):
                people = slice(start, start + _SINGLE_PEOPLE)
                product[block] += values[:, people] @ matrix[people]
        return product

    def _shards_on(self, client: Client) -> list[tuple[Ints, Future]]:
        """Runs of SNPs, each with its future on the cluster. They are sent once."""
        if self._shards[0] != client.id or any(s.cancelled() for _, s in self._shards[1]):
            # Enough to keep busy the workers that join later, yet each worth a task.
            count = max(2 * count_slots(client), min(self.p // (4 * _TASK_SNPS), _MOST_SHARDS))
            runs = np.array_split(np.arange(self.p), min(count, self.p))
            self._shards = client.id, [(run, send(client, self._shard(run))) for run in runs]
        return self._shards[1]

    def _shard(self, snps: Ints) -> StandardizedGenotypes:
        source = portable(self._source, np.arange(self.n), snps)
        # Workers know the SNPs by their places, so no names are sent.
        places, moments = pd.RangeIndex(len(snps)), self.moments.of(snps)
        return StandardizedGenotypes(source, self._frequency, places, moments, len(snps) / self.p)

    def _gather(self, client: Client, method: str, matrix: Floats, snps: Ints) -> Floats:
        """A method's row for each of some SNPs, from the shards that hold them."""
        shards, order = self._shards_on(client), np.argsort(snps, kind="stable")
        parts = np.split(snps[order], np.searchsorted(snps[order], [r[0] for r, _ in shards[1:]]))
        tasks = [(s, part - run[0]) for (run, s), part in zip(shards, parts, strict=True)]
        job = partial(_on_shard, method, matrix)
        found = on_workers(client, job, [task for task in tasks if len(task[1])])
        return np.vstack(list(found))[np.argsort(order)]


def _on_shard(method: str, matrix: Floats, shard: StandardizedGenotypes, among: Ints) -> Floats:
    return getattr(shard, method)(matrix, among)
