import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import gacm_sm as gs
from gacm_sm._analysis.misfit import finer_p

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def bump(x):
    return 2.5 * np.exp(-(((x - 0.4) / 0.06) ** 2))


def fit(effect, main=np.zeros_like, kind="Gaussian", **options):
    rng, group = np.random.default_rng(0), np.arange(1500) // (3 if kind == "groups" else 1)
    x, g = rng.random(1500), rng.binomial(2, 0.4, 1500)[group]
    eta = (g - 0.8) * effect(x) + main(x)
    if kind == "binomial":
        events = rng.binomial(6, special.expit(eta))
        y, options["family"] = np.column_stack([events, 6 - events]), sm.families.Binomial()
    else:
        y = eta + rng.normal(size=1500)[group] + rng.normal(size=1500)
    if kind == "groups":
        options["groups"] = group
    model = gs.GACM(y, pd.DataFrame({"g": g}), pd.DataFrame({"x": x}), **options)
    return model.fit_bayes(60, 1, selected=["g"], warmup=30, seed=0), y, g, x


def told(res):
    return "Too few knots" in str(res.summary())


@pytest.mark.parametrize("kind", ["Gaussian", "binomial", "groups"])
def test_a_bump_that_the_splines_cannot_follow_warns(kind):
    with pytest.warns(UserWarning, match="Too few knots.*'g against x'.*n_knots=14"):
        assert told(fit(bump, kind=kind)[0])


def test_the_knots_that_the_warning_names_bring_the_bump_into_the_band():
    res, x = fit(bump, n_knots=14)[0], np.linspace(0.05, 0.95, 19)
    band = res.scb("g", "x", x=x, total=True)
    assert not told(res)
    assert ((band["lower"] <= bump(x)) & (bump(x) <= band["upper"])).all()


def test_a_bump_in_the_main_effect_is_not_laid_to_the_snp():
    assert not told(fit(lambda x: np.sin(2 * np.pi * x), main=bump)[0])


def test_the_p_value_is_that_of_nested_least_squares():
    res, y, g, x = fit(lambda x: np.sin(2 * np.pi * x) + 0.2 * bump(x))
    own = res._fitted.data.coordinates
    coarse, fine = (sm.add_constant(own.bases(k)[0](x)) for k in (4, 14))
    small, large = (sm.OLS(y, np.hstack([fine, g[:, None] * b])).fit() for b in (coarse, fine))
    expected = large.compare_f_test(small)[1]
    assert np.log(finer_p(res._fitted, 0, 0, 14)) == pytest.approx(np.log(expected), rel=0.1)
