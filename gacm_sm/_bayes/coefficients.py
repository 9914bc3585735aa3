"""Update all the coefficients of the present model together."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from gacm_sm._bayes.guide import Guide
from gacm_sm._bayes.state import LogLikelihood, State, Target, accepts
from gacm_sm._glm.response import Response
from gacm_sm._glm.solver import factorize
from gacm_sm._prior.slab import Mixture, choose
from gacm_sm._typing import Floats, Ints

CONJUGATE, POLYA_GAMMA, HAMILTONIAN = "conjugate", "Polya-Gamma", "Hamiltonian"
# A Polya-Gamma draw costs in proportion to the trials. Its weights exceed the information where
# the outcome is rare or nearly separated, and the chain slows down by as much.
_MOST_TRIALS, _MOST_EXCESS = 4, 1.6
_MOST_LEAPS, _SMALL_DOUBLES = 24, 2**19


def choose_sampler(response: Response, eta: Floats) -> str:
    """All three are exact, so the choice is one of speed near ``eta``, and of what is installed."""
    if response.is_least_squares:
        return CONJUGATE
    few_trials = np.isin(response.weights, range(1, _MOST_TRIALS + 1)).all()
    if response.likelihood.is_logistic and few_trials and not response.has_dispersion:
        size = np.maximum(np.abs(eta + response.offset), 1e-6)
        excess = response.weights @ (np.tanh(size / 2) / size / 2) / response.working(eta)[1].sum()
        if excess <= _MOST_EXCESS and find_spec("polyagamma"):
            return POLYA_GAMMA
    return HAMILTONIAN


class Gaussian(NamedTuple):
    """The model's columns as rows, and their prior. After the base they are those ``used``."""

    design: Floats
    precision: Floats
    used: tuple[Ints, ...]


def update_coefficients(
    sampler: str, target: Target, guide: Guide, state: State, rng: np.random.Generator
) -> Gaussian:
    """Draw the prior's SDs given the coefficients, then these given the SDs."""
    prior = _prior_at(target, state, 1.0)
    if sampler != CONJUGATE and len(state.snps):
        prior = _stretch(target, guide, state, prior, rng)
    sd, state.centres = prior.snps.draw(rng)
    used = np.nonzero(sd)
    q = len(state.base)
    design = np.empty((q + len(used[0]), len(state.eta)))
    design[:q] = target.base
    starts = q + np.searchsorted(used[0], np.arange(len(sd) + 1))
    for term, own, start, end in zip(state.terms, sd > 0, starts, starts[1:], strict=False):
        np.multiply(term.basis[own], term.genotype, out=design[start:end])
    precision = np.append(target.baseline.draw_precision(prior.main, rng), sd[used] ** -2.0)
    if sampler == HAMILTONIAN:
        coef = np.append(state.base, state.coef[used])
        coef = _hamiltonian(target.likelihood, guide, state, design, precision, coef, rng)
    else:
        coef = _gibbs(sampler, target.likelihood.response, state, design, precision, rng)
    state.base, state.coef[used] = coef[:q], coef[q:]
    state.move_to(coef @ design, target.likelihood)
    return Gaussian(design, precision, used)


class _Prior(NamedTuple):
    snps: Mixture
    main: Mixture
    log_density: float


def _prior_at(target: Target, state: State, factor: float) -> _Prior:
    """The prior of the state's coefficients times ``factor``."""
    snps = target.slab.mixture(factor * state.coef, state.kinds)
    main, fixed = target.baseline.density(factor * state.base)
    return _Prior(snps, main, snps.log_density + main.log_density + fixed)


def _stretch(
    target: Target, guide: Guide, state: State, prior: _Prior, rng: np.random.Generator
) -> _Prior:
    """Scale every coefficient at once. Near separation the other updates creep along that line."""
    log_factor = guide.stretch.size * rng.standard_normal()
    factor = np.exp(log_factor)
    stretched = _prior_at(target, state, factor)
    log_ratio = (
        state.gain(target.likelihood.deviance(factor * state.eta))
        + stretched.log_density
        - prior.log_density
        + log_factor * (len(state.base) + np.count_nonzero(state.coef))
    )
    guide.stretch.observe(log_ratio)
    if not accepts(log_ratio, rng):
        return prior
    state.base, state.coef = factor * state.base, factor * state.coef
    state.move_to(factor * state.eta, target.likelihood)
    return stretched


def cholesky(design: Floats, weights: Floats, precision: Floats) -> Floats:
    """As ``factorize``, without its overhead where that would be most of the work."""
    if design.size < _SMALL_DOUBLES:
        hessian = blas.dsyrk(1.0, (design * np.sqrt(weights)).T, trans=1, lower=True)
        hessian.flat[:: len(hessian) + 1] += precision
        root, failed = lapack.dpotrf(hessian, lower=True, overwrite_a=True)
        if not failed:
            return root
    return factorize(design.T, weights, precision)


def draw_among(
    precisions: Floats, gradients: Floats, log_priors: Floats | float, rng: np.random.Generator
) -> tuple[int, Floats]:
    """One of some Gaussian models by its evidence, and a draw of its coefficients.

    Each has its posterior precision, and its log-likelihood's gradient at zero. The coefficients'
    priors must have one determinant.
    """
    roots = np.linalg.cholesky(precisions)
    z = gradients.copy()
    for k in range(z.shape[1]):
        z[:, k] /= roots[:, k, k]
        z[:, k + 1 :] -= roots[:, k + 1 :, k] * z[:, k, None]
    evidence = (z**2 / 2 - np.log(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1)
    taken = int(choose(evidence + log_priors, rng))
    noisy = z[taken] + rng.standard_normal(z.shape[1])
    return taken, blas.dtrsv(roots[taken], noisy, lower=True, trans=1)


def _gibbs(
    sampler: str,
    response: Response,
    state: State,
    design: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> Floats:
    """An exact draw, where the log-likelihood is ``pull @ eta - weights @ eta**2 / 2``."""
    if sampler == CONJUGATE:
        weights = response.weights / state.dispersion
        pull = weights * (response.y - response.offset)
    else:
        weights = draw_polya_gamma(response.weights, state.eta + response.offset, rng)
        pull = response.weights * (response.y - 0.5) - weights * response.offset
    root = cholesky(design, weights, precision)
    whitened = blas.dtrsv(root, design @ pull, lower=True) + rng.standard_normal(len(root))
    return blas.dtrsv(root, whitened, lower=True, trans=1)


def draw_polya_gamma(trials: Floats, eta: Floats, rng: np.random.Generator) -> Floats:
    """As sums of draws for one trial. The library's default method is wrong for a large ``eta``,
    and the method used here for several trials at once."""
    from polyagamma import random_polyagamma

    rows = np.repeat(np.arange(len(eta)), trials.astype(np.intp))
    each = random_polyagamma(1, eta[rows], method="alternate", random_state=rng)
    return np.bincount(rows, each, len(eta)).astype(np.float64, copy=False)


def _hamiltonian(
    likelihood: LogLikelihood,
    guide: Guide,
    state: State,
    design: Floats,
    precision: Floats,
    coef: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Under the guide's information the posterior is nearly a standard normal.

    There a quarter turn gives an independent draw; longer paths serve where it is not.
    """
    root = cholesky(design, guide.weights / state.dispersion, precision)
    unwhiten = lapack.dtrtri(root, lower=True)[0].T

    def force(at: Floats, score: Floats) -> Floats:
        return (design @ score / state.dispersion - precision * at) @ unwhiten

    step = guide.leap.size * rng.uniform(0.7, 1.3)
    momentum = rng.standard_normal(len(coef))
    energy = float(momentum @ momentum + precision @ coef**2) / 2
    trial, push = coef, force(coef, state.score)
    # A path may leave the link's range. It then ends at NaN or at infinity, and is refused.
    with np.errstate(all="ignore"):
        for _ in range(min(int(np.ceil(np.pi * rng.uniform(0.4, 1.0) / step)), _MOST_LEAPS)):
            momentum = momentum + step / 2 * push
            trial = trial + step * (unwhiten @ momentum)
            eta = trial @ design
            push = force(trial, likelihood.score(eta))
            momentum = momentum + step / 2 * push
        log_ratio = state.gain(likelihood.deviance(eta)) + energy
        log_ratio -= float(momentum @ momentum + precision @ trial**2) / 2
    guide.leap.observe(log_ratio)
    return trial if accepts(log_ratio, rng) else coef
