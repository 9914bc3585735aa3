"""The posterior against enumeration, quadrature and closed forms."""

from dataclasses import replace
from itertools import product
from math import comb

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import gacm_sm as gs
from gacm_sm._bayes.chain import Chain
from gacm_sm._bayes.coefficients import CONJUGATE
from gacm_sm._bayes.prior import Prior, make_target
from gacm_sm._bayes.state import Baseline
from gacm_sm._prior.slab import make_slab
from gacm_sm._tuning import REGIMES
from gacm_sm._typing import NO_SNPS

LOG = sm.families.links.Log()
VAGUE = {"effect_size": 100.0}


def log_evidence(y, covariance, weights):
    """Of a Gaussian outcome, its mean flat and its variance flat in the logarithm."""
    root = np.sqrt(weights)
    values, axes = np.linalg.eigh((covariance + 1e4) * np.outer(root, root))
    sd = np.sqrt(np.maximum(values, 0) + np.geomspace(0.1, 10, 80)[:, None])
    return special.logsumexp(stats.norm.logpdf((root * y) @ axes, scale=sd).sum(axis=1))


def test_inclusion_probabilities_equal_full_enumeration():
    rng = np.random.default_rng(3)
    n, size = 60, 0.4
    snps = rng.binomial(2, 0.4, (n, 5)).astype(float)
    snps[8:, 1] = 2 - snps[8:, 0]
    weights, odds = rng.uniform(0.5, 2, n), np.array([1, 2, 1, 3, 0.5])
    y = 0.5 * snps[:, 0] + 0.4 * snps[:, 2] + rng.normal(size=n) / np.sqrt(weights)
    # Odds of 0.25 a unit of weight make this many SNPs expected.
    prior = {"weights": odds, "expected_snps": (odds / (4 + odds)).sum(), "effect_size": size}
    model = gs.GACM(y, snps, None, var_weights=weights)
    res = model.fit_bayes(2500, 1, prior, seed=0, warmup=50, variance="family")

    sets, columns = np.array(list(product([0, 1], repeat=5))), size * stats.zscore(snps)
    logs = [
        log_evidence(y, (columns * s) @ columns.T, weights) + s @ np.log(odds / 4) for s in sets
    ]
    exact = special.softmax(logs) @ sets
    assert ((exact > 0.1) & (exact < 0.9)).sum() >= 3
    np.testing.assert_allclose(res.pip, exact, atol=0.04)


def test_chains_cross_between_two_pairs_of_snps_that_tag_one_signal():
    rng = np.random.default_rng(0)
    n, size = 150, 1.5
    shared, signal, own, other = rng.standard_normal((4, n))
    first, second = 2 * shared + own, 2 * shared + other
    # Either pair's difference is the signal, and no SNP of one pair helps a SNP of the other.
    snps = np.column_stack([first, first, second, second]) + np.outer(signal, [0.5, -0.5] * 2)
    y, odds = 1.5 * signal + rng.standard_normal(n), np.array([1, 1, 1, 2])
    prior = {"weights": odds, "expected_snps": (odds / (1e6 + odds)).sum(), "effect_size": size}
    res = gs.GACM(y, snps, None).fit_bayes(1000, 1, prior, seed=0, warmup=50, variance="family")

    sets, columns = np.array(list(product([0, 1], repeat=4))), size * stats.zscore(snps)
    logs = [
        log_evidence(y, (columns * s) @ columns.T, np.ones(n)) + s @ np.log(odds / 1e6)
        for s in sets
    ]
    exact = special.softmax(logs) @ sets
    assert ((exact > 0.2) & (exact < 0.8)).all()
    np.testing.assert_allclose(res.pip, exact, atol=0.08)


def test_structure_equals_full_enumeration():
    rng = np.random.default_rng(5)
    n, size, chance = 70, 0.3, 0.4
    snps, x = rng.binomial(2, 0.4, (n, 3)).astype(float), rng.random(n)
    y = (snps[:, 0] - 1) * (0.5 + 0.6 * np.cos(5 * x)) + 0.8 * x * snps[:, 1] + rng.normal(size=n)
    problem = gs.GACM(y, snps, x, n_knots=1)._data().selector().problem()
    scales = problem.null.modifiers[0].scales
    prior = Prior(np.full(3, chance), (size, size), 1.0)
    target = make_target(problem, prior, special.logit(prior.probabilities), 1.0)
    # One size and no line, so that the main effect's prior is a single Gaussian.
    baseline = Baseline(np.array([1e-4]), make_slab([scales], np.array([size]), 1.0), scales)
    chain = Chain(replace(target, baseline=baseline), CONJUGATE, NO_SNPS, NO_SNPS, rng)
    draws = chain.run(50, 4000, 1, None)[0]

    # A SNP is out, constant, linear or curved: it uses 0, 1, 2 or all of its columns.
    basis = size * problem.operator.basis
    parts = [[basis[:, :k] * snp[:, None] for k in (0, 1, 2, 5)] for snp in stats.zscore(snps).T]
    models, logs = np.array(list(product(range(4), repeat=3))), []
    for kinds in models:
        design = np.hstack([basis[:, 1:], *(part[k] for part, k in zip(parts, kinds, strict=True))])
        probability = sum(
            share * np.prod(np.array([1 / chance - 1, 1 - v, 0.3 * v, 0.7 * v])[kinds])
            for odds, share in REGIMES.items()
            for v in [odds / (1 + odds)]
        )
        logs.append(log_evidence(y, design @ design.T, np.ones(n)) + np.log(probability))
    exact = np.tensordot(special.softmax(logs), models[:, :, None] == np.arange(4), 1)
    found = [np.bincount(draws.dense(j, draws.kinds).sum(axis=1), minlength=4) for j in range(3)]
    assert (exact > 0.15).sum() >= 5
    np.testing.assert_allclose(np.divide(found, len(draws)), exact, atol=0.04)


@pytest.mark.parametrize("modifiers", [0, 1, 2, 5])
def test_the_prior_on_structure_sums_to_one(modifiers):
    slab = make_slab([np.array([1, 0.5])] * modifiers, np.array([0.1, 0.3]), None)
    ways = [comb(modifiers, m) for m in range(modifiers + 1)]
    np.testing.assert_allclose(np.exp(slab.log_varying) @ ways, 1)
    varying = np.einsum("ba,cbag->bc", np.exp(slab.log_shares[:, 1:]), slab.about[:, :, 1:])
    np.testing.assert_allclose(varying, 1)


def test_a_vague_gaussian_posterior_is_students_t():
    rng = np.random.default_rng(0)
    n = 14
    snps = pd.DataFrame(rng.binomial(2, 0.5, (n, 2)), columns=["a", "b"])
    data = pd.DataFrame({"w": rng.normal(50, 9, n), "v": rng.uniform(1, 4, n), "o": rng.random(n)})
    data["y"] = snps.a + 0.05 * data.w + data.o + rng.normal(size=n) / np.sqrt(data.v)
    model = gs.GACM.from_formula("y ~ gacm(snps) + w", data, offset="o", var_weights="v")
    res = model.fit_bayes(5000, 1, VAGUE, ["a", "b"], 0, warmup=20, variance="family")
    exact = sm.WLS(data.y - data.o, sm.add_constant(data[["w"]].join(snps)), data.v).fit()
    errors = exact.bse.to_numpy()
    assert np.abs((res.params.to_numpy() - exact.params) / errors).max() < 0.06
    gaps = res.conf_int(0.1).to_numpy() - exact.conf_int(0.1).to_numpy()
    assert np.abs(gaps.T / errors).max() < 0.12
    assert res.scale == pytest.approx(exact.ssr / (exact.df_resid - 2), rel=0.04)


def test_a_skewed_posterior_equals_quadrature():
    """The mode and its curvature miss this one, so an approximate sampler would fail."""
    snp, y, rows = [0.0, 0, 1, 1], np.array([0.0, 1, 0, 1]), [25, 22, 1, 24]
    family = sm.families.Binomial(sm.families.links.CLogLog())
    model = gs.GACM(y, pd.DataFrame({"g": snp}), None, family=family, freq_weights=rows)
    res = model.fit_bayes(2500, 1, {"effect_size": 2.0}, ["g"], 0, warmup=100)
    a, b = np.meshgrid(np.linspace(-2, 1, 300), np.linspace(-1, 5, 300))
    mean = family.link.inverse(a[..., None] + b[..., None] * snp).clip(1e-12, 1 - 1e-12)
    logs = stats.bernoulli.logpmf(y, mean) @ rows + stats.norm.logpdf(
        b, 0, 2 / np.sqrt(25 * 47) * 72
    )
    mass = special.softmax(logs).sum(axis=1)
    limits = np.interp([0.05, 0.95], mass.cumsum() - mass / 2, b[:, 0])
    np.testing.assert_allclose(res.conf_int(0.1).loc["g"], limits, atol=0.05)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.NegativeBinomial(alpha=0.4),
        sm.families.Gamma(),
        sm.families.InverseGaussian(LOG),
        sm.families.Gaussian(LOG),
        sm.families.Tweedie(var_power=1.5),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
def test_with_many_people_the_posterior_is_the_glms(family):
    effects = [{"constant": 0.25}]
    study = gs.datasets.simulate(400, 2, effects, intercept=0.8, family=family, scale=0.1, seed=1)
    rng, snp = np.random.default_rng(0), study.truth.snps
    given = {"offset": rng.uniform(0, 0.1, 400), "freq_weights": rng.integers(1, 3, 400)}
    model = gs.GACM(study.data.y, study.snps, None, family=family, **given)
    res = model.fit_bayes(700, 1, VAGUE, snp, 0, warmup=60, variance="family")
    design = sm.add_constant(study.snps[:, snp].to_numpy())
    with pytest.warns() if type(family.link).__name__ == "InversePower" else np.errstate():
        glm = sm.GLM(study.data.y.to_numpy(), design, family, **given).fit()
    assert np.abs((res.params - glm.params) / glm.bse).max() < 0.25
    np.testing.assert_allclose(res.bse, glm.bse, rtol=0.16)
    assert res.deviance == pytest.approx(glm.deviance, rel=1e-3)
