"""The whole fit as one procedure, so that a fold or resample can repeat exactly what was done."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gacm_sm._design.basis import CurveBasis
from gacm_sm._design.operator import Mixer
from gacm_sm._fitting.first_step import FirstStep, first_step
from gacm_sm._fitting.glm import WIDE, fit_with_prior, leverages
from gacm_sm._fitting.problem import PRIOR_SCALE, Problem
from gacm_sm._fitting.relatedness import Decorrelated, decorrelate
from gacm_sm._fitting.residuals import group_scores
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.selection import Selected, Settings, Step, select
from gacm_sm._fitting.two_step import Design, Plan, TwoStep, oracle_step, second_step
from gacm_sm._fitting.variance import Variance, learn_variance
from gacm_sm._fitting.workspace import Workspace
from gacm_sm._genotypes.screening import Screening
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._messages import check_choice
from gacm_sm._typing import Bools, Floats, Ints

# Selection is repeated at most this often, with the noise learned anew around the SNPs found.
_ROUNDS = 3
# Relatives who inflate a SNP's test by less than this hardly change what is selected.
_HARMLESS = 1.05


@dataclass(frozen=True)
class Noise:
    """What was learned of the errors around one set of SNPs."""

    variance: Variance
    related: Decorrelated | None

    @property
    def response(self) -> Response:
        """What the solvers fit, on columns that went through ``mix``."""
        return self.related.response if self.related else self.variance.response

    @property
    def mix(self) -> Mixer | None:
        return self.related.mix if self.related else None

    def close_to(self, other: "Noise") -> bool:
        shares = [noise.related.shared if noise.related else 0.0 for noise in (self, other)]
        return self.variance.close_to(other.variance) and abs(shares[0] - shares[1]) < 0.02


@dataclass(frozen=True)
class Solution:
    """A two-step estimate. ``coef`` goes with ``design``, on ``bases``; ``eta`` is unmixed."""

    plan: Plan
    steps: TwoStep
    bases: list[CurveBasis]
    design: Design
    coef: Floats
    eta: Floats
    noise: Noise
    undetermined: Bools

    @property
    def response(self) -> Response:
        return self.noise.response

    @property
    def converged(self) -> bool:
        related = self.noise.related
        return self.steps.converged and (related is None or related.converged)

    @cached_property
    def group_scores(self) -> Floats:
        """The first step's scores, corrected for their group's leverage."""
        assert self.response.groups is not None
        return group_scores(self.plan.first.values, self.steps.first, self.response.groups)

    @cached_property
    def leverage(self) -> Floats:
        """Each row's, in the first step."""
        return leverages(self.plan.first.values, self.steps.first)


@dataclass(frozen=True)
class Estimator:
    """The options of ``GACM.fit`` that the estimate on given SNPs depends on."""

    prior_scale: float | str | None = "auto"
    knots: str = "bic"
    variance: str = "auto"

    def __post_init__(self) -> None:
        check_choice("knots", self.knots, ["bic", "paper", "first"])
        check_choice("variance", self.variance, ["auto", "family"])
        scale = self.prior_scale
        positive = isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf
        if not positive and scale not in ("auto", None):
            raise ValueError(f"prior_scale must be 'auto', positive or None, not {scale!r}.")

    def solve(
        self,
        workspace: Workspace,
        response: Response,
        snps: Floats,
        offsets: list[Floats] | None = None,
    ) -> Solution:
        """Both steps on ``snps``, a row each; the second against the oracle's ``offsets``."""
        start, variance = self._start(workspace, response, snps)
        noise = Noise(variance, _related(workspace, variance.response, variance, start))
        plan, fit, dispersion = start.plan, start.fit, start.dispersion
        if noise.mix:
            plan = plan.mixed(noise.mix)
            precision = plan.first.precision / (1.0 if plan.prior else WIDE**2)
            fit, dispersion = fit_with_prior(noise.response, plan.first.values, precision, fit.coef)
        if offsets is None:
            steps = second_step(plan, noise.response, fit, dispersion)
        else:
            offsets = [noise.mix(offset) for offset in offsets] if noise.mix else offsets
            steps = oracle_step(plan, noise.response, fit, dispersion, offsets)
        bases, design, coef = workspace.assemble(snps, plan, steps)
        eta = design.values @ coef if noise.mix else steps.eta
        return Solution(
            plan, steps, bases, design.mixed(noise.mix), coef, eta, noise, start.undetermined
        )

    def selection_noise(self, workspace: Workspace, response: Response, snps: Floats) -> Noise:
        """The noise for selection, in which outliers are pulled in, given the SNPs so far."""
        plain = self.variance != "auto" or response.is_binary
        if plain and workspace.related is None:
            return Noise(Variance.as_given(response), None)
        brief = Estimator("auto", "first", self.variance)
        start, variance = brief._start(workspace, response, snps)
        tamed = replace(variance.response, y=variance.tamed)
        if workspace.related is not None and not response.is_least_squares and len(snps):
            # Around a fit with SNPs, a working outcome understates strong effects.
            start = first_step(workspace.plan(snps[:0], PRIOR_SCALE, "first"), tamed, False)
        return Noise(replace(variance, response=tamed), _related(workspace, tamed, variance, start))

    def _start(
        self, workspace: Workspace, response: Response, snps: Floats
    ) -> tuple[FirstStep, Variance]:
        adapt = isinstance(self.prior_scale, str)
        scale = PRIOR_SCALE if isinstance(self.prior_scale, str) else self.prior_scale
        plan = workspace.plan(snps, scale, self.knots)
        start, variance = first_step(plan, response, adapt), Variance.as_given(response)
        if self.variance == "auto":
            blocks = workspace.blocks(workspace.bases(workspace.selection_knots))
            learned = learn_variance(response, start.plan.first, start.fit, blocks)
            if not replace(learned, tamed=response.y).close_to(variance):
                start = first_step(plan, learned.response, adapt)
            else:
                learned = replace(variance, tamed=learned.tamed)
            variance = learned
        return start, variance


def _related(
    workspace: Workspace, response: Response, variance: Variance, start: FirstStep
) -> Decorrelated | None:
    if workspace.related is None:
        return None
    design = start.plan.first.values
    return decorrelate(response, variance.relative, workspace.related, design, start.fit)


@dataclass(frozen=True)
class Choice:
    """The SNPs chosen, forced ones included; how; and those constant in the rows used."""

    snps: Ints
    outcome: Selected
    noise: Noise
    constant: Ints


@dataclass(frozen=True)
class Procedure:
    """Selection and estimation, for any weighting of the workspace's rows."""

    workspace: Workspace
    snps: StandardizedGenotypes
    screening: Screening
    forced: Ints
    settings: Settings
    estimator: Estimator

    def problem(self, noise: Noise) -> Problem:
        """What selection works on, under that noise."""
        workspace = self.workspace
        problem = workspace.problem(self.snps, self.screening, self.forced)
        problem = replace(problem, response=noise.response)
        if noise.mix is None:
            return problem
        operator = replace(problem.operator, mix=noise.mix)
        return replace(
            problem, base=noise.mix(problem.base), operator=operator, unit=workspace.unit
        )

    def choose(
        self,
        response: Response,
        tick: Callable[[Step], None] = lambda _: None,
        among: Ints | None = None,
    ) -> Choice:
        """Select on the rows that ``response`` counts; if ``among`` some SNPs, as strictly."""
        present = response.frequency > 0
        varies = np.ones(self.snps.p, dtype=bool) if present.all() else self.snps.varies(present)
        passed = self._correlated(response)
        if among is not None:
            passed &= np.isin(np.arange(self.snps.p), among)
        chosen, noise = self.forced, None
        for _ in range(_ROUNDS):
            learned = self.estimator.selection_noise(
                self.workspace, response, self.snps.raw(chosen)
            )
            slight = learned.related is not None and learned.related.inflation < _HARMLESS
            if slight and not response.is_least_squares:
                # A working outcome finds far fewer strong effects than the true likelihood.
                learned = replace(learned, related=None)
            if noise is not None and learned.close_to(noise):
                break
            noise, previous = learned, chosen
            outcome = self._select(noise, varies, passed, tick)
            if noise.mix and not response.is_least_squares:
                # A working outcome flatters rare events, so the true likelihood must agree.
                found = np.isin(np.arange(self.snps.p), outcome.snps)
                outcome = outcome.then(
                    self._select(replace(noise, related=None), varies, found, tick), "confirm"
                )
            chosen = np.union1d(outcome.snps, self.forced)
            if np.array_equal(chosen, np.sort(previous)) or (response.is_binary and noise.mix):
                break
        assert noise is not None
        return Choice(chosen, outcome, noise, np.flatnonzero(self.screening.candidates & ~varies))

    def solve(self, response: Response, snps: Ints) -> Solution:
        """The estimate on some of the SNPs."""
        return self.estimator.solve(self.workspace, response, self.snps.raw(snps))

    def _select(
        self, noise: Noise, varies: Bools, passed: Bools, tick: Callable[[Step], None]
    ) -> Selected:
        problem = self.problem(noise)
        problem = replace(problem, candidates=problem.candidates & varies)
        return select(problem.only(passed), self.settings, tick)

    def _correlated(self, response: Response) -> Bools:
        """The paper's filter on the correlation with the outcome."""
        if not self.settings.min_correlation:
            return np.ones(self.snps.p, dtype=bool)
        share = response.frequency / response.n
        centred = response.y - share @ response.y
        passed = np.empty(self.snps.p, dtype=bool)
        for span, block in self.snps.blocks():
            spread = (block**2 @ share - (block @ share) ** 2) * (share @ centred**2)
            covariance = block @ (share * centred)
            passed[span] = covariance**2 >= self.settings.min_correlation**2 * spread
        return passed
