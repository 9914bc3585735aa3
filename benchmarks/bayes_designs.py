"""Simulation-based calibration (Talts et al. 2018, arXiv:1804.06788).

The SNPs' effects and the main effect are drawn from the prior, and an outcome from them. If the
posterior is right, the truth ranks uniformly among its draws.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import gacm_sm as gs
from gacm_sm._bayes.prior import Prior, draw_predictors, make_target
from gacm_sm._bayes.state import Target

GROUPS, EACH, SNPS, SHARED = 60, 3, 8, 0.5
SIZES = {"Gaussian": (0.15, 0.5), "logit": (0.3, 0.8)}


def main_effect(target: Target, rng: np.random.Generator) -> np.ndarray:
    """From its prior too: under a link, it changes how large the SNPs' effects look."""
    baseline = target.baseline
    slab = baseline.slab
    centres = rng.integers(len(slab.about), size=2)
    sd = slab.sd_among(slab.kinds == baseline.kinds[:, :, None], centres, rng)[0, 1:]
    return rng.normal(0, sd * baseline.scales) @ target.base[len(baseline.precision) :]


def calibration_ranks(family: str, grouped: bool, seed: int, draws: int = 200) -> dict[str, float]:
    """Each rank is spread over (0, 1). In groups, rows share their genotypes and half of a latent
    noise, and the mean is the population's."""
    rng, n = np.random.default_rng([grouped, family == "logit", seed]), GROUPS * EACH
    group = np.arange(n) // EACH if grouped else np.arange(n)
    snps, x = rng.binomial(2, 0.4, (n, SNPS))[group].astype(float), rng.random(n)

    def model(y: np.ndarray) -> gs.GACM:
        return gs.GACM.from_formula(
            "y ~ gacm(snps, env=[x], n_knots=0)",
            pd.DataFrame({"y": y, "x": x}),
            sm.families.Binomial() if family == "logit" else None,
            snps=snps,
            groups=group if grouped else None,
        )

    prior = Prior(np.full(SNPS, 1 / SNPS), SIZES[family], None, learned=True)
    problem = model(np.arange(n) % 2.0)._data().selector().problem()
    target = make_target(problem, prior, special.logit(prior.probabilities), 1.0)
    truth = draw_predictors(target, 1, rng)[0] - problem.null.fit.eta
    own, shared = rng.standard_normal((2, n))
    noise = np.sqrt(1 - SHARED) * own + np.sqrt(SHARED) * shared[group]
    eta = truth + main_effect(target, rng)
    y = 1.0 * (stats.norm.cdf(noise) < special.expit(eta)) if family == "logit" else eta + noise

    with warnings.catch_warnings(action="ignore"):
        res = model(y).fit_bayes(draws, 1, {"effect_size": SIZES[family]}, seed=seed, warmup=30)
    kept, data = res._posterior.draws, res._fitted.data
    design = data.layout.design(data.coordinates.columns, res._estimates.bases, snps[:, :0].T)
    centred = {j: (snps - snps.mean(axis=0))[:, j] for j in kept.entries}
    drawn = kept.predictor(0 * design.base, design.basis, centred)

    def features(effects: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "one row": effects[..., 0],
            "size": (effects**2).sum(axis=-1),
            "trend": effects @ ((x - 0.5) * snps.sum(axis=1)),
            "fit": effects @ (y - y.mean()),
        }

    ranks = {}
    for (name, true), values in zip(features(truth).items(), features(drawn).values(), strict=True):
        tied = np.abs(values - true) < 1e-9
        below = ((values < true) & ~tied).sum()
        ranks[name] = (below + rng.random() * (tied.sum() + 1)) / (len(values) + 1)
    return ranks | {"any": float(np.abs(truth).max() > 1e-9)}
