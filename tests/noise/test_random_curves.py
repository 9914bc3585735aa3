import itertools
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from studies import make, model, quiet, text

import gacm_sm as gs
from gacm_sm._noise import mixed_model
from gacm_sm._noise.blocks import RelatedSets
from gacm_sm._noise.components import Groups, Kinship
from gacm_sm._noise.curves import RandomCurves

HERE = Path(__file__).parent / "reference"
THEIRS = pd.read_csv(HERE / "answers.csv", index_col="name")["value"]
F = sm.families


@pytest.fixture(scope="module")
def reference():
    data = pd.read_csv(HERE / "visits.csv")
    return data, np.random.default_rng(0).integers(0, 3, (120, 3))[data.id]


def visits(family=None, effect=0.0, people=150, p=120, **options):
    """Each person has a level, a slope and a wave. rs1 has a curve of the size ``effect``."""
    snps, rng = make(n=people, p=p)[1], np.random.default_rng(1)
    person = np.repeat(np.arange(people), rng.integers(3, 9, people))
    data = pd.DataFrame({"id": person, "home": person // 3, "t": rng.random(len(person))})
    data["sex"], data["born"] = person % 2, rng.random(people)[person]
    level, slope, wave = rng.normal(size=(3, people))[:, person]
    eta = level + 0.7 * slope * stats.zscore(data.t) + 0.5 * wave * np.cos(2 * np.pi * data.t)
    eta += effect * np.sin(2 * np.pi * data.t) * (snps.rs1.to_numpy()[person] - 1)
    data["y"] = eta + 0.5 * rng.normal(size=len(person))
    if isinstance(family, F.Binomial):
        data["y"] = data.y > 0
    elif isinstance(family, F.Poisson):
        data["y"] = rng.poisson(np.exp(1 + eta / 2))
    options = {"formula": "y ~ gacm(snps, env=[t])", "groups": "id"} | options
    return model(data, gs.Genotypes(snps), id="id", family=family, **options)


@pytest.fixture(scope="module")
def fitted():
    return visits(effect=0.8).fit()


def test_random_slopes_are_lme4s(reference):
    res = model(*reference, "y ~ gacm(snps, linear=[time])", groups="id").fit(selected=[])
    found = res.variance_components
    assert list(found.index) == ["group", "group slope[time]", "residual"]
    assert_allclose(found.variance, THEIRS[["level", "slope", "residual"]], rtol=0.01)
    assert_allclose(found.correlation.iloc[1], THEIRS["correlation"], atol=0.01)


def test_levels_are_gemmas(reference):
    data = reference[0]
    kinship = sum(np.equal.outer(*[data[name].to_numpy()] * 2) / 2 for name in ("id", "home"))
    res = model(*reference, "y ~ gacm(snps)", kinship=kinship).fit(selected=[], variance="family")
    assert_allclose(res.variance_components.variance, THEIRS[["vg", "ve"]], rtol=1e-3)


def test_the_variance_curve_is_the_slopes_parabola(reference):
    data, formula = reference[0], "y ~ gacm(snps, env=[time], n_knots=0, degree=1)"
    res = model(*reference, formula, groups="id").fit(selected=[])
    curve = res.variance_curve("time", [25.0, 40.0, 55.0])
    z = (curve.x - data.time.mean()) / data.time.std(ddof=0)
    cross = THEIRS["correlation"] * np.sqrt(THEIRS["level"] * THEIRS["slope"])
    assert_allclose(
        curve.group, THEIRS["level"] + 2 * cross * z + THEIRS["slope"] * z**2, rtol=0.02
    )
    assert_allclose(curve.residual, THEIRS["residual"], rtol=0.01)
    assert (curve.genetic == 0).all() and curve.heritability.isna().all()


@pytest.mark.parametrize("both", [False, True])
def test_sets_of_related_rows_solve_as_the_dense_covariance_does(both):
    rng = np.random.default_rng(0)
    person = rng.integers(0, 12, 60)
    person = np.unique(person, return_inverse=True)[1]
    components = [Groups(person)]
    if both:
        related = (np.equal.outer(person, person) / 2) + np.equal.outer(
            person // 2, person // 2
        ) / 2
        components.append(Kinship(sparse.csr_array(related)))
    basis, noise, values = rng.normal(size=(60, 3)), rng.uniform(1, 2, 60), rng.normal(size=(60, 2))
    covariances = [np.cov(rng.normal(size=(3, 5))) for _ in components]
    pairs = zip(components, covariances, strict=True)
    dense = np.diag(noise) + sum(c.covariance.toarray() * (basis @ s @ basis.T) for c, s in pairs)
    sets = RelatedSets(components, 60)
    factors = sets.factorize(basis[sets.order], covariances, noise[sets.order])
    assert_allclose(
        sets.solve(factors, values[sets.order]), np.linalg.solve(dense, values)[sets.order]
    )
    assert_allclose(sum(own.log_determinant for own in factors), np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("family", [F.Gaussian(), F.Binomial(), F.Poisson()])
def test_peoples_own_curves_give_no_false_snps(family):
    res = visits(family).fit()
    assert res.selected == [] and "Random curves" in text(res)
    assert res.variance_components.variance["group slope[t]"] > 0


def test_a_real_curve_is_found_among_them(fitted):
    assert fitted.selected == fitted.varying == ["rs1"]
    band = fitted.scb("rs1", "t", n_boot=100, seed=0)
    assert (
        np.abs(band.estimate - 0.8 * np.sin(2 * np.pi * band.x)) < band.upper - band.estimate
    ).all()
    scan = visits(effect=0.8).scan()
    assert scan.p_interaction["rs1"] < 1e-8 and scan.p_main["rs1"] > 1e-3


def test_a_noise_model_that_fails_costs_power_and_says_so():
    with pytest.warns(UserWarning, match="noise model does not fit.*random='auto'"):
        res = visits(random="intercept").fit()
    assert res.selected == [] and list(res.variance_components.index) == ["group", "residual"]


def test_a_modifier_may_be_constant_within_groups():
    res = visits(effect=0.8, formula="y ~ gacm(snps, env=[t, born], linear=[sex])").fit()
    assert res.selected == ["rs1"] and res.converged
    assert np.isfinite(res.variance_components.variance).all()


def test_kinship_and_groups_have_curves_together():
    sibs = sparse.block_diag([(np.eye(3) + 1) / 2] * 50)
    res = visits(effect=0.8, kinship=sibs).fit()
    assert res.selected == ["rs1"]
    assert {"genetic slope[t]", "group slope[t]"} <= set(res.variance_components.index)
    curve = res.variance_curve("t")
    assert_allclose(
        curve.heritability, curve.genetic / curve[["genetic", "group", "residual"]].sum(axis=1)
    )


def test_the_variance_is_saved_drawn_and_reported(fitted, tmp_path):
    bare = pickle.loads(pickle.dumps(fitted))
    bare.remove_data()
    assert bare.variance_curve("t").equals(fitted.variance_curve("t")) and bare.varying == ["rs1"]
    assert "t" in fitted.plot_variance("t").axes[0].get_xlabel()
    fitted.report(tmp_path / "report.html")
    assert "group slope[t]" in (tmp_path / "report.html").read_text()


def test_folds_and_subsamples_learn_the_curves_again(fitted):
    assert fitted.selection.stability(3, seed=0).index[0] == "rs1"
    with quiet():
        assert visits(effect=0.8).fit(split=0.6).selected == ["rs1"]


def test_an_unknown_kind_of_random_effect_is_refused():
    with pytest.raises(ValueError, match="random must be"):
        visits(random="slopes")


@pytest.mark.parametrize("fault", ["singular", "restless"])
def test_curves_that_never_settle_give_way_to_levels_with_a_warning(fault, monkeypatch):
    solve, signs = RandomCurves.__call__, itertools.cycle([1, -1])

    def failing(self, outcome, weights):
        if fault == "singular":
            raise np.linalg.LinAlgError
        found = solve(self, outcome, weights)
        return replace(found, fixed=found.fixed + 0.2 * next(signs))

    def fit(**options):
        return visits(F.Poisson(), people=80, p=12, **options).fit(selected=["rs1"])

    levels = fit(random="intercept")
    monkeypatch.setattr(RandomCurves, "__call__", failing)
    monkeypatch.setattr(mixed_model, "_MAX_STEPS", 12)
    told = "variance components did not converge"
    with pytest.warns(ConvergenceWarning, match=told):
        res = fit()
    assert not res.converged
    assert_allclose(res.params, levels.params)
    with pytest.warns(ConvergenceWarning, match=told):
        res.model.scan()
    with quiet():
        assert told in text(res.model.fit_bayes(20, 1, selected=["rs1"], warmup=10, seed=0))
