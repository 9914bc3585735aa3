"""From a model's data to the draws of its posterior: the noise that is held, and the chains."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

import numpy as np

from gacm_sm import _tuning as tuning
from gacm_sm._bayes.chain import Chain, Run, Schedule, inclusion, runs, starting_sets
from gacm_sm._bayes.coefficients import choose_sampler
from gacm_sm._bayes.draws import Draws
from gacm_sm._bayes.prior import Prior, default_sizes, make_target
from gacm_sm._bayes.state import Target
from gacm_sm._design.coordinates import joined_scales
from gacm_sm._genotypes.structure import weighted_sums
from gacm_sm._glm.priors import JointFit
from gacm_sm._glm.residuals import leverages
from gacm_sm._noise.components import RandomEffects
from gacm_sm._noise.likeness import learn_likeness
from gacm_sm._noise.null_model import Noise, NullFit
from gacm_sm._records.data import ModelData
from gacm_sm._selection.calibration import evidence_inflation
from gacm_sm._selection.problem import Problem
from gacm_sm._selection.stages import SelectionOptions
from gacm_sm._typing import Floats, Ints

BY_CHROMOSOME = "Gibbs by chromosome"
_PILOT_SWEEPS = 100


@dataclass(frozen=True)
class Sampling:
    """``runs`` gives ever longer ones, on the user's scale and with each SNP's probability as
    ``conditional``."""

    data: ModelData
    target: Target
    prior: Prior
    sampler: str
    runs: Iterator[Run]

    def beside(self, draws: Draws) -> "Sampling":
        """With data that have in their offset whatever background these draws lack."""
        if self.sampler != BY_CHROMOSOME:
            return self
        return replace(self, data=self.data.beside(np.unique(draws.snp)))


@dataclass(frozen=True)
class Sampler:
    """A SNP's twin ``standing`` has their pooled ``log_odds``. Where none has any, the model holds
    the ``forced`` SNPs. Unless ``learn``, the family's variance stands."""

    prior: Prior
    log_odds: Floats
    standing: Ints
    forced: Ints
    learn: bool
    schedule: Schedule
    rng: np.random.Generator
    workers: int
    progress: bool

    def __call__(self, data: ModelData) -> Sampling:
        found = self.forced
        if not np.isfinite(self.log_odds).any():
            data = data.beside(found)
        elif data.background is not None:
            return self._beside_background(data)
        else:
            found = self._allowed(data.selector(learn=self.learn)(data.response))
        prior, target, sampler = self._around(data, found)
        chains = [Chain(target, sampler, own, found, rng) for own, rng in self._starts(found)]
        each = runs(chains, self.schedule, self.workers, self.progress)
        return Sampling(data, target, prior, sampler, _finished(data, each, inclusion))

    def _around(self, data: ModelData, found: Ints) -> tuple[Prior, Target, str]:
        """The posterior under the noise around some SNPs, and the sampler for it."""
        selects = bool(np.isfinite(self.log_odds).any())
        noise, start = self._noise(data, found, selects)
        null, inflation = data.null.under(noise), 1.0
        if selects and (self.learn or data.null.random):
            likeness = learn_likeness(data.null, data.snps, data.screening.candidates)
            inflation = evidence_inflation(data.selector().problem(null), found, likeness)
        dispersion = start.dispersion if noise.response.has_dispersion else 1.0
        if noise.mixed and noise.response.has_dispersion:
            dispersion = float(np.median(noise.mixed.noise * noise.response.var_weights))
        elif not noise.mixed and not noise.response.is_least_squares:
            # Under a link, strong effects use up information, so the least one seen is larger.
            weights = start.fit.weights
            leverage = leverages(start.regressors.design, start.fit)
            leverage /= np.maximum(data.response.frequency, 1)
            spare = weights @ (1 - np.minimum(leverage, tuning.MOST_USED))
            dispersion *= max(null.fit.weights.sum() / spare, 1.0)
        prior, target = self._target(data, null, inflation, dispersion)
        return prior, target, choose_sampler(target.likelihood.response, start.fit.eta)

    def _noise(self, data: ModelData, snps: Ints, selects: bool) -> tuple[Noise, JointFit]:
        """Around some SNPs, as for their estimate; and their fit as if rows were independent."""
        model, response = data.null, data.response
        learn = self.learn and not (model.random is None and response.counts_events)
        start, variance = model.with_snps(data.snps.raw(snps), response, "auto", learn)
        # As in the penalized fit, outliers are winsorized only where they could select a SNP.
        y = variance.tamed if selects else response.y
        variance = replace(variance, response=replace(variance.response, y=y), tamed=y)
        noise = model.noise(variance, start, learn)
        if model.random and noise.mixed and response.is_binary:
            own = noise.mixed.noise * response.working(start.fit.eta)[1] / response.frequency
            if (
                noise.mixed.basis.shape[1] > 1
                and np.quantile(own, 0.05) < tuning.LEAST_BINARY_NOISE
            ):
                levels = RandomEffects(list(model.random.components.values()))
                noise = replace(model, random=levels).noise(variance, start, learn)
        slight = noise.mixed and noise.mixed.inflation < tuning.HARMLESS_INFLATION
        # As in selection: a working outcome finds fewer strong effects than the true likelihood.
        return Noise(
            variance
        ) if slight and selects and not response.is_least_squares else noise, start

    def _beside_background(self, data: ModelData) -> Sampling:
        # The kernels are compiled on first use, which most fits can be spared.
        from gacm_sm._bayes.polygenic import PolygenicChain, make_genome, with_base

        background = data.background
        assert background is not None
        path = data.selector(options=SelectionOptions(search=True), learn=self.learn).select(
            data.response
        )
        found, varying = map(
            self._allowed, (path.snps, path.snps[path.chances_of_constancy() < 0.5])
        )
        null = background.model.fit(self.learn)
        prior, target = self._target(data, null, path.inflation, null.dispersion)
        genome = make_genome(
            target, list(background.null_fits(target.problem.null)), found, varying
        )
        pilot = PolygenicChain(genome, found, np.zeros(len(self.log_odds), bool), self.rng)
        kept = pilot.run(_PILOT_SWEEPS, 1, 3 * _PILOT_SWEEPS, None)[1] >= tuning.KEPT_PIP
        kept[found] = True
        chains = [PolygenicChain(genome, own, kept, rng) for own, rng in self._starts(found)]

        def completed(run: Run) -> Run:
            draws, snps = run.draws, np.unique(run.draws.snp)
            means = np.array([draws.coef[draws.entries[j]].sum(axis=0) for j in snps]) / len(draws)
            basis = target.problem.operator.basis
            sums = weighted_sums(data.snps, snps, means.reshape(len(snps), basis.shape[1]))
            change = (sums * basis).sum(axis=1) + data.beside(snps).polygenic - background.offset
            return run._replace(
                draws=with_base(draws, target.problem.null.shifted(change), self.rng)
            )

        each = map(completed, runs(chains, self.schedule, self.workers, self.progress, "threads"))
        return Sampling(
            data, target, prior, BY_CHROMOSOME, _finished(data, each, lambda run: run.conditional)
        )

    def _allowed(self, snps: Ints) -> Ints:
        standing = np.unique(self.standing[snps])
        return standing[np.isfinite(self.log_odds[standing])]

    def _starts(self, found: Ints) -> Iterator[tuple[Ints, np.random.Generator]]:
        count = self.schedule.chains
        sets = starting_sets(found, self.log_odds, count, self.rng)
        return zip(sets, self.rng.spawn(count), strict=True)

    def _target(
        self, data: ModelData, null: NullFit, inflation: float, dispersion: float
    ) -> tuple[Prior, Target]:
        problem = replace(sampling_problem(data, null, self.forced), inflation=inflation)
        problem = replace(
            problem,
            candidates=np.isfinite(self.log_odds)
            | np.isin(np.arange(len(self.log_odds)), self.forced),
        )
        sizes = self.prior.effect_size or default_sizes(problem, dispersion)
        target = make_target(problem, self.prior, self.log_odds, dispersion)
        return replace(self.prior, effect_size=sizes), target


def sampling_problem(data: ModelData, null: NullFit, forced: Ints) -> Problem:
    """On bases that keep lines apart from curves, with any adjusted covariates as a modifier."""
    own, whitener = data.coordinates, null.noise.whitener
    base, modifiers = own.base(own.orthonormal_bases), own.modifiers(own.orthonormal_bases)
    null = replace(null, base=whitener(base) if whitener else base, modifiers=modifiers)
    return data.selector(forced).problem(null)


@contextmanager
def rescuing(draws: Draws, scale: str = "for one allele") -> Iterator[None]:
    """Should a step fail that the results cannot do without, the draws go to a file first."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if not isinstance(error, Warning):
            with tempfile.NamedTemporaryFile(prefix="draws-", suffix=".npz", delete=False) as file:
                np.savez(file, **{own.name: getattr(draws, own.name) for own in fields(draws)})
            error.add_note(f"The draws, with effects {scale}, are in {file.name} for numpy.load.")
        raise


def _finished(
    data: ModelData, each: Iterator[Run], probabilities: Callable[[Run], Floats]
) -> Iterator[Run]:
    for run in each:
        with rescuing(run.draws, "on the sampler's scale"):
            finished = Run(_on_user_scale(data, run.draws), probabilities(run), run.thin)
        yield finished


def _on_user_scale(data: ModelData, draws: Draws) -> Draws:
    coordinates = data.coordinates
    bases = coordinates.orthonormal_bases
    to_user = coordinates.to_user_scale(np.empty((0, len(coordinates.share))), bases)
    own = np.delete(np.arange(len(to_user)), 1 + np.arange(len(data.layout.kept)))
    scales = np.append(1.0, joined_scales(coordinates.modifiers(bases)))
    coef = draws.coef @ (to_user[np.ix_(own, own)] * scales).T
    coef /= data.snps.moments.sd[draws.snp, None]
    return replace(draws, base=draws.base @ to_user.T, coef=coef)
