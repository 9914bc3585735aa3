"""Update all the coefficients of the present model together."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from scipy.linalg import blas, lapack

from gacm_sm._bayes.guide import Guide
from gacm_sm._bayes.likelihood import Likelihood
from gacm_sm._bayes.slab import Mixture
from gacm_sm._bayes.state import State, Target, accepts
from gacm_sm._fitting.glm import factorize
from gacm_sm._typing import Floats

CONJUGATE, POLYA_GAMMA, HAMILTONIAN = "conjugate", "Polya-Gamma", "Hamiltonian"
# Polya-Gamma draws cost in proportion to the trials, and crawl when the outcome is rare.
_MOST_TRIALS, _RAREST = 4, 0.15
_MOST_LEAPS = 24


def choose_sampler(likelihood: Likelihood) -> str:
    """All three are exact, so the choice is one of speed, and of what is installed."""
    if likelihood.is_least_squares:
        return CONJUGATE
    response = likelihood.response
    if likelihood.is_logistic and np.isin(response.weights, range(1, _MOST_TRIALS + 1)).all():
        common = _RAREST <= np.average(response.y, weights=response.weights) <= 1 - _RAREST
        if common and find_spec("polyagamma"):
            return POLYA_GAMMA
    return HAMILTONIAN


def update_coefficients(
    sampler: str, target: Target, guide: Guide, state: State, rng: np.random.Generator
) -> None:
    """Draw the prior's SDs given the coefficients, then these given the SDs."""
    mixture = target.slab.mixture(state.coef, state.kinds)
    if sampler != CONJUGATE and len(state.snps):
        mixture = _stretch(target, guide, state, mixture, rng)
    sd, state.centres = mixture.draw(rng)
    used = np.nonzero(sd)
    q = len(state.base)
    design = np.empty((q + len(used[0]), len(state.eta)))
    design[:q] = target.base
    np.multiply(state.genotypes[used[0]], target.basis[used[1]], out=design[q:])
    precision = np.append(target.base_precision, sd[used] ** -2.0)
    coef = np.append(state.base, state.coef[used])
    coef = _UPDATES[sampler](target.likelihood, guide, state, design, precision, coef, rng)
    state.base, state.coef[used] = coef[:q], coef[q:]
    state.move_to(coef @ design, target.likelihood)


def _stretch(
    target: Target, guide: Guide, state: State, mixture: Mixture, rng: np.random.Generator
) -> Mixture:
    """Scale every coefficient at once. Near separation the other updates creep along that line."""
    log_factor = guide.stretch.size * rng.standard_normal()
    factor = np.exp(log_factor)
    stretched = target.slab.mixture(factor * state.coef, state.kinds)
    log_ratio = (
        state.gain(target.likelihood.deviance(factor * state.eta))
        + stretched.log_density
        - mixture.log_density
        - (factor**2 - 1) * (target.base_precision @ state.base**2) / 2
        + log_factor * (len(state.base) + np.count_nonzero(state.coef))
    )
    guide.stretch.observe(log_ratio)
    if not accepts(log_ratio, rng):
        return mixture
    state.base, state.coef = factor * state.base, factor * state.coef
    state.move_to(factor * state.eta, target.likelihood)
    return stretched


def _gaussian(
    design: Floats, weights: Floats, pull: Floats, precision: Floats, rng: np.random.Generator
) -> Floats:
    """A draw under the log-likelihood ``pull @ eta - weights @ eta**2 / 2``."""
    root = factorize(design.T, weights, precision)
    whitened = blas.dtrsv(root, design @ pull, lower=True) + rng.standard_normal(len(root))
    return blas.dtrsv(root, whitened, lower=True, trans=1)


def _conjugate(
    likelihood: Likelihood,
    guide: Guide,
    state: State,
    design: Floats,
    precision: Floats,
    coef: Floats,
    rng: np.random.Generator,
) -> Floats:
    response = likelihood.response
    weights = response.weights / state.dispersion
    return _gaussian(design, weights, weights * (response.y - response.offset), precision, rng)


def _polya_gamma(
    likelihood: Likelihood,
    guide: Guide,
    state: State,
    design: Floats,
    precision: Floats,
    coef: Floats,
    rng: np.random.Generator,
) -> Floats:
    from polyagamma import random_polyagamma

    response = likelihood.response
    # The library's default method is wrong for a large linear predictor.
    weights = random_polyagamma(
        response.weights, state.eta + response.offset, method="alternate", random_state=rng
    )
    pull = response.weights * (response.y - 0.5) - weights * response.offset
    return _gaussian(design, weights, pull, precision, rng)


def _hamiltonian(
    likelihood: Likelihood,
    guide: Guide,
    state: State,
    design: Floats,
    precision: Floats,
    coef: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Under the guide's information the posterior is nearly a standard normal, so a quarter turn
    gives a nearly independent draw."""
    root = factorize(design.T, guide.weights / state.dispersion, precision)
    unwhiten = lapack.dtrtri(root, lower=True)[0].T

    def force(at: Floats, score: Floats) -> Floats:
        return (design @ score / state.dispersion - precision * at) @ unwhiten

    step = guide.leap.size * rng.uniform(0.7, 1.3)
    momentum = rng.standard_normal(len(coef))
    energy = (momentum @ momentum + precision @ coef**2) / 2
    trial, push = coef, force(coef, state.score)
    # A path may leave the link's range. It then ends at NaN or at infinity, and is refused.
    with np.errstate(all="ignore"):
        for _ in range(min(int(np.ceil(np.pi / 2 / step)), _MOST_LEAPS)):
            momentum = momentum + step / 2 * push
            trial = trial + step * (unwhiten @ momentum)
            eta = trial @ design
            push = force(trial, likelihood.score(eta))
            momentum = momentum + step / 2 * push
        log_ratio = state.gain(likelihood.deviance(eta)) + energy
        log_ratio -= (momentum @ momentum + precision @ trial**2) / 2
    guide.leap.observe(log_ratio)
    return trial if accepts(log_ratio, rng) else coef


_UPDATES: dict[str, Callable[..., Floats]] = {
    CONJUGATE: _conjugate,
    POLYA_GAMMA: _polya_gamma,
    HAMILTONIAN: _hamiltonian,
}
