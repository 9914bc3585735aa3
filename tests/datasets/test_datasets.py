import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gacm_sm as gs
from gacm_sm.datasets._simulate import draw_outcome

F = sm.families


def test_obesity_is_labelled_as_simulated_and_its_snps_are_found():
    study = gs.datasets.load_obesity()
    snps = study.snps
    assert snps.shape == (378, 1447) and "SIMULATED" in study.notice
    formula = "obese ~ gacm(snps, env=[sleep, activity, dbp]) + C(sex)"
    assert (
        gs.GACM.from_formula(formula, study.data, F.Binomial()).fit().selected == study.truth.snps
    )


def test_nhanes_shows_that_snoring_varies_with_age():
    study = gs.datasets.load_nhanes()
    assert study.snps.shape == (4852, 18) and study.truth is None and "CDC" in study.notice
    formula = "obese ~ gacm(snps, env=[sleep_hours, sedentary_hours, dbp, age])"
    model = gs.GACM.from_formula(formula, study.data, F.Binomial(), snps=study.snps)
    effects = model.fit(selected=["snoring", "male"]).effects.filter(like="p_varying")
    assert effects.loc["snoring", "p_varying[age]"] < 1e-4 and effects.loc["male"].min() > 0.05


def test_the_default_simulation_is_the_papers_example():
    study = gs.datasets.simulate(seed=1)
    t = study.snps[:, study.truth.snps].to_numpy().T - 1
    u, v = 2 * np.pi * study.data.x1, 2 * np.pi * study.data.x2
    parabola = 5 * ((v / np.pi - 1) ** 2 - 1 / 3)
    expected = (
        (0.5 + 4 * np.cos(u) + parabola) * (t[0] + t[3])
        + (0.5 + 3 * u / np.pi - 3 + 4 * (np.sin(v) + np.cos(v))) * t[1]
        + (0.5 + 4 * np.sin(u) + 3 * v / np.pi - 3) * t[2]
    )
    assert study.snps.shape == (300, 1286)
    assert_allclose(study.truth.linear_predictor, expected, atol=1e-12)
    assert_array_equal(gs.datasets.simulate(seed=1).data, study.data)


def test_real_genotypes_count_the_minor_allele():
    study = gs.datasets.simulate(p=500, genotypes=gs.datasets.load_1000g(), seed=0)
    assert study.snps.to_numpy().mean(axis=0).max() <= 1
    assert study.snps[:, study.truth.snps].to_numpy().mean(axis=0).min() > 0.6


def test_a_users_own_design():
    effects, env = [{"constant": 0.3, "age": lambda x: x / 10}], {"age": stats.norm(50, 5)}
    study = gs.datasets.simulate(50, 3, effects, env=env, family=F.Gaussian(), seed=0)
    assert_allclose(study.truth.curve(study.truth.snps[0], "age", [40], total=True), 4.3)
    with pytest.raises(ValueError, match="'x1', 'x2', which env does not have"):
        gs.datasets.simulate(env=env)


@pytest.mark.parametrize(
    ("family", "scale"),
    [
        (F.Gaussian(), 2), (F.Binomial(), 1), (F.Poisson(), 1), (F.NegativeBinomial(alpha=0.5), 1),
        (F.Gamma(), 0.3), (F.InverseGaussian(), 0.3), (F.Tweedie(var_power=1.4), 0.7),
        (F.Tweedie(var_power=1), 2),
    ],
)  # fmt: skip
def test_outcomes_have_their_familys_moments(family, scale):
    y = draw_outcome(family, np.full(200_000, 0.7), scale, np.random.default_rng(0))
    assert_allclose([y.mean(), y.var()], [0.7, scale * family.variance(0.7)], rtol=0.02)
