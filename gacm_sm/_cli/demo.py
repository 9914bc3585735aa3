"""``gacm demo``."""

from statsmodels.genmod import families

from gacm_sm._model import GACM
from gacm_sm.datasets import load_obesity

_FORMULA = "obese ~ gacm(snps, env=[sleep, activity, dbp]) + C(sex)"


def run() -> None:
    study = load_obesity()
    assert study.truth is not None
    print("Real genotypes (1000 Genomes, chromosome 22) with a SIMULATED outcome and environments.")
    print(f"Fitting {_FORMULA}\n", flush=True)
    res = GACM.from_formula(_FORMULA, study.data, families.Binomial(), snps=study.snps).fit()
    print(res.summary())
    print(f"\nThe simulation gave effects to {', '.join(study.truth.snps)}.")

    snp, hours = study.truth.snps[0], [5, 6, 7, 8, 9]
    if snp in res.selected:
        curve = res.curve(snp, "sleep", hours, total=True).rename(columns={"x": "sleep"})
        curve["truth"] = study.truth.curve(snp, "sleep", hours, total=True)
        print(f"\nThe log odds ratio of one allele of {snp}, by hours of sleep:")
        print(curve.round(2).to_string(index=False))
