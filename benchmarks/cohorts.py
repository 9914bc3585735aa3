"""False discoveries on real cohorts: what the guards prevent, what they cost, and two real checks.

The parts "mice" and "gem" read the folder that GACM_REFERENCE_DATA names; "mice" also runs GEMMA.
"""

import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cohort_designs import ACTIVE, CAUSES, PEOPLE, cohort
from designs import FAMILIES
from runner import arguments, replicate, show, with_error

import gacm_sm as gs

SNPS, SCANNED, STRENGTH = 2000, 10_000, 5.5
TESTS = ["p_joint", "p_main", "p_interaction", "p_nonlinear"]
# The causes that no option switches off: the guard is the model itself.
ALWAYS_GUARDED = ("3% cases", "SNP follows environment")


def fitted(study, guarded: bool) -> list[str]:
    # Unguarded fits can select scores of SNPs, and only whether they select any is counted.
    options = {} if guarded else {"variance": "family", "max_selected": 10}
    return study.model(guarded).fit(**options).selected


def false_selection(cause: str, guarded: bool, seed: int) -> dict[str, float]:
    return {"any": bool(fitted(cohort(cause, SNPS, seed), guarded))}


def power(cause: str, seed: int) -> dict[str, float]:
    study = cohort(cause, SNPS, seed, needed=False, z=STRENGTH)
    found = {guarded: np.isin(ACTIVE, fitted(study, guarded)).mean() for guarded in (True, False)}
    return {"guarded": found[True], "lost": found[False] - found[True]}


def null_scan(cause: str, seed: int) -> dict[str, float]:
    table = cohort(cause, SCANNED, seed).model().scan()
    factors = {f"lambda {name}": table.attrs["inflation"][name] for name in TESTS}
    return factors | {f"rate {name}": (table[name].dropna() < 1e-4).mean() for name in TESTS}


def selection_table(datasets: int, fewer: int, jobs: int) -> None:
    rows = []
    for cause in CAUSES:
        row = {
            "cause": cause,
            "guarded": with_error(replicate(false_selection, (cause, True), datasets, jobs)["any"]),
        }
        if cause not in ALWAYS_GUARDED:
            runs = replicate(false_selection, (cause, False), fewer, jobs)
            row["unguarded"] = with_error(runs["any"], 2)
        if cause not in (*ALWAYS_GUARDED, "SD rising 4.5-fold", "t(3) noise"):
            runs = replicate(power, (cause,), fewer, jobs)
            row |= {"power": with_error(runs["guarded"], 2), "lost": with_error(runs["lost"], 2)}
        rows.append(row)
    title = f"Any SNP selected of {SNPS:,} without effect, n = {PEOPLE:,}, {datasets} data sets"
    show(f"{title}; unguarded, and power where the guard is not needed, on {fewer}", rows)


def scan_table(datasets: int, jobs: int) -> None:
    rows = []
    for cause in CAUSES:
        means = replicate(null_scan, (cause,), datasets, jobs).mean()
        cells = {n: f"{means[f'lambda {n}']:.2f} / {1e4 * means[f'rate {n}']:.1f}" for n in TESTS}
        rows.append({"cause": cause} | cells)
    title = "The scan without effects: inflation / p-values below 1e-4 in 10,000"
    show(f"{title}, over {datasets} data sets of {SCANNED:,} SNPs", rows)


def gemma_heritability(stem: Path, data: pd.DataFrame, trait: str) -> float:
    with tempfile.TemporaryDirectory() as folder:

        def run(*options: str) -> None:
            command = ["gemma", "-bfile", str(stem), "-p", "y.txt", *options]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        data[[trait]].to_csv(f"{folder}/y.txt", index=False, header=False, na_rep="NA")
        np.savetxt(f"{folder}/c.txt", np.column_stack([np.ones(len(data)), data.male]))
        Path(folder, "one.txt").write_text(stem.with_suffix(".bim").read_text().split()[1] + "\n")
        run("-gk", "2", "-o", "k")
        run("-k", "output/k.sXX.txt", "-c", "c.txt", "-snps", "one.txt", "-lmm", "1", "-o", "m")
        log = Path(folder, "output/m.log.txt").read_text()
    return float(re.findall(r"pve estimate in the null model = (\S+)", log)[0])


def mice_table(folder: Path) -> None:
    snps, data, rows = gs.read_genotypes(folder / "mice.bed"), pd.read_csv(folder / "pheno.csv"), []
    for trait, family in (("hdl", "Gaussian"), ("bmi", "Gaussian"), ("albino", "binomial")):
        row: dict[str, object] = {"trait": trait}
        options = {"family": FAMILIES[family], "snps": snps, "id": "IID"}
        formula = f"{trait} ~ gacm(snps, env=[age_days, study_day]) + male"
        row["SNPs without kinship"] = len(
            gs.GACM.from_formula(formula, data, **options).fit().selected
        )
        found = gs.GACM.from_formula(formula, data, kinship="auto", **options).fit().effects
        row["with kinship"] = ", ".join(f"{s} (chr {c})" for s, c in found.chrom.items()) or "none"
        if family == "Gaussian":
            model = gs.GACM.from_formula(
                f"{trait} ~ gacm(snps) + male", data, kinship="auto", **options
            )
            row["heritability"] = f"{model.fit(selected=[]).heritability:.3f}"
            row["GEMMA's"] = f"{gemma_heritability(folder / 'mice', data, trait):.3f}"
        rows.append(row)
    show("The mice, with age and day of study as environments", rows)


def gem_table(folder: Path) -> None:
    snps = gs.read_genotypes(folder / "example.bed")
    data, theirs = pd.read_csv(folder / "example.pheno"), pd.read_table(folder / "my_example.out")
    formula = "pheno2 ~ gacm(snps, linear=[cov1]) + cov3"
    ours = gs.GACM.from_formula(
        formula, data, FAMILIES["binomial"], snps=snps, id="sampleid"
    ).scan()
    theirs, row = theirs.set_index("RSID").loc[ours.index], {}
    for test, name in (("interaction", "Interaction"), ("joint", "Joint"), ("main", "Marginal")):
        logs = np.log10(ours[f"p_{test}"]), np.log10(theirs[f"robust_P_Value_{name}"])
        row[test] = f"{logs[0].corr(logs[1]):.4f}"
    show(f"Correlation of log p-values with GEM's, {len(ours):,} SNPs", [row])


def main() -> None:
    fewer = "data sets for the unguarded fits and for power"
    options = arguments(__doc__, ["selection", "scan", "mice", "gem"], fewer=fewer)
    if "selection" in options.parts:
        selection_table(options.datasets or 200, options.fewer or 50, options.jobs)
    if "scan" in options.parts:
        scan_table(options.datasets or 40, options.jobs)
    reference = os.environ.get("GACM_REFERENCE_DATA")
    for part, table, folder in (("mice", mice_table, "mice"), ("gem", gem_table, "formats/gem")):
        if part in options.parts and reference is None:
            print(f"\nSkipped {part}: GACM_REFERENCE_DATA is not set.")
        elif part in options.parts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                table(Path(reference, folder))


if __name__ == "__main__":
    main()
