"""Our curves against mgcv's s(x, by=exposure), which mgcv/curves.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import gacm_sm as gs


def test_curves_agree_with_mgcv_on_nhanes():
    theirs = pd.read_csv(Path(__file__).parent / "mgcv" / "curves.csv")
    study, names = gs.datasets.load_nhanes(), list(theirs.snp.unique())
    snps = study.snps[:, names]
    res = gs.GACM.from_formula(
        "obese ~ gacm(snps, env=[age, sleep_hours, dbp])",
        study.data,
        sm.families.Binomial(),
        subset=~np.isnan(snps.to_numpy()).any(axis=1),
    ).fit(selected=names)
    for (snp, env), curve in theirs.groupby(["snp", "env"]):
        band = res.scb(snp, env, x=curve.x, method="asymptotic")
        gaps = np.abs(band.estimate - curve.estimate.to_numpy()) / (band.upper - band.estimate)
        assert gaps.max() < 0.8 and gaps.mean() < 0.4, (snp, env)
    assert res.test_shapes()["shape"]["snoring", "age"] == "linear"
    strongest = theirs.query("snp == 'snoring' and env == 'age'")
    ours = res.curve("snoring", "age", strongest.x).estimate
    assert np.corrcoef(ours, strongest.estimate)[0, 1] > 0.95
