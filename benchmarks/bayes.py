"""The Bayesian fit: its calibration, bands, credible sets beside susieR's, and real data."""

import itertools
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bayes_designs import calibration_ranks
from curve_designs import TRIALS, reference, trial, true_curve, visits
from designs import FAMILIES, GENOTYPE_SD, SHAPES, benchmark, model_of, null, shaped
from polygenic_designs import trait, write_cohort
from runner import HERE, arguments, replicate, show, with_error
from scipy import stats

import gacm_sm as gs

POINTS = np.linspace(0, 1, 21)
CURVES = [(snp, env) for env in (1, 2) for snp in (1, 2, 3, 4)]
BINS = [0, 0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
# Where convergence is not what is measured, a quarter of the default's draws will do.
SHORT = {"chains": 2, "draws": 500, "warmup": 150}
BRIEF = {"chains": 2, "draws": 200, "warmup": 80}
SUSIE = """
a <- commandArgs(TRUE)
x <- 1.0 * as.matrix(read.table(a[1]))
for (y in read.table(a[2])) {
  sets <- susieR::susie(x, y, L = 10)$sets$cs
  cat(sapply(sets, paste, collapse = ","), "\\n")
}
"""


def selection(study: gs.datasets.Study, res: Any) -> dict[str, float]:
    true, found = set(study.truth.snps), set(res.selected)
    return {"C": found == true, "TP": len(found & true), "FP": len(found - true)}


def told_of_knots(res: Any) -> bool:
    return any(note.kind == "few knots" for note in res._estimates.notes)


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
    mixing = {"converged": res.converged, "MR": error, "thin": res._posterior.schedule.thin}
    mixing["too few knots"] = told_of_knots(res)
    return selection(study, res) | mixing | bands(study, res) | times


def dense_study(effects: str, seed: int) -> gs.datasets.Study:
    """One to three active SNPs with a z from 4 to 10. Varying effects average to zero."""
    rng, chosen = np.random.default_rng([1, seed]), []
    for _ in range(rng.integers(1, 4)):
        size = rng.uniform(4, 10) / (GENOTYPE_SD * np.sqrt(378)) * rng.choice([-1, 1])
        varying = [
            {"x1": lambda x, size=size: size * np.sqrt(12) * (x - 0.5)},
            {"x2": lambda x, size=size: size * np.sqrt(2) * np.sin(2 * np.pi * x)},
        ][rng.integers(2)]
        chosen.append(varying if effects == "varying" else {"constant": size})
    return gs.datasets.simulate(
        378,
        effects=chosen,
        main={},
        family=FAMILIES["Gaussian"],
        genotypes=gs.datasets.load_1000g("dense"),
        active_frequency=(0.15, 0.5),
        seed=seed,
    )


def set_counts(sets: list[list[str]], true: list[str]) -> dict[str, float]:
    return {
        "active": len(true),
        "sets": len(sets),
        "hits": sum(bool(set(members) & set(true)) for members in sets),
        "found": len(set(true) & {snp for members in sets for snp in members}),
    } | {f"size {k}": len(members) for k, members in enumerate(sets)}


def dense_ld(effects: str, environments: bool, seed: int) -> dict[str, float]:
    study = dense_study(effects, seed)
    model = model_of(study, "Gaussian", **({} if environments else {"env": None}))
    res = model.fit_bayes(seed=seed, **SHORT)
    sets, true = res.credible_sets(), study.truth.snps
    varying = [next((s for s in sets if s[0] == snp), [snp]) for snp in res.varying]
    right = sum(bool(set(s) & set(true)) for s in varying) * (effects == "varying")
    rates = {"vary": len(varying), "wrongly": len(varying) - right}
    return set_counts(sets, true) | binned(res.pip, true) | rates


def binned(pip: pd.Series, true: list[str]) -> dict[str, float]:
    snps = pd.DataFrame({"pip": pip, "true": pip.index.isin(true)})
    bins = pd.cut(snps["pip"].clip(upper=1), BINS, labels=False, include_lowest=True)
    sums = snps.assign(snps=1).groupby(bins).sum().reindex(range(len(BINS) - 1), fill_value=0)
    return {f"{column} {k}": value for (k, column), value in sums.stack().items()}


def many_or_few(count: int, seed: int) -> dict[str, float]:
    """Normal effects of ``count`` among 500 SNPs in 1,000 people, with a typical z of 3."""
    rng = np.random.default_rng([count, seed])
    snps = rng.binomial(2, rng.uniform(0.1, 0.5, 500), (1000, 500))
    y = stats.zscore(snps[:, :count]) @ rng.normal(0, 0.1, count) + rng.standard_normal(1000)
    pip = gs.GACM(y, snps, None).fit_bayes(seed=seed, **BRIEF).pip
    return binned(pip, list(pip.index[:count])) | {"number": pip.sum()}


def susie(effects: str, datasets: int) -> pd.DataFrame:
    """The same studies, through the Rscript that ``RSCRIPT`` names."""
    studies = [dense_study(effects, seed) for seed in range(datasets)]
    snps = studies[0].snps
    x = snps.to_numpy()
    assert np.array_equal(x, studies[-1].snps.to_numpy(), equal_nan=True)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("susie.R", "x", "y")]
        files[0].write_text(SUSIE)
        np.savetxt(files[1], np.where(np.isnan(x), np.nanmean(x, axis=0), x), "%g")
        np.savetxt(files[2], np.column_stack([study.data["y"] for study in studies]))
        lines = subprocess.check_output([os.environ.get("RSCRIPT", "Rscript"), *files], text=True)
    names, rows = snps.variants.index, []
    for study, line in zip(studies, lines.splitlines(), strict=True):
        sets = [[names[int(j) - 1] for j in members.split(",")] for members in line.split()]
        rows.append(set_counts(sets, study.truth.snps))
    return pd.DataFrame(rows)


def related_null(design: str, seed: int) -> dict[str, float]:
    model = trial(design, seed) if design in TRIALS else visits(*design.split(", "), seed)
    return {"any": model.fit_bayes(seed=seed, **BRIEF).pip.max() > 0.5}


def related_band(family: str, seed: int) -> dict[str, float]:
    """The variance components are held at their estimates, which must not cost coverage."""
    model = visits("curves", family, seed, 0.5, people=150, each=4, p=30)
    res = model.fit_bayes(seed=seed, selected=["snp0"], **BRIEF)
    x = np.linspace(0.03, 0.97, 21)
    band = res.scb("snp0", "time", x=x, total=True)
    inside = (band["lower"] <= 0.5 * true_curve(x)) & (0.5 * true_curve(x) <= band["upper"])
    return {"covered": inside.all()}


def timed(title: str, model: gs.GACM) -> Any:
    cpu = time.process_time()
    res = model.fit_bayes(seed=0)
    seconds, thin = time.process_time() - cpu, res._posterior.schedule.thin
    print(f"\n{title}: {seconds:.0f} CPU seconds; converged: {res.converged}; thinned by {thin}")
    print(f"Told of too few knots: {told_of_knots(res)}")
    return res


def mice() -> gs.GACM:
    folder = reference("mice")
    return gs.GACM.from_formula(
        "hdl ~ gacm(snps, env=[age_days, study_day]) + male",
        pd.read_csv(folder / "pheno.csv"),
        snps=gs.read_genotypes(folder / "mice.bed"),
        id="IID",
        kinship="auto",
    )


def show_sets(title: str, model: gs.GACM) -> Any:
    res = timed(title, model)
    sets, places = res.credible_sets(), res._posterior.places
    rows = [
        {"lead": s[0], **places.loc[s[0]], "SNPs": len(s), "varies": s[0] in res.varying}
        for s in sets
    ]
    show(f"Its credible sets; the least ESS is {res.convergence['ess'].min():.0f}", rows)
    return res


def polygenic() -> None:
    folder = Path(os.environ.get("GACM_BENCHMARK_DATA", HERE / "runs"))
    study = trait(write_cohort(folder, 20_000, 20_000))
    res = timed("The polygenic recipe", study.model())
    sets, true = res.credible_sets(), {*study.effects.index, *study.curves}
    varying = [next((s for s in sets if s[0] == snp), [snp]) for snp in res.varying]
    row = {
        "SNPs in the model": round(res.pip.sum()),
        "selected": len(res.selected),
        "on chromosomes without effects": (
            res._posterior.places.loc[res.selected, "chrom"].astype(int) % 2 == 0
        ).sum(),
        "sets": len(sets),
        "hold a causal SNP": sum(bool(true & set(s)) for s in sets),
        "said to vary": len(varying),
        "curves among them": len(set(study.curves) & {snp for s in varying for snp in s}),
    }
    show(f"{len(true)} SNPs have an effect, and {len(study.curves)} vary", [row])


def no_effect(family: str, seed: int) -> dict[str, float]:
    res = model_of(null(family, 300, seed), family).fit_bayes(seed=seed, **SHORT)
    return {"any": bool(res.selected), "sets": bool(res.credible_sets())}


def other_shape(shape: str, knots: int | None, seed: int) -> dict[str, float]:
    study = shaped(shape, "Gaussian", 500, seed)
    res = model_of(study, "Gaussian", n_knots=knots).fit_bayes(seed=seed, **SHORT)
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
        "told": told_of_knots(res),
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
    shown = ("C", "TP", "FP", "MR", "converged", "too few knots")
    measures = {name: with_error(runs[name]) for name in shown}
    times = {f"{how} cpu s": f"{runs['cpu'].agg(how):.1f}" for how in ("median", "mean")}
    times["run on"] = with_error(runs["thin"] > 1, 2)
    show(f"The benchmark design, {len(runs)} data sets", [measures | times])
    rows = [
        {"": measure} | {f"a_{s}{e}": with_error(runs[f"{measure} {s}{e}"], 2) for s, e in CURVES}
        for measure in ("covered", "width")
    ]
    show("95% bands on 21 points: coverage, and mean half-width", rows)


def show_ld(datasets: int, jobs: int) -> None:
    runs = {
        ("constant", "susieR"): susie("constant", datasets),
        ("constant", "no environments"): replicate(dense_ld, ("constant", False), datasets, jobs),
        ("constant", "two environments"): replicate(dense_ld, ("constant", True), datasets, jobs),
        ("varying", "susieR"): susie("varying", datasets),
        ("varying", "two environments"): replicate(dense_ld, ("varying", True), datasets, jobs),
    }
    rows = [
        {
            "effects": effects,
            "method": method,
            "sets": f"{total['sets']:.0f}",
            "hold an active SNP": f"{total['hits'] / max(total['sets'], 1):.3f}",
            "median size": pd.Series(run.filter(like="size").to_numpy().ravel()).median(),
            "active SNPs in a set": f"{total['found']:.0f} of {total['active']:.0f}",
            "said to vary": f"{total.get('vary', 0):.0f}",
            "wrongly": f"{total.get('wrongly', 0):.0f}",
        }
        for (effects, method), run in runs.items()
        for total in [run.sum()]
    ]
    show(f"Dense LD, {datasets} data sets: 95% credible sets", rows)
    show_bins("Dense LD", pd.concat(run for key, run in runs.items() if "two" in key[1]))


def show_bins(title: str, runs: pd.DataFrame) -> None:
    total, rows = runs.sum(), []
    for k in range(len(BINS) - 1):
        count = max(total[f"snps {k}"], 1)
        share = total[f"true {k}"] / count
        rows.append(
            {
                "PIP": f"{BINS[k]} to {BINS[k + 1]}",
                "SNPs": f"{total[f'snps {k}']:,.0f}",
                "mean PIP": f"{total[f'pip {k}'] / count:.4f}",
                "share active": f"{share:.4f} ({np.sqrt(share * (1 - share) / count):.4f})",
            }
        )
    show(f"{title}: calibration", rows)


def show_calibration(datasets: int, jobs: int) -> None:
    rows = []
    for family, grouped in itertools.product(("Gaussian", "logit"), (False, True)):
        runs = replicate(calibration_ranks, (family, grouped), datasets, jobs)
        ranks = runs.drop(columns="any")
        row = {name: f"{stats.kstest(ranks[name], 'uniform').pvalue:.2f}" for name in ranks}
        rows.append(
            {"family": family, "groups": grouped}
            | row
            | {
                "with effects": int(runs["any"].sum()),
                "95% intervals cover": f"{((ranks - 0.5).abs() < 0.475).to_numpy().mean():.3f}",
            }
        )
    show(f"Calibration, {datasets} data sets: p-values of uniform ranks", rows)


def show_related(datasets: int, jobs: int) -> None:
    designs, rows = ["slopes, Gaussian", "curves, Gaussian", "curves, binary", *TRIALS], []
    for design in designs:
        runs = replicate(related_null, (design,), datasets, jobs)
        rows.append(
            {"design": design, "a SNP above 0.5": f"{runs['any'].sum():.0f} of {len(runs)}"}
        )
    show("Repeated visits and shuffled crosses, without any effect", rows)


def main() -> None:
    options = arguments(
        __doc__,
        [
            "calibration",
            "paper",
            "ld",
            "number",
            "related",
            "held",
            "real",
            "polygenic",
            "nhanes",
            "null",
            "shapes",
        ],
    )
    parts, datasets, jobs = options.parts, options.datasets, options.jobs
    if "paper" in parts:
        show_paper(replicate(paper_design, (), datasets or 100, jobs))
    if "ld" in parts:
        show_ld(datasets or 100, jobs)
    if "number" in parts:
        for count in (3, 100):
            runs = replicate(many_or_few, (count,), datasets or 300 // count + 3, jobs)
            found = f"{len(runs)} data sets, {runs['number'].mean():.1f} in the model"
            show_bins(f"{count} SNPs with an effect, {found}", runs)
    if "calibration" in parts:
        show_calibration(datasets or 300, jobs)
    if "related" in parts:
        show_related(datasets or 100, jobs)
    if "held" in parts:
        covered = replicate(related_band, ("Gaussian",), datasets or 200, jobs)["covered"]
        show(
            f"Bands beside random curves, {len(covered)} data sets",
            [{"cover": with_error(covered)}],
        )
    if "real" in parts:
        show_sets("mice hdl", mice())
        show_sets("sorghum", trial("sorghum"))
    if "polygenic" in parts:
        polygenic()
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
        finer = [(shape, 11) for shape in SHAPES if shape in ("narrow bump", "threshold")]
        for shape, knots in [*((shape, None) for shape in SHAPES), *finer]:
            runs = replicate(other_shape, (shape, knots), datasets or 10, jobs)
            total = runs.sum().astype(int)
            rows.append(
                {
                    "shape": shape,
                    "n_knots": knots or "default",
                    "selected": f"{total['TP']} of {2 * len(runs)}",
                    "false SNPs": total["FP"],
                    "vary with x1": total["x1"],
                    "with x2 or x3": total["others"],
                    "covered": f"{total['covered']} of {total['TP']}",
                    "fits told of too few knots": total["told"],
                }
            )
        show(f"Other shapes, {len(runs)} Gaussian data sets of 500 people each", rows)


if __name__ == "__main__":
    main()
