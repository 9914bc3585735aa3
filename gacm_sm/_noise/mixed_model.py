"""Correlated rows, turned into a least-squares problem with independent ones.

With a conditional component, such as kinship, this is a linear mixed model, or for other families
penalized quasi-likelihood. With groups alone the mean is averaged over them, as in a GEE.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.genmod import families

from gacm_sm import _tuning as tuning
from gacm_sm._glm.response import Response
from gacm_sm._likelihood.families import Gaussian
from gacm_sm._noise.curves import RandomCurves
from gacm_sm._noise.levels import RandomLevels
from gacm_sm._noise.partition import MixedTask
from gacm_sm._noise.reml import Structure
from gacm_sm._noise.whitener import Whitener
from gacm_sm._typing import Floats

_MAX_STEPS = 50


@dataclass(frozen=True)
class MixedModel:
    """``response`` is to be fitted on columns that went through the ``whitener``.

    The other fields are as in ``Partition``, with the ``covariances`` by component. ``outcome`` is
    the working outcome before whitening, and ``noise`` each row's own variance on its scale.
    ``averaging`` weighs the rows where variances are averaged.
    """

    response: Response
    whitener: Whitener
    outcome: Floats
    noise: Floats
    averaging: Floats
    basis: Floats
    covariances: dict[str, Floats]
    structure: Structure
    inflation: float
    converged: bool

    @cached_property
    def moments(self) -> Floats:
        """The average products of the basis' columns."""
        return self.basis.T * self.averaging @ self.basis

    @cached_property
    def variances(self) -> dict[str, float]:
        """Each component's, averaged over the rows."""
        return {name: float(np.sum(s * self.moments)) for name, s in self.covariances.items()}

    @property
    def total(self) -> float:
        """The unexplained variance."""
        return sum(self.variances.values()) + float(self.averaging @ self.noise)

    @property
    def shares(self) -> dict[str, float]:
        return {name: variance / self.total for name, variance in self.variances.items()}

    @property
    def has_curves(self) -> bool:
        return len(self.structure.patterns) > 1

    def close_to(self, other: "MixedModel") -> bool:
        """Whether selection could hardly tell the two apart."""
        if not (self.has_curves or other.has_curves):
            return abs(sum(self.shares.values()) - sum(other.shares.values())) < tuning.SAME_SHARE
        if self.basis.shape != other.basis.shape:
            return False
        ours, theirs = (
            np.einsum("caa,aa->a", list(m.covariances.values()), self.moments)
            for m in (self, other)
        )
        margin = tuning.SAME_SHARE * (ours + self.averaging @ self.noise)
        return bool((np.abs(ours - theirs) < margin).all())


def fit_mixed_model(task: MixedTask) -> MixedModel:
    """With random curves where the data call for them, and where they can be found."""
    if not (task.random.curves and (task.modifiers or len(task.random.components) > 1)):
        return _settle(task, RandomLevels(task))[0]
    curves = RandomCurves(task)
    # Near separation, the curves and the working outcome can drive each other without bound.
    with suppress(np.linalg.LinAlgError):
        if not curves.choose(*_working(task.variance.response, task.start.fit.eta)[:2]):
            return _settle(task, RandomLevels(task))[0]
        model, settled = _settle(task, curves)
        if settled:
            return model
    return replace(_settle(task, RandomLevels(task))[0], converged=False)


def _settle(task: MixedTask, solve: RandomLevels | RandomCurves) -> tuple[MixedModel, bool]:
    """Solve the working model, and move its outcome and weights; and whether those settled."""
    response, conditional = task.variance.response, task.random.conditional
    eta, converged = task.start.fit.eta, False
    for _ in range(_MAX_STEPS):
        outcome, weights, centre = _working(response, eta)
        found = solve(outcome, weights)
        moved = centre + (outcome - found.errors if conditional else found.fixed)
        change = float(weights @ (moved - eta) ** 2 / found.dispersion)
        if converged := response.is_least_squares or change < 1e-4:
            break
        steps = (eta + 0.5**halved * (moved - eta) for halved in range(20))
        if (valid := next((s for s in steps if np.isfinite(response.deviance(s))), None)) is None:
            break
        eta = valid
    if conditional and response.likelihood.link.is_log:
        # Averaging over the random effect moves only the intercept, so means can be marginal.
        means = response.weights @ response.mean(centre + found.fixed)
        centre += float(np.log(response.weights @ response.y / means))

    axes, values = found.spectrum()
    per_person = found.weights / np.where(response.frequency > 0, response.frequency, 1.0)
    # Curves are fitted to people, so that a group which a resample drew twice is two groups.
    root = np.sqrt(per_person if isinstance(solve, RandomCurves) else found.weights)
    whitener = Whitener(axes, 1 - (1 + values) ** -0.5, root)
    averaging = weights * task.variance.relative if isinstance(solve, RandomCurves) else weights
    model = MixedModel(
        response=replace(
            response,
            y=whitener(outcome + centre),
            likelihood=Gaussian(families.Gaussian()),
            var_weights=per_person,
            offset=np.zeros(len(eta)),
            dispersed=None if task.free else False,
        ),
        whitener=whitener,
        outcome=outcome + centre,
        noise=found.dispersion / np.where(per_person > 0, per_person, np.inf),
        averaging=averaging / averaging.sum(),
        basis=found.basis,
        covariances=dict(zip(task.random.components, found.covariances, strict=True)),
        structure=found.structure,
        inflation=found.inflation,
        converged=converged and found.converged,
    )
    return model, converged


def _working(response: Response, eta: Floats) -> tuple[Floats, Floats, float]:
    """The working outcome, centred to spare rounding error; its weights; and its mean."""
    score, weights = response.working(eta)
    outcome = eta + score / np.where(weights > 0, weights, np.inf)
    centre = float(np.average(outcome, weights=weights))
    return outcome - centre, weights, centre
