"""The model without SNPs, which is fitted once and then serves the fit, the scan and Bayes."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gacm_sm import _tuning as tuning
from gacm_sm._design.basis import CurveBasis
from gacm_sm._design.coordinates import Coordinates, Modifier, joined_scales, scaled_basis
from gacm_sm._design.tensor import Design
from gacm_sm._glm.priors import JointFit, Regressors, fit_jointly, observations, regressors
from gacm_sm._glm.response import Response
from gacm_sm._glm.solver import GLMFit, effect_unit, fit_glm, fit_intercept, fit_with_prior
from gacm_sm._noise.components import RandomEffects
from gacm_sm._noise.mixed_model import MixedModel, fit_mixed_model
from gacm_sm._noise.partition import MixedTask
from gacm_sm._noise.variance import Variance, learn_variance
from gacm_sm._noise.whitener import Whitener
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Noise:
    """What was learned of the errors around one set of SNPs."""

    variance: Variance
    mixed: MixedModel | None = None

    @property
    def response(self) -> Response:
        """What the solvers fit, on columns that went through the ``whitener``."""
        return self.mixed.response if self.mixed else self.variance.response

    @property
    def whitener(self) -> Whitener | None:
        return self.mixed.whitener if self.mixed else None

    def shifted(self, eta: Floats) -> "Noise":
        """With one more part of the predictor held fixed."""
        variance, mixed = (
            replace(self.variance, response=self.variance.response.shifted(eta)),
            self.mixed,
        )
        if mixed is not None:
            response = replace(mixed.response, y=mixed.response.y - mixed.whitener(eta))
            mixed = replace(mixed, response=response, outcome=mixed.outcome - eta)
        return Noise(variance, mixed)

    def close_to(self, other: "Noise") -> bool:
        if self.mixed and other.mixed:
            return self.variance.close_to(other.variance) and self.mixed.close_to(other.mixed)
        shared = sum(sum(own.mixed.shares.values()) for own in (self, other) if own.mixed)
        return self.variance.close_to(other.variance) and shared < tuning.SAME_SHARE


@dataclass(frozen=True)
class NullFit:
    """The intercept, covariates and main effects, fitted to ``response`` under some ``noise``.

    ``base`` has their whitened columns, and ``widths`` the relative SDs of their priors. ``unit``
    is the size of an effect, where a whitened outcome no longer shows it.
    """

    noise: Noise
    response: Response
    base: Floats
    widths: Floats
    n_covariates: int
    modifiers: list[Modifier]
    unit: float | None = None

    def shifted(self, eta: Floats) -> "NullFit":
        """Under the same noise, with one more part of the predictor held fixed."""
        noise = self.noise.shifted(eta)
        return replace(
            self, noise=noise, response=noise.response, unit=self.prior_sd / tuning.PRIOR_SCALE
        )

    @cached_property
    def prior_sd(self) -> float:
        unit = self.unit or effect_unit(self.response, fit_intercept(self.response))
        return tuning.PRIOR_SCALE * unit

    @property
    def precision(self) -> Floats:
        return (self.prior_sd * self.widths) ** -2.0

    @property
    def fit(self) -> GLMFit:
        return self._solved[0]

    @property
    def dispersion(self) -> float:
        return self._solved[1]

    @cached_property
    def learned_precision(self) -> Floats:
        """``precision`` with the main effects' width learned, for selection.

        Under a wide prior their many columns help a model to separate the outcome, and SNPs
        without effect are then drawn in to finish the job.
        """
        sds = self.prior_sd * joined_scales(self.modifiers)
        precision, main = self.precision, 1 + self.n_covariates + np.arange(len(sds))
        precision[main] = (tuning.WIDEN_MAIN * self.best_width(main, sds) * sds) ** -2.0
        return precision

    def best_width(self, columns: Ints, sds: Floats) -> float:
        """The multiple of ``sds``, as some columns' prior, of the highest marginal likelihood."""
        coef, dispersion, precision, values = self.fit.coef, self.dispersion, self.precision, []
        for width in tuning.MAIN_WIDTHS:
            precision[columns] = (width * sds) ** -2.0
            fit = fit_glm(self.response, Design(self.base), dispersion * precision, coef, tol=1e-8)
            coef, misfit = fit.coef, fit.deviance / dispersion + precision @ fit.coef**2
            log_volume = np.log(np.diag(fit.cholesky)).sum() + len(sds) * np.log(width)
            values.append(-misfit / 2 - log_volume)
        return tuning.MAIN_WIDTHS[np.argmax(values)]

    @cached_property
    def _solved(self) -> tuple[GLMFit, float]:
        return fit_with_prior(self.response, Design(self.base), self.precision)


@dataclass(frozen=True)
class NullModel:
    """Everything of a model but its genotypes. Methods take any weighting of its ``response``."""

    coordinates: Coordinates
    response: Response
    random: RandomEffects | None = None
    _fits: dict[bool, NullFit] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def unit(self) -> float:
        return effect_unit(self.response, fit_intercept(self.response))

    @cached_property
    def covariate_width(self) -> float:
        """That of the covariates' prior in selection: narrowed only where they crowd the data."""
        response, count = self.response, self.coordinates.covariates.shape[1]
        few = response.is_least_squares or count < tuning.MANY_COVARIATES
        if few or observations(response) >= tuning.PLENTY * count:
            return tuning.COVARIATE_WIDTH
        null = self.under(Noise(Variance.as_given(response)), tuning.COVARIATE_WIDTH)
        return null.best_width(1 + np.arange(count), np.full(count, null.prior_sd))

    @property
    def crowded(self) -> bool:
        return self.covariate_width < tuning.COVARIATE_WIDTH

    def fit(
        self, learn: bool = True, response: Response | None = None, snps: Floats | None = None
    ) -> NullFit:
        """The fit that SNPs are tested against, with outliers winsorized.

        The noise is learned around ``snps``; unless ``learn``, the family's variance stands. That
        of the whole sample without SNPs is found once.
        """
        response = response or self.response
        plain = self.random is None and (not learn or response.counts_events)
        if snps is None or plain:
            snps = np.empty((0, len(response.y)))
        shared = response is self.response and not len(snps)
        if shared and learn in self._fits:
            return self._fits[learn]
        noise = Noise(Variance.as_given(response)) if plain else self._noise(learn, response, snps)
        null = self.under(noise)
        return self._fits.setdefault(learn, null) if shared else null

    def shifted(self, eta: Floats) -> "NullModel":
        """With one more part of the predictor held fixed."""
        return replace(self, response=self.response.shifted(eta))

    def under(self, noise: Noise, covariate_width: float | None = None) -> NullFit:
        """The fit under a noise that is known."""
        own, whitener = self.coordinates, noise.whitener
        base, widths = self._base(own.selection_bases, covariate_width or self.covariate_width)
        base, unit = (whitener(base), self.unit) if whitener else (base, None)
        count = own.covariates.shape[1]
        return NullFit(noise, noise.response, base, widths, count, own.tested, unit)

    def regressors(self, snps: Floats, bases: list[CurveBasis], prior_scale: float) -> Regressors:
        """The model with some SNPs, given as rows on the user's scale."""
        own = self.coordinates
        # Of the covariates, estimates shrink only an adjusted model's many products.
        width = self.covariate_width if own.layout.adjusted else tuning.COVARIATE_WIDTH
        modifiers, prior_sd = own.modifiers(bases), prior_scale * self.unit
        return regressors(*self._base(bases, width), modifiers, own.standardize(snps), prior_sd)

    def with_snps(
        self,
        snps: Floats,
        response: Response,
        prior_scale: float | str | None,
        learn: bool,
        curved: Bools | None = None,
    ) -> tuple[JointFit, Variance]:
        """The fit on undersmoothed splines, as if rows were independent, and its variance.

        A SNP that is not ``curved`` has a constant effect. By default all are.
        """
        own, adapt = self.coordinates, isinstance(prior_scale, str)
        blocks = 1 + (len(snps) if curved is None else int(curved.sum()))
        width = len(snps) + 1 + blocks * len(joined_scales(own.modifiers(own.first_bases)))
        require_memory(
            # Random effects keep whitened copies of the design.
            (6 if self.random is None else 10) * width * (width + len(own.share)),
            f"A fit with {len(snps):,} SNPs",
            "Select fewer SNPs, or use fewer knots or environments.",
        )
        weak = self.regressors(snps, own.first_bases, weak_scale(prior_scale)).only(curved)
        # The curves learn their width from each other, and so do a crowd of adjusted covariates.
        pools = [list(range(len(own.columns.x)))]
        if own.layout.adjusted and self.crowded:
            pools.append([len(own.layout.modifiers) - 1])
        fit = partial(fit_jointly, weak, pools=pools if adapt else None, prior=bool(prior_scale))
        start, given = fit(response), Variance.as_given(response)
        if not learn:
            return start, given
        basis = scaled_basis(len(own.share), own.modifiers(own.selection_bases))
        learned = learn_variance(response, start, basis)
        if replace(learned, tamed=response.y).close_to(given):
            return start, replace(given, tamed=learned.tamed)
        return fit(learned.response), learned

    def noise(self, variance: Variance, start: JointFit, learn: bool) -> Noise:
        """Add the random effects to a variance, from the fit that ignored them."""
        if self.random is None:
            return Noise(variance)
        task = MixedTask(self.random, variance, start, self.coordinates.smooth, learn)
        return Noise(variance, fit_mixed_model(task))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Workers fit parts of the sample, so the fits of the whole stay here.
        return NullModel, (self.coordinates, self.response, self.random)

    def _noise(self, learn: bool, response: Response, snps: Floats) -> Noise:
        start, variance = self.with_snps(snps, response, "auto", learn)
        tamed = replace(variance.response, y=variance.tamed)
        if self.random is not None and not response.is_least_squares and len(snps):
            # Around a fit with SNPs, a working outcome understates strong effects.
            start = self.with_snps(snps[:0], tamed, tuning.PRIOR_SCALE, False)[0]
        return self.noise(replace(variance, response=tamed), start, learn)

    def _base(self, bases: list[CurveBasis], covariate_width: float) -> tuple[Floats, Floats]:
        base = self.coordinates.base(bases)
        widths = np.ones(base.shape[1])
        widths[0], widths[1 : 1 + self.coordinates.covariates.shape[1]] = np.inf, covariate_width
        return base, widths


def weak_scale(prior_scale: float | str | None) -> float:
    """The SD of the prior that a fit starts from, in logits or their like."""
    return tuning.PRIOR_SCALE if isinstance(prior_scale, str | None) else prior_scale
