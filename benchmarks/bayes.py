"""The Bayesian fit: its selection and bands, its credible sets in dense LD, and real data."""

import time
from typing import Any

import numpy as np
import pandas as pd
from designs import FAMILIES, GENOTYPE_SD, SHAPES, benchmark, model_of, null, shaped
from runner import arguments, replicate, show, with_error

import gacm_sm as gs

POINTS = np.linspace(0, 1, 21)
CURVES = [(snp, env) for env in (1, 2) for snp in (1, 2, 3, 4)]
BINS = [0, 0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
# Where convergence is not what is measured, a quarter of the default's draws will do.
SHORT = {"chains": 2, "draws": 500, "warmup": 150}


def selection(study: gs.datasets.Study, res: Any) -> dict[str, float]:
    true, found = set(study.truth.snps), set(res.selected)
    return {"C": found == true, "TP": len(found & true), "FP": len(found - true)}


def bands(study: gs.datasets.Study, res: Any) -> dict[str, float]:
    """A curve whose SNP is in too few draws to have a band counts as not covered."""
    row = {}
    for snp, env in CURVES:
        name, covered, width = study.truth.snps[snp - 1], False, np.nan
        if res.pip[name] >= 0.1:
            band = res.scb(name, f"x{env}", x=POINTS)
            truth = study.truth.curve(name, f"x{env}", POINTS)
            covered = ((band["lower"] <= truth) & (truth <= band["upper"])).all()
            width = (band["upper"] - band["estimate"]).mean()
        row |= {f"covered {snp}{env}": covered, f"width {snp}{env}": width}
    return row


def paper_design(seed: int) -> dict[str, float]:
    study = benchmark("simulated", seed)
    model, wall, cpu = model_of(study), time.perf_counter(), time.process_time()
    res = model.fit_bayes(seed=seed)
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    error = np.mean((res.fittedvalues - study.truth.mean) ** 2)
    mixing = {"converged": res.converged, "MR": error}
    return selection(study, res) | mixing | bands(study, res) | times


def dense_ld(family: str, seed: int) -> dict[str, float]:
    """One to three active SNPs, each constant, linear or wavy, with a z from 4 to 10."""
    rng, effects = np.random.default_rng([1, seed]), []
    for _ in range(rng.integers(1, 4)):
        size = rng.uniform(4, 10) / (GENOTYPE_SD * np.sqrt(378)) * (1 + (family == "binomial"))
        size *= rng.choice([-1, 1])
        shapes = [
            {"constant": size},
            {"x1": lambda x, size=size: size * np.sqrt(12) * (x - 0.5)},
            {"x2": lambda x, size=size: size * np.sqrt(2) * np.sin(2 * np.pi * x)},
        ]
        effects.append(shapes[rng.integers(3)])
    study = gs.datasets.simulate(
        378,
        effects=effects,
        family=FAMILIES[family],
        genotypes=gs.datasets.load_1000g("dense"),
        active_frequency=(0.15, 0.5),
        seed=seed,
    )
    res, true = model_of(study, family).fit_bayes(seed=seed, **SHORT), study.truth.snps
    sets = res.credible_sets()
    row = {
        "active": len(true),
        "sets": len(sets),
        "hits": sum(bool(set(members) & set(true)) for members in sets),
        "members": sum(map(len, sets)),
        "found": len(set(true) & {snp for members in sets for snp in members}),
    }
    snps = pd.DataFrame({"pip": res.pip, "active": res.pip.index.isin(true)})
    bins = pd.cut(snps["pip"].clip(upper=1), BINS, labels=False, include_lowest=True)
    sums = snps.assign(snps=1).groupby(bins).sum().reindex(range(len(BINS) - 1), fill_value=0)
    return row | {f"{column} {k}": value for (k, column), value in sums.stack().items()}


def no_effect(family: str, seed: int) -> dict[str, float]:
    res = model_of(null(family, 300, seed), family).fit_bayes(seed=seed, **SHORT)
    return {"any": bool(res.selected), "sets": bool(res.credible_sets())}


def other_shape(shape: str, seed: int) -> dict[str, float]:
    study = shaped(shape, "Gaussian", 500, seed)
    res = model_of(study, "Gaussian").fit_bayes(seed=seed, **SHORT)
    varies = res.structure["prob_varying"].unstack().loc[study.truth.snps] > 0.5
    covered = []
    for snp in set(study.truth.snps) & set(res.selected):
        x = np.quantile(study.data["x1"], np.linspace(0.025, 0.975, 21))
        band, truth = res.scb(snp, "x1", x=x, total=True), study.truth.curve(snp, "x1", x, True)
        covered.append(((band["lower"] <= truth) & (truth <= band["upper"])).all())
    return selection(study, res) | {
        "x1": varies["x1"].sum(),
        "others": varies[["x2", "x3"]].any(axis=1).sum(),
        "covered": sum(covered),
    }


def nhanes() -> None:
    study = gs.datasets.load_nhanes()
    formula = "obese ~ gacm(snps, env=[sleep_hours, sedentary_hours, dbp, age])"
    model = gs.GACM.from_formula(formula, study.data, FAMILIES["binomial"], snps=study.snps)
    cpu = time.process_time()
    res = model.fit_bayes(seed=0)
    table = res.structure["prob_varying"].unstack().loc[res.selected, model.env_names]
    table = table.assign(PIP=res.pip).round(3).reset_index()
    title = f"NHANES, {time.process_time() - cpu:.0f} s: the probability of varying"
    show(title, table.to_dict("records"))


def show_paper(runs: pd.DataFrame) -> None:
    measures = {name: with_error(runs[name]) for name in ("C", "TP", "FP", "MR", "converged")}
    times = {f"median {clock} s": f"{runs[clock].median():.1f}" for clock in ("cpu", "wall")}
    show(f"The benchmark design, {len(runs)} data sets", [measures | times])
    rows = [
        {"": measure} | {f"a_{s}{e}": with_error(runs[f"{measure} {s}{e}"], 2) for s, e in CURVES}
        for measure in ("covered", "width")
    ]
    show("95% bands on 21 points: coverage, and mean half-width", rows)


def show_ld(runs: dict[str, pd.DataFrame]) -> None:
    rows = [
        {
            "family": family,
            "data sets": len(run),
            "sets": f"{total['sets']:.0f}",
            "hold an active SNP": f"{total['hits'] / total['sets']:.3f}",
            "mean size": f"{total['members'] / total['sets']:.1f}",
            "active SNPs in a set": f"{total['found'] / total['active']:.2f}",
        }
        for family, run in runs.items()
        for total in [run.sum()]
    ]
    show("Dense LD: 95% credible sets", rows)
    total, rows = pd.concat(runs).sum(), []
    for k in range(len(BINS) - 1):
        count = max(total[f"snps {k}"], 1)
        share = total[f"active {k}"] / count
        rows.append(
            {
                "PIP": f"{BINS[k]} to {BINS[k + 1]}",
                "SNPs": f"{total[f'snps {k}']:,.0f}",
                "mean PIP": f"{total[f'pip {k}'] / count:.4f}",
                "share active": f"{share:.4f} ({np.sqrt(share * (1 - share) / count):.4f})",
            }
        )
    show("Dense LD: calibration", rows)


def main() -> None:
    options = arguments(__doc__, ["paper", "ld", "nhanes", "null", "shapes"])
    parts, datasets, jobs = options.parts, options.datasets, options.jobs
    if "paper" in parts:
        show_paper(replicate(paper_design, (), datasets or 100, jobs))
    if "ld" in parts:
        families = ("Gaussian", "binomial")
        show_ld({f: replicate(dense_ld, (f,), datasets or 60, jobs) for f in families})
    if "nhanes" in parts:
        nhanes()
    if "null" in parts:
        rows = []
        for family in FAMILIES:
            runs = replicate(no_effect, (family,), datasets or 20, jobs)
            rows.append({"family": family} | {name: with_error(runs[name]) for name in runs})
        show(f"No SNP effect, {len(runs)} data sets: the share with a SNP selected, or a set", rows)
    if "shapes" in parts:
        rows = []
        for shape in SHAPES:
            runs = replicate(other_shape, (shape,), datasets or 10, jobs)
            total = runs.sum().astype(int)
            rows.append(
                {
                    "shape": shape,
                    "selected": f"{total['TP']} of {2 * len(runs)}",
                    "false SNPs": total["FP"],
                    "vary with x1": total["x1"],
                    "with x2 or x3": total["others"],
                    "covered": f"{total['covered']} of {total['TP']}",
                }
            )
        show(f"Other shapes, {len(runs)} Gaussian data sets of 500 people each", rows)


if __name__ == "__main__":
    main()
