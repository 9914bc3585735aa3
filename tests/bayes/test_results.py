"""The Bayesian fit as a user meets it."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from studies import ACTIVE, make, model, quiet, text

import gacm_sm as gs

BRIEF = {"draws": 60, "chains": 1, "warmup": 20, "seed": 0}


def brief(own, **options):
    """Too short to converge, for tests of other things."""
    with pytest.warns(ConvergenceWarning):
        return own.fit_bayes(**BRIEF | options)


@pytest.fixture(scope="module")
def bayes():
    """rs1 varies with a; rs4 is constant and has a mirrored twin; one SNP never varies."""
    data, snps = make()
    snps = snps.assign(twin=2 - snps.rs4, still=1.0)
    return data, snps, model(data, snps).fit_bayes(500, 2, seed=0, warmup=100)


@pytest.fixture(scope="module")
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def test_it_finds_the_snps_and_what_they_vary_with(bayes):
    _, snps, res = bayes
    assert res.selected == ACTIVE and res.converged
    assert list(res.pip.index) == list(snps.columns)
    assert res.pip[["rs1", "rs4", "twin", "still"]].tolist() == [1, 0.5, 0.5, 0]
    assert sorted(res.credible_sets()) == [["rs1"], ["rs4", "twin"]]
    structure = res.structure
    assert structure.loc[("rs1", "a")].tolist() == [1, 1]
    assert structure.loc[("rs1", "b"), "prob_varying"] < 0.3
    assert res.effects.filter(like="prob_varying").loc["rs4"].max() < 0.3
    assert res.fdr["rs1"] == 0 and res.fdr["twin"] == pytest.approx(1 / 3)


def test_the_summary_tells_of_convergence_twins_and_what_was_dropped(bayes):
    said = text(bayes[2])
    for phrase in (
        "Largest R-hat",
        "Smallest ESS",
        "a (1.00, nonlinear)",
        "rs4 (1 of 2 duplicates)",
    ):
        assert phrase in said
    assert "Dropped 1 SNP, constant in the rows used: 'still'" in said
    assert "2 SNPs are identical to another" in said


def test_a_band_holds_the_truth_and_the_stated_share_of_draws(bayes):
    data, _, res = bayes
    x = np.linspace(0.02, 0.98, 21)
    band, truth = res.scb("rs1", "a", x=x, total=True), 1.6 * np.sin(2 * np.pi * x)
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert (band.upper - band.lower).mean() < 1.5
    pd.testing.assert_frame_equal(res.curve("rs1", "a", x, True), band[["x", "estimate", "se"]])

    posterior, estimates = res._posterior, res._estimates
    draws = posterior.parameters(estimates) @ estimates.curve("rs1", "a", x, True)[1].T
    inside = (draws >= band.lower.values - 1e-12) & (draws <= band.upper.values + 1e-12)
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.003)
    joint = res.scb(["rs1", None], ["a", "b"], x={"a": x}, total=True, joint=True)
    assert (joint.upper[:21] > band.upper).all() and len(joint) == 2 * (21 + 101)
    assert abs(res.curve("rs1", "a", data.a).estimate.mean()) < 1e-10


def test_curves_are_given_that_the_snp_is_in(pyplot):
    data, snps = make()
    snps["near"] = snps.rs4.mask(snps.index == 0, snps.rs4[0] + 0.1)
    with quiet():
        res = model(data, snps).fit_bayes(300, 1, seed=0, warmup=40)
    assert 0.2 < res.pip["near"] < 0.8 and {"near", "rs4"} in map(set, res.credible_sets())
    for snp in ("near", "rs4"):
        assert res.curve(snp, "a", 0.5, total=True).estimate[0] == pytest.approx(1.2, abs=0.25)
    lines = [line.get_ydata() for line in res.plot_predicted("rs4", "a").axes[0].lines[:2]]
    assert np.mean(lines[1] - lines[0]) == pytest.approx(1.2, abs=0.25)
    # Predictions count the effect once, though neither SNP has it in every draw.
    assert np.polyfit(snps.rs4, res.predict() - data.eta, 1)[0] == pytest.approx(0, abs=0.25)
    with pytest.raises(ValueError, match="together in the model"):
        res.scb(["near", "rs4"], "a", joint=True)


@pytest.mark.parametrize(
    ("snp", "message"),
    [("twin", "identical to 'rs4'"), ("still", r"selected=\['still'\]"), ("rs111", "Did you mean")],
)
def test_a_snp_without_curves_is_explained(bayes, snp, message):
    with pytest.raises(ValueError, match=message):
        bayes[2].scb(snp, "a")


def test_predictions_match_by_name_and_agree_with_the_fit(bayes):
    data, snps, res = bayes
    np.testing.assert_allclose(res.predict(), res.fittedvalues)
    np.testing.assert_allclose(res.predict(snps=snps), res.fittedvalues)
    new = data.head(4).assign(b=[40, np.nan, 50, 60])
    frame = res.get_prediction(new, snps.iloc[:4, ::-1]).summary_frame()
    assert frame.isna().all(axis=1).tolist() == [False, True, False, False]
    widths = (frame.mean_ci_upper - frame.mean_ci_lower) / frame.mean_se
    np.testing.assert_allclose(widths.dropna(), 3.92, rtol=0.1)
    assert res.predict(new[1:2], snps[1:2]).isna().all()
    with pytest.warns(UserWarning, match="held at their means"):
        partial = res.predict(data.join(snps[ACTIVE]))
    np.testing.assert_allclose(partial, res.model.exog @ res.params)
    with pytest.raises(ValueError, match="lack the selected SNP 'rs1'"):
        res.predict(data, snps.drop(columns="rs1"))


def test_predictive_draws(bayes):
    data, _, res = bayes
    after, before = res.posterior_predictive(400, seed=0), res.prior_predictive(100, seed=0)
    assert after.shape == (300, 400) and after.equals(res.posterior_predictive(400, seed=0))
    assert stats.kstest(after.lt(data.y, axis=0).mean(axis=1), "uniform").pvalue > 0.01
    assert after.mean(axis=1).corr(data.eta) > 0.95 > 0.5 > before.mean(axis=1).corr(data.eta)


def test_the_prior_predictive_has_the_stated_effect_size():
    data, snps = make(p=5)
    own = model(data, snps, "y ~ gacm(snps)")
    res = brief(own, prior={"effect_size": 10.0, "expected_snps": 2})
    assert res.prior_predictive(1500, 0).var().mean() == pytest.approx(2 * 10**2, rel=0.12)


def test_saving(bayes, tmp_path):
    data, snps, res = bayes
    res.save(tmp_path / "bare.pkl", remove_data=True)
    whole, bare = pickle.loads(pickle.dumps(res)), type(res).load(tmp_path / "bare.pkl")
    for loaded in (whole, bare):
        assert text(loaded) == text(res) and loaded.credible_sets() == res.credible_sets()
        pd.testing.assert_series_equal(loaded.predict(data, snps), res.predict(data, snps))
        pd.testing.assert_frame_equal(loaded.scb("rs1", "a"), res.scb("rs1", "a"))
    assert whole.prior_predictive(3, 0).equals(res.prior_predictive(3, 0))
    content = (tmp_path / "bare.pkl").read_bytes()
    assert not any(np.float64(y).tobytes() in content for y in data.y[:20])
    with pytest.raises(ValueError, match="remove_data"):
        bare.posterior_predictive()


def test_arviz(bayes, pyplot):
    with quiet():
        az = pytest.importorskip("arviz")
    data, _, res = bayes
    idata = res.to_arviz(points=5)
    curve = idata.posterior["curve"].sel(snp="rs1", env="a")
    assert idata.posterior["curve"].dims == ("chain", "draw", "snp", "env", "x")
    expected = res.curve("rs1", "a", curve["x_value"])
    np.testing.assert_allclose(curve.mean(["chain", "draw"]), expected.estimate)
    row = az.summary(idata, var_names="coef", round_to="none").loc["coef[C(sex)[T.M]]"]
    assert row["r_hat"] == pytest.approx(res.convergence.loc["C(sex)[T.M]", "r_hat"])
    with quiet():
        # With so few draws ArviZ doubts a point or two.
        loo = az.loo(idata)
    early = az.__version__.startswith("0.")
    assert (loo.p_loo if early else loo.p) == pytest.approx(res.df_model + 2, abs=4)
    at_mean = stats.norm.logpdf(data.y, res.fittedvalues, np.sqrt(res.scale))
    assert np.corrcoef(idata.log_likelihood["y"].mean(["chain", "draw"]), at_mean)[0, 1] > 0.99
    az.plot_trace(idata, var_names=["effect", "scale"])
    assert sum(bool(ax.lines) for ax in pyplot.gcf().axes) >= 3
    if early:
        az.plot_ppc(idata, num_pp_samples=5, mean=False)
    else:
        az.plot_ppc_dist(idata, num_samples=5)
    assert len(pyplot.gcf().axes[0].lines) >= 6


def test_without_arviz_the_extra_is_named(bayes, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"gacm_sm\[bayes\]"):
        bayes[2].to_arviz()


def test_plots(bayes, pyplot):
    res = bayes[2]
    points = res.plot_pip().axes[0].collections
    np.testing.assert_array_equal(points[0].get_offsets()[:, 1], res.pip)
    assert sorted(len(own.get_offsets()) for own in points[1:]) == [1, 2]
    assert len(res.plot_curves().axes) == 4 and len(res.plot_predicted("rs1").axes) == 2


def test_chromosomes_are_laid_end_to_end(pyplot):
    from gacm_sm._display.plots.genome import plot_inclusion

    snps = pd.DataFrame({"chrom": list("1122"), "pos": [5e6, 9e6, 1e6, 2e6], "pip": 0.5})
    ax = plot_inclusion(snps, []).axes[0]
    assert (np.diff(ax.collections[0].get_offsets()[:, 0]) > 0).all()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2"]


def test_the_seed_fixes_the_draws_whatever_the_workers():
    from joblib import parallel_config

    data, snps = make(binary=True)
    one = brief(model(data, snps, binary=True), chains=2, draws=20)
    with parallel_config("threading"):
        two = brief(model(data, snps, binary=True), chains=2, draws=20, n_jobs=2)
    other = brief(model(data, snps, binary=True), chains=2, draws=20, seed=1)
    assert one.params.equals(two.params) and not one.params.equals(other.params)
    assert not one.converged and "have not mixed well" in text(one)


def test_no_effect_selects_nothing(pyplot):
    data, snps = make(p=40)
    res = model(data.assign(y=data.y - data.eta), snps).fit_bayes(600, 2, seed=0, warmup=40)
    assert res.selected == [] and res.credible_sets() == [] and res.pip.max() < 0.2
    assert "No SNP is more probably" in text(res) and res.effects.empty
    assert len(res.plot_curves().axes) == 2


def test_arviz_gets_what_a_model_has():
    with quiet():
        pytest.importorskip("arviz")
    data, snps = make(binary=True)
    res = brief(model(data, snps, "y ~ gacm(snps)", binary=True), selected=[])
    idata = res.to_arviz()
    assert list(idata.posterior) == ["coef"] and idata.posterior_predictive["y"].dtype.kind == "i"
    res.remove_data()
    assert not hasattr(res.to_arviz(), "observed_data")


def test_categorical_modifiers_are_on_the_users_scale():
    data, snps = make(n=600)
    data["y"] += (data.sex == "M") * snps.rs2 - data.eta
    own = model(data, snps, "y ~ gacm(snps, linear=[sex, b])")
    res = own.fit_bayes(400, 1, seed=0, warmup=40)
    exact = sm.OLS(data.y, own.design("rs2", full=True).drop(columns="rs2:b")).fit()
    assert res.selected == ["rs2"]
    assert ((res.params - exact.params) / exact.bse).filter(like="sex").abs().max() < 0.7
    assert res.structure.loc["rs2"].round().values.tolist() == [[1, 0], [0, 0]]


def test_a_weight_of_zero_keeps_a_snp_out_and_its_twin_stands_in():
    data, snps = make()
    res = brief(model(data, snps.assign(twin=snps.rs4)), prior={"weights": {"rs4": 0, "rs1": 0}})
    assert res.pip[["rs1", "rs4", "twin"]].tolist() == [0, 0, 1]
    assert res.selected == ["twin"] and res.credible_sets() == [["twin"]]


def test_the_noise_is_modelled_unless_the_family_is_insisted_on():
    data, snps = make()
    rng = np.random.default_rng(0)
    counts = data.assign(y=rng.poisson(10 * rng.gamma(2, 0.5, 300)))
    own = model(counts, snps, family=sm.families.Poisson())
    res = brief(own)
    assert res.scale > 3 and res.selected == [] and "quasi-posterior" in text(res)
    with pytest.warns(UserWarning, match="Overdispersion"):
        brief(own, variance="family")
    uneven = model(data.assign(y=rng.normal(0, np.exp(2 * data.a))), snps)
    res = brief(uneven)
    spread = res.posterior_predictive(seed=0).std(axis=1)
    assert "Unequal variance" in text(res) and spread.corr(data.a) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2}, "draws must be an integer"),
        ({"seed": -1}, "seed must be"),
        ({"prior": 3}, "prior must be a dict"),
        ({"prior": {"expected": 3}}, "Did you mean 'expected_snps'"),
        ({"prior": {"expected_snps": 12}}, "below the 12 usable SNPs"),
        ({"prior": {"weights": [1, 2]}}, "one value for each"),
        ({"prior": {"weights": {"rs99": 2}}}, "not among the SNPs"),
        ({"prior": {"weights": {"rs1": np.nan}}}, "that of 'rs1'"),
        ({"prior": {"weights": np.zeros(12)}}, "all zero"),
        ({"prior": {"effect_size": (2, 1)}}, "smallest, largest"),
        ({"prior": {"smoothness": -1}}, "from 0 to 4"),
        ({"prior": {"expected_snps": 2}, "selected": ["rs1"]}, "would do nothing"),
    ],
)
def test_bad_options_are_refused(study, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(*study).fit_bayes(**options)


def test_snps_can_be_left_out_altogether(study):
    res = brief(gs.GACM(study[0].y, study[1], study[0][["a"]]), selected=[])
    assert not res.pip.any() and res.predict(study[0]).notna().all()


def test_there_are_no_p_values(bayes):
    with pytest.raises(AttributeError, match="See pip"):
        bayes[2].t_test("rs1 = 0")


def test_overdispersed_trials_widen_the_posterior_as_in_quasi_likelihood():
    snps = make(n=500)[1]
    rng = np.random.default_rng(0)
    cases = rng.binomial(4, rng.beta(0.5, 0.5, 500))
    counts, family = np.column_stack([cases, 4 - cases]), sm.families.Binomial()
    own = gs.GACM(counts, snps, None, family=family)
    res = own.fit_bayes(800, 1, {"effect_size": 10.0}, ["rs0"], 0, warmup=50)
    plain = sm.GLM(counts, sm.add_constant(snps.rs0), family).fit()
    assert res.bse["rs0"] == pytest.approx(plain.bse["rs0"] * np.sqrt(2.5), rel=0.12)
