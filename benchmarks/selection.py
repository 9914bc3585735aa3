"""How well the default fit selects: on the paper's design, under no effect, and on other shapes."""

import numpy as np
from designs import FAMILIES, SHAPES, benchmark, model_of, null, shaped
from measures import selection_scores
from runner import arguments, replicate, show, with_error
from scipy import stats

import gacm_sm as gs

NULL_SIZES = (300, 1000)


def score(study: gs.datasets.Study, res: gs.GACMResults) -> dict[str, float]:
    return selection_scores(study, res.selected, res.fittedvalues)


def paper_design(genotypes: str, seed: int) -> dict[str, float]:
    study = benchmark(genotypes, seed)
    return score(study, model_of(study).fit())


def no_effect(family: str, n: int, seed: int) -> dict[str, float]:
    return {"any": bool(model_of(null(family, n, seed), family).fit().selected)}


def other_shape(shape: str, family: str, n: int, seed: int) -> dict[str, float]:
    study = shaped(shape, family, n, seed)
    # An ordinary association scan, at Bonferroni's threshold.
    snps, y = (
        stats.zscore(study.snps[:, study.truth.snps].to_numpy()),
        stats.zscore(study.data["y"]),
    )
    z = np.abs(snps.T @ np.asarray(y)) / np.sqrt(n)
    scan = np.mean(z > stats.norm.isf(0.025 / study.snps.shape[1]))
    return score(study, model_of(study, family).fit()) | {"scan": scan}


def main() -> None:
    options = arguments(__doc__, ["paper", "null", "shapes"])
    datasets, jobs = options.datasets or 200, options.jobs
    if "paper" in options.parts:
        rows = []
        for genotypes in ("simulated", "real LD"):
            runs = replicate(paper_design, (genotypes,), datasets, jobs)
            rows.append({"genotypes": genotypes} | {name: with_error(runs[name]) for name in runs})
        show(f"The benchmark design, {datasets} data sets", rows)
    if "null" in options.parts:
        rows = [
            {"n": n}
            | {f: with_error(replicate(no_effect, (f, n), datasets, jobs)["any"]) for f in FAMILIES}
            for n in NULL_SIZES
        ]
        show(f"No SNP effect: the share of {datasets} data sets with any SNP selected", rows)
    if "shapes" in options.parts:
        datasets, rows = options.datasets or 25, []
        sizes = [("Gaussian", 300), ("binomial", 1000), ("Gaussian", 5000)]
        for shape in SHAPES:
            runs = [replicate(other_shape, (shape, *size), datasets, jobs) for size in sizes]
            rows.append(
                {"shape": shape, "z": SHAPES[shape][2]}
                | {
                    f"{family}, n = {n}": f"{run['TP'].mean() / 2:.2f} / {run['scan'].mean():.2f}"
                    for (family, n), run in zip(sizes, runs, strict=True)
                }
                | {"FP": f"{np.mean([run['FP'].mean() for run in runs]):.2f}"}
            )
        show(f"Other shapes, {datasets} data sets: the share found by fit() / by a scan", rows)


if __name__ == "__main__":
    main()
