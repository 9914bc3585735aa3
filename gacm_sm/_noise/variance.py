"""Where the outcome departs from its family's variance, and how far.

Each departure is modelled only if the data reject the family's assumption at about the 1% level.
Well-behaved data therefore get exactly the plain GLM.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from gacm_sm import _tuning as tuning
from gacm_sm._design.tensor import Design
from gacm_sm._glm.priors import JointFit
from gacm_sm._glm.residuals import leverages
from gacm_sm._glm.response import Response
from gacm_sm._glm.solver import GLMFit, factorize, fit_with_prior
from gacm_sm._likelihood.base import Likelihood
from gacm_sm._noise.squares import Squares
from gacm_sm._typing import NO_SNPS, Floats, Ints

_ROUNDS = 12


@dataclass(frozen=True)
class Variance:
    """``response`` has the learned weights, dispersion and alpha. ``tamed`` is its outcome with
    the outliers winsorized.

    Each row's variance against the average has a factor ``by_modifiers`` and one ``by_snps``.
    ``spreading`` has the places of the SNPs behind the second, among those of the fit.
    """

    response: Response
    tamed: Floats
    by_modifiers: Floats
    by_snps: Floats
    spreading: Ints

    @classmethod
    def as_given(cls, response: Response) -> "Variance":
        return cls(
            response, response.y, np.ones(len(response.y)), np.ones(len(response.y)), NO_SNPS
        )

    @property
    def relative(self) -> Floats:
        return self.by_modifiers * self.by_snps

    def close_to(self, other: "Variance") -> bool:
        """Whether selection could hardly tell the two apart."""
        ours, theirs = self.response, other.response
        alphas = [response.likelihood.alpha or 1.0 for response in (ours, theirs)]
        return bool(
            ours.has_dispersion == theirs.has_dispersion
            and np.isclose(alphas[0], alphas[1], rtol=tuning.SAME_SCALE)
            and np.log(self.relative / other.relative).std() < tuning.SAME_SHARE
            and np.abs(self.tamed - other.tamed).max() <= tuning.SAME_SCALE * self.tamed.std()
        )


def learn_variance(response: Response, start: JointFit, basis: Floats) -> Variance:
    """From the residuals of ``start``; the variance may change along the columns of ``basis``."""
    current, fit, design = Variance.as_given(response), start.fit, start.regressors.design
    total = response.weights @ (response.y - np.average(response.y, weights=response.weights)) ** 2
    left = response.weights @ (response.y - response.mean(fit.eta)) ** 2
    if response.counts_events or left < 1e-12 * total or response.n < fit.edf.sum() + 10:
        return current
    for _ in range(_ROUNDS):
        previous, current = current, _update(response, current, design, fit, basis)
        if current.close_to(previous):
            break
        tamed = replace(current.response, y=current.tamed)
        fit = fit_with_prior(tamed, design, start.regressors.precision, fit.coef)[0]
    return current


def _update(given: Response, at: Variance, design: Design, fit: GLMFit, basis: Floats) -> Variance:
    response, mean = at.response, given.mean(fit.eta)
    own = leverages(design, fit) / np.maximum(given.frequency, 1.0)
    spare = np.maximum(1 - own, tuning.LEAST_SPARE)
    if given.likelihood.alpha is not None:
        response = replace(response, likelihood=_learn_alpha(given, design, fit))
    elif not response.has_dispersion and _overdispersed(given, fit):
        response = replace(response, dispersed=True)
    if response.has_dispersion:
        squares = given.var_weights * (at.tamed - mean) ** 2 / given.family.variance(mean) / spare
        if basis.shape[1] > 1:
            at = replace(at, by_modifiers=Squares(squares / at.by_snps, given).smooth(basis))
        gamma = Squares(squares / at.by_modifiers, given)
        spreading = gamma.changed_by(design.snps, len(design.snps))
        at = replace(at, by_snps=gamma.fitted(design.snps[spreading]), spreading=spreading)
        response = replace(response, var_weights=given.var_weights / at.relative)
    return replace(at, response=response, tamed=_tame(response, at.tamed, mean, spare))


def _overdispersed(response: Response, fit: GLMFit) -> bool:
    """Pearson's test, with the longer tail that small counts give it."""
    df, used = response.n - fit.edf.sum(), response.frequency > 0
    variances = response.family.variance(response.mean(fit.eta)) * response.var_weights
    excess = np.average(1 / np.maximum(variances[used], 0.05), weights=response.frequency[used])
    matched = 2 * df / (2 + excess)
    return bool(
        stats.chi2.sf(response.pearson(fit.eta) / df * matched, matched) < tuning.VARIANCE_LEVEL
    )


def _learn_alpha(given: Response, design: Design, fit: GLMFit) -> Likelihood:
    """At the alpha of highest Cox-Reid likelihood, if the data reject the given one."""
    mean, likelihood = given.mean(fit.eta), given.likelihood
    assert likelihood.alpha is not None

    def loss(log_alpha: float) -> float:
        trial = replace(given, likelihood=likelihood.at_alpha(float(np.exp(log_alpha))))
        factor = factorize(design, trial.working(fit.eta)[1], fit.ridge)
        fitted = trial.family.loglike(given.y, mean, given.var_weights, given.frequency)
        return float(np.log(np.diag(factor)).sum() - fitted)

    best = optimize.minimize_scalar(loss, bounds=(-12, 7), options={"xatol": 1e-3})
    rejected = (
        stats.chi2.sf(2 * (loss(np.log(likelihood.alpha)) - best.fun), 1) < tuning.VARIANCE_LEVEL
    )
    return likelihood.at_alpha(float(np.exp(best.x))) if rejected else likelihood


def _tame(response: Response, tamed: Floats, mean: Floats, spare: Floats) -> Floats:
    """The outcome, winsorized where the family's tails cannot explain it."""

    def residuals(y: Floats) -> Floats:
        return np.abs(response.family.resid_dev(y, mean, response.var_weights)) / np.sqrt(spare)

    sd = np.sqrt(np.average(residuals(tamed) ** 2, weights=response.frequency))
    size = residuals(response.y) / (sd if response.has_dispersion else max(sd, 1.0))
    size[response.frequency == 0] = 0.0
    if size.max() < stats.norm.isf(tuning.VARIANCE_LEVEL / (2 * response.n)):
        return response.y
    return np.where(
        size > tuning.WINSORIZE,
        mean + (response.y - mean) * tuning.WINSORIZE / np.maximum(size, 1.0),
        response.y,
    )
