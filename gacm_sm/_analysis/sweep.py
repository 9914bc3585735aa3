"""One pass over the SNPs, each against its own baseline, on threads or on a cluster."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from gacm_sm._analysis.notes import noise_notes
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._inference.frame import Frame, Shapes, Snps
from gacm_sm._messages import Note, note
from gacm_sm._noise.components import Kinship
from gacm_sm._noise.left_out import Baseline, leave_out, sets_to_leave_out
from gacm_sm._records.data import ModelData
from gacm_sm._runtime import progress_bar
from gacm_sm._runtime.cluster import current_client
from gacm_sm._runtime.threads import count_threads, on_threads
from gacm_sm._typing import Floats, Ints

_RUN = 8192
# Beyond so many genotypes the pass is in single precision, which moves a z by 0.002 at most.
_LARGE = 2**28
# Small differences matter for a SNP of which the covariates leave less than this share, or which
# explains more of some column. It is summed again in double precision.
_LITTLE_LEFT = 0.1
# A SNP of which the covariates leave less than this share is one of them.
_NOTHING_LEFT = 1e-8


class Job(Protocol):
    """Gives a row for each SNP, from its products with ``columns`` and its count of carriers."""

    columns: Floats

    def __call__(self, snps: Snps, products: Floats, carriers: Floats) -> Floats: ...


class Sweep:
    """``first`` is the first of the model's null fits, whose noise the others share."""

    def __init__(self, data: ModelData, shapes: Shapes | None = None) -> None:
        self._data, self._pairs = data, list(data.null_fits())
        self.first, random = self._pairs[0][1], data.null.random
        model = data.null if data.background is None else data.background.model
        self._large = data.size > _LARGE
        # Among many SNPs, a few duplicates are not worth the pass that would find them.
        self.candidates = data.snps.moments.sd > 0 if self._large else data.screening.candidates
        self.frame = Frame(model, self.first, data.snps, self.candidates, shapes)
        self._sets = None
        own = random.components.get(Kinship.name) if random else None
        if isinstance(data.sample.kinship, str) and own and isinstance(own.covariance, np.ndarray):
            chromosomes = data.sample.genotypes.variants["chrom"]
            self._sets = sets_to_leave_out(chromosomes, data.snps, self.first)

    @property
    def at_the_edge(self) -> bool:
        return self.frame.at_the_edge(Baseline.of(self.first))

    @property
    def notes(self) -> list[Note]:
        """What was modelled beyond the family's own variance."""
        data, null = self._data, self.first
        notes = list(noise_notes(data, null.noise, null.dispersion, data.response))
        if self._sets is not None:
            message = "Each chromosome was tested under the kinship of the others."
            notes.append(note("left out", message))
        return notes

    def run(
        self,
        prepare: Callable[[Frame, Baseline], Job],
        title: str,
        progress: bool,
        meet: Callable[[Ints, Baseline], None] = lambda *_: None,
    ) -> Iterator[tuple[Ints, Floats]]:
        """Runs of SNPs, each with its rows from the job that is prepared for its baseline.

        ``meet`` is shown each baseline and its SNPs.
        """
        with progress_bar(progress, title, "SNPs", self._data.snps.p) as bar:
            for batch in self._batches():
                for among, baseline in batch:
                    meet(among, baseline)
                for among, rows in self._over(batch, prepare):
                    bar.update(len(among))
                    yield among, rows

    def in_order(
        self, prepare: Callable[[Frame, Baseline], Job], title: str, progress: bool
    ) -> Iterator[tuple[slice, Floats]]:
        """As ``run``, but rows wait until those of all earlier SNPs are there."""
        done, waiting = 0, list[tuple[Ints, Floats]]()
        for part in self.run(prepare, title, progress):
            waiting.append(part)
            if part[0].min() == done:
                among, rows = (np.concatenate(own) for own in zip(*waiting, strict=True))
                order = np.argsort(among)
                ready = int(np.count_nonzero(among[order] == done + np.arange(len(among))))
                yield slice(done, done + ready), rows[order[:ready]]
                done, waiting = done + ready, [(among[order[ready:]], rows[order[ready:]])]

    def _batches(self) -> Iterator[list[tuple[Ints, Baseline]]]:
        """All baselines at once, unless each holds matrices of people by people."""
        if self._sets is None:
            yield [(among, Baseline.of(null)) for among, null in self._pairs if len(among)]
            return
        random, snps = self._data.null.random, self._data.snps
        assert random is not None
        for among, null in self._pairs:
            for label in np.unique(self._sets[among]):
                left = np.flatnonzero(self._sets == label)
                baseline = leave_out(null, random, snps, left, self.frame.basis)
                yield [(np.intersect1d(among, left), baseline)]

    def _over(
        self, batch: list[tuple[Ints, Baseline]], prepare: Callable[[Frame, Baseline], Job]
    ) -> Iterator[tuple[Ints, Floats]]:
        snps = self._data.snps
        jobs = _Jobs(prepare, self.frame, [baseline for _, baseline in batch], self._large)
        values = np.column_stack([np.full(snps.p, -1), np.arange(snps.p)])
        for k, (among, _) in enumerate(batch):
            values[among, 0] = k
        if (client := current_client()) is not None:
            parts = snps.on_shards(client, jobs, values)
        else:
            # The first call fills the caches, which threads would each do for themselves.
            snps.take(np.arange(1))
            threads = 1 if snps.small or len(batch) > 1 else count_threads()
            runs = [
                run
                for among, _ in batch
                for run in np.array_split(among, threads * -(-len(among) // (threads * _RUN)))
            ]
            parts = on_threads(lambda run: jobs(snps, run, values[run]), runs)
        yield from ((part[:, 0].astype(np.intp), part[:, 1:]) for part in parts if len(part))


class _Jobs:
    """Prepares a baseline's job where and when its SNPs come up, and keeps only the last few."""

    def __init__(
        self,
        prepare: Callable[[Frame, Baseline], Job],
        frame: Frame,
        baselines: list[Baseline],
        rough: bool,
    ) -> None:
        self._prepare, self._frame, self._baselines, self._rough = prepare, frame, baselines, rough
        self._ready: dict[int, Job] = {}

    def __call__(self, snps: StandardizedGenotypes, among: Ints, values: Floats) -> Floats:
        """``values`` has each SNP's baseline or -1, and its place among all.

        Each row found starts with that place.
        """
        found = []
        for k in np.unique(values[values[:, 0] >= 0, 0]).astype(int).tolist():
            job = self._ready.get(k) or self._prepare(self._frame, self._baselines[k])
            self._ready = dict([*self._ready.items()][-1:]) | {k: job}
            own = values[:, 0] == k
            found.append(np.column_stack([values[own, 1], self._rows(job, snps, among[own])]))
        return np.vstack(found) if found else np.empty((0, 1))

    def _rows(self, job: Job, snps: StandardizedGenotypes, among: Ints) -> Floats:
        """One product gives the scores, and what the covariates explain of each SNP."""
        frame, width = self._frame, job.columns.shape[1]
        # The first axis is the intercept, which explains nothing of a centred SNP.
        columns = np.vstack([job.columns.T, frame.weighted_axes.T[1:]]).T
        products, powers, carriers = snps.survey(columns, among, self._rough)

        def left() -> Floats:
            return powers[0] - (products[:, width:] ** 2).sum(axis=1) / frame.n

        if self._rough:
            sizes = frame.n * np.einsum("ik,ik,i->k", columns, columns, 1 / frame.frequency)
            close = (products**2 > _LITTLE_LEFT * sizes)[:, :width].any(axis=1)
            close |= (left() < _LITTLE_LEFT) & (powers[0] > 0)
            for j in np.flatnonzero(close):
                products[j] = snps.take(among[j : j + 1])[0] @ columns
        own = Snps(snps, among, powers[1:], np.where(left() > _NOTHING_LEFT, left(), np.nan))
        return job(own, products[:, :width], carriers)
