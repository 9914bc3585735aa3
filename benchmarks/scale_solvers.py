"""One group lasso path by one solver, timed in a process of its own. scale.py runs this.

Only numpy is imported here at the top, because adelie lives in another environment.
"""

import gc
import json
import sys
import time
from pathlib import Path

import numpy as np

# Peers get the loosest of these tolerances at which they reach the same objective.
TOLERANCES = {"adelie": 10.0 ** -np.arange(5, 15), "skglm": 10.0 ** -np.arange(4, 10)}
SAME = 1e-6


def memory(field: str) -> float:
    """A line of Linux's account of this process, in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024.0 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def dense_design(case: dict) -> np.ndarray:
    """The base columns, then each standardized SNP times the basis, column after column."""
    snps, basis, q = case["snps"].T, case["basis"].T.copy(), case["base"].shape[1]
    design = np.empty((q + len(snps) * len(basis), snps.shape[1]))
    design[:q] = case["base"].T
    for snp, block in zip(snps, design[q:].reshape(len(snps), len(basis), -1), strict=True):
        np.multiply(basis, (snp - snp.mean()) / snp.std(), out=block)
    return design.T


def objectives(case: dict, design: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """Half the mean deviance plus the penalty, for a row of ``coefs`` at each penalty."""
    eta, y = coefs @ design.T, case["y"]
    loss = np.logaddexp(0, eta) - y * eta if case["binary"] else (y - eta) ** 2 / 2
    blocks = coefs[:, case["base"].shape[1] :].reshape(len(coefs), -1, case["basis"].shape[1])
    return loss.mean(axis=1) + case["lambdas"] * np.linalg.norm(blocks, axis=2).sum(axis=1)


def adelie(case: dict, design: np.ndarray, tol: float) -> np.ndarray:
    import adelie as ad

    q, width = case["base"].shape[1], case["basis"].shape[1]
    starts = np.append(0, np.arange(q - 1, design.shape[1] - 1, width))
    state = ad.grpnet(
        design[:, 1:], (ad.glm.binomial if case["binary"] else ad.glm.gaussian)(case["y"]),
        groups=starts, penalty=1.0 * (starts > 0), lmda_path=case["lambdas"], tol=tol,
        irls_tol=tol, early_exit=False, n_threads=1, progress_bar=False,
    )  # fmt: skip
    return np.column_stack([state.intercepts, state.betas.toarray()])


def skglm(case: dict, design: np.ndarray, tol: float) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    q, size, y = case["base"].shape[1], design.shape[1], case["y"]
    edges = np.append(0, np.arange(q, size + 1, case["basis"].shape[1])).astype(np.int32)
    groups, weights = (edges, np.arange(size, dtype=np.int32)), 1.0 * (edges[:-1] > 0)
    fit = (datafits.LogisticGroup if case["binary"] else datafits.QuadraticGroup)(*groups)
    method = solvers.GroupProxNewton if case["binary"] else solvers.GroupBCD
    solver, coefs = method(tol=tol, max_iter=1000, fit_intercept=False), [np.zeros(size)]
    for penalty in case["lambdas"]:
        used = np.flatnonzero(coefs[-1])
        start = coefs[-1].copy(), design[:, used] @ coefs[-1][used]
        term = penalties.WeightedGroupL2(penalty, weights, *groups)
        coefs.append(solver.solve(design, 2 * y - 1 if case["binary"] else y, fit, term, *start)[0])
    return np.array(coefs[1:])


def ours(case: dict) -> np.ndarray:
    from statsmodels.genmod.families import Binomial

    import gacm_sm as gs

    family = Binomial() if case["binary"] else None
    model = gs.GACM(case["y"], case["snps"], case["env"], family=family)
    return model.path(case["lambdas"], n_jobs=1).table["objective"].to_numpy()


def measure(name: str, case: dict, tol: float) -> dict[str, float]:
    """Seconds to build and to solve, the peak memory, and the largest error of the objective."""
    # An earlier run's design must not count towards this one's peak.
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    start = built = time.perf_counter()
    if name == "gacm_sm":
        reached = ours(case)
    else:
        design = dense_design(case)
        built = time.perf_counter()
        coefs = {"adelie": adelie, "skglm": skglm}[name](case, design, tol)
    end, peak = time.perf_counter(), memory("VmHWM")
    if name != "gacm_sm":
        reached = objectives(case, design, coefs)
    error = float(np.abs(reached / case["objective"] - 1).max())
    return {"build": built - start, "solve": end - built, "peak": peak, "error": error, "tol": tol}


def main(name: str, file: str, repeats: str) -> None:
    case = dict(np.load(file))
    # Imports and compilation come first, on a few SNPs, and are not counted.
    few = {"snps": case["snps"][:, :600], "lambdas": case["lambdas"][:3], "objective": 1.0}
    measure(name, case | few, 1e-4)
    gc.collect()
    idle, runs = memory("VmRSS"), []
    for tol in TOLERANCES.get(name, [np.nan]):
        runs = [measure(name, case, tol)]
        if runs[0]["error"] <= SAME:
            break
    runs += [measure(name, case, runs[0]["tol"]) for _ in range(int(repeats) - 1)]
    best = {key: min(run[key] for run in runs) for key in runs[0]}
    print(json.dumps(best | {"idle": idle}))


if __name__ == "__main__":
    main(*sys.argv[1:])
