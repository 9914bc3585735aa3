"""Small studies that the tests share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import statsmodels.api as sm

import gacm_sm as gs

FORMULA = "y ~ gacm(snps, env=[a, b]) + C(sex)"
ACTIVE = ["rs1", "rs4"]


def make(n=300, p=12, seed=0, binary=False):
    """rs1 varies with a, and rs4 has a constant effect."""
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, rng.uniform(0.25, 0.5, p), (n, p)).astype(float)
    snps = pd.DataFrame(counts, columns=[f"rs{j}" for j in range(p)])
    data = pd.DataFrame(
        {
            "a": rng.uniform(0, 1, n),
            "b": rng.uniform(30, 70, n),
            "w": rng.uniform(1, 3, n),
            "sex": rng.choice(["F", "M"], n),
        }
    )
    data["eta"] = (
        1.6 * np.sin(2 * np.pi * data.a) * (snps.rs1 - 1)
        + 1.2 * (snps.rs4 - 1)
        + 0.4 * (data.sex == "M")
    )
    noise = rng.logistic(size=n) if binary else rng.normal(size=n)
    data["y"] = 1.0 * (data.eta + noise > 0) if binary else data.eta + noise
    return data, snps


def model(data, snps, formula=FORMULA, binary=False, **options):
    family = sm.families.Binomial() if binary else options.pop("family", None)
    return gs.GACM.from_formula(formula, data, family, snps=snps, **options)


def text(res):
    """The summary on one line, so that wrapping cannot split a phrase."""
    return " ".join(str(res.summary()).split())


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def write_bed(folder, snps, ids=None, alleles=("A", "G"), name="study"):
    from bed_reader import to_bed

    n, p = snps.shape
    properties = {
        "iid": [f"p{i}" for i in range(n)] if ids is None else list(ids),
        "sid": list(snps.columns),
        "chromosome": ["1"] * p,
        "bp_position": list(range(100, 100 + p)),
        "allele_1": [alleles[0]] * p,
        "allele_2": [alleles[1]] * p,
    }
    to_bed(folder / f"{name}.bed", np.array(snps, order="C"), properties=properties)
    return folder / f"{name}.bed"
