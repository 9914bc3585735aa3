"""Geweke's test: a chain whose outcome is drawn anew after every sweep must keep the prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import gacm_sm as gs
from gacm_sm._bayes.chain import update_all
from gacm_sm._bayes.coefficients import CONJUGATE, HAMILTONIAN, POLYA_GAMMA
from gacm_sm._bayes.guide import Guide
from gacm_sm._bayes.state import Baseline, LogLikelihood, Target, state_at
from gacm_sm._likelihood.families import likelihood_of
from gacm_sm._prior.slab import LINE, make_slab

N, SWEEPS, BATCHES = 24, 4000, 25
CHANCES = np.array([0.5, 0.15, 0.3])
# The dispersion's inverse gamma prior.
SHAPE, SCALE = 6.0, 4.0
LOG = sm.families.links.Log()


def small_target(family, size, turned, rng):
    """Two SNPs in negative LD and a third, a curve and a line, weights and an offset."""
    snps = rng.binomial(2, 0.4, (N, 3)).astype(float)
    snps[5:, 1] = 2 - snps[5:, 0]
    data = pd.DataFrame(rng.random((N, 2)), columns=["a", "b"]).assign(y=1.0 + np.arange(N) % 2)
    problem = (
        gs.GACM.from_formula(
            "y ~ gacm(snps, env=[a], linear=[b], n_knots=0)",
            data,
            snps=snps,
            var_weights=rng.integers(1, 3, N),
            offset=rng.normal(0, 0.5, N),
        )
        ._data()
        .selector()
        .problem()
    )
    y = np.arange(N) % 2.0 if isinstance(family, sm.families.Binomial) else problem.response.y
    response = replace(problem.response, likelihood=likelihood_of(family), y=y)
    problem = replace(problem, null=replace(problem.null, response=response))
    scales, sizes = (
        [block.scales for block in problem.null.modifiers],
        size * np.array([0.5, 0.8, 1.2]),
    )
    baseline = Baseline(
        np.array([size**-2.0]), make_slab(scales, sizes, None), np.concatenate(scales)
    )
    likelihood = LogLikelihood(problem.response, SHAPE, SCALE)
    slab, fold = make_slab(scales, sizes, None, np.ones(1) if turned else None), np.eye(5)
    if turned:
        fold = np.insert(fold, 1, [0, 0.6, 0.8, 0, 0], axis=0)
    return Target(problem, likelihood, baseline, slab, special.logit(CHANCES), fold)


def features(snps, coef, intercept, slope, dispersion):
    """Which SNPs are in, how many blocks are of each kind, and the sizes of everything."""
    return [
        *np.isin(range(3), snps),
        *(coef[:, [1, -4, -3, -1]] != 0).sum(axis=0),
        *np.abs(coef[:, [0, 1, -2, -1]]).sum(axis=0),
        intercept,
        abs(intercept),
        abs(slope),
        np.log(dispersion),
    ]


def from_prior(target, rng):
    snps, main = np.flatnonzero(rng.random(3) < CHANCES), target.baseline.slab
    intercept = rng.normal(0, target.baseline.precision[0] ** -0.5)
    sizes = main.about[rng.integers(3), 0, LINE]
    dispersed = target.likelihood.response.has_dispersion
    return features(
        snps,
        target.slab.draw(len(snps), rng),
        intercept,
        rng.normal(0, rng.choice(main.sizes, p=sizes)),
        SCALE / rng.gamma(SHAPE) if dispersed else 1.0,
    )


@pytest.mark.parametrize(
    ("sampler", "family", "size", "turned"),
    [
        (CONJUGATE, sm.families.Gaussian(), 0.25, False),
        (POLYA_GAMMA, sm.families.Binomial(), 0.7, False),
        (HAMILTONIAN, sm.families.Poisson(), 0.18, True),
        (HAMILTONIAN, sm.families.Gamma(LOG), 0.25, False),
    ],
    ids=["conjugate", "Polya-Gamma", "Hamiltonian, turned shape", "gamma dispersion"],
)
def test_the_chain_keeps_the_prior(sampler, family, size, turned):
    if sampler == POLYA_GAMMA:
        pytest.importorskip("polyagamma")
    rng = np.random.default_rng(0)
    target = small_target(family, size, turned, rng)
    coef, kinds = size * np.eye(1, len(target.fold)), np.array([[1, 0, 0]])
    state = state_at(target, np.array([0]), coef, kinds, np.zeros(5), 1.0)
    guide = Guide(target, state)
    guide.freeze()
    # Bold stretches, and few additions to mask the swaps, so that a fault in either shows.
    guide.stretch.size, guide.jumps = 0.3, 2
    assert guide.loci
    chain = []
    for _ in range(SWEEPS):
        response = target.likelihood.response
        mean = response.mean(state.eta)
        y = response.likelihood.draw(mean, state.dispersion, response.var_weights, rng)
        vars(target)["likelihood"] = LogLikelihood(replace(response, y=y), SHAPE, SCALE)
        state.move_to(state.eta, target.likelihood)
        update_all(sampler, target, guide, state, rng)
        chain.append(features(state.snps, state.coef, *state.base[[0, 4]], state.dispersion))

    batches = np.reshape(chain, (BATCHES, SWEEPS // BATCHES, -1)).mean(axis=1)
    prior = np.array([from_prior(target, rng) for _ in range(SWEEPS)])
    error = np.sqrt(batches.var(axis=0, ddof=1) / BATCHES + prior.var(axis=0) / SWEEPS)
    gaps = np.abs(batches.mean(axis=0) - prior.mean(axis=0))
    assert (gaps <= 3.8 * error).all()
    # A chain that wanders widely would pass for want of precision.
    assert (error <= 0.12 * prior.std(axis=0)).all()
    # The predictor is only ever updated, so it shows any move that mislaid a sign or a column.
    fresh = state_at(target, state.snps, state.coef, state.kinds, state.base, 1.0)
    np.testing.assert_allclose(state.eta, fresh.eta, atol=1e-10)
