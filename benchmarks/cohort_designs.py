"""Studies that have a known cause of false interactions, with or without two real effects."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from designs import FAMILIES, GENOTYPE_SD
from scipy import sparse, stats
from scipy.special import expit

import gacm_sm as gs

PEOPLE, SIBS, FST = 1000, 4, 0.05
CROWDED = "two populations, binary, 400 people"
CAUSES = [
    "none",
    "SD rising 4.5-fold",
    "t(3) noise",
    "overdispersed counts",
    "3% cases",
    "sibships, kinship",
    "sibships, groups",
    "sibships, kinship, binary",
    "two populations",
    CROWDED,
    "SNP follows environment",
]
ACTIVE = ["snp0", "snp1"]


@dataclass
class Cohort:
    """``guards`` are the model's options against the cause; ``covariates`` end its formula."""

    data: pd.DataFrame
    counts: np.ndarray
    family: str = "Gaussian"
    guards: dict[str, Any] = field(default_factory=dict)
    covariates: str = ""

    def model(self, guarded: bool = True) -> gs.GACM:
        formula = "y ~ gacm(snps, env=[x1, x2])" + self.covariates * guarded
        options = self.guards if guarded else {}
        return gs.GACM.from_formula(
            formula, self.data, FAMILIES[self.family], snps=self.counts, **options
        )


def cohort(cause: str, p: int, seed: int, needed: bool = True, z: float = 0.0) -> Cohort:
    """Unless the guard is ``needed``, the cause is left out and the guard kept.

    ``z`` is the strength of two real effects, one constant and one U-shaped.
    """
    rng, n = np.random.default_rng(seed), 400 if cause == CROWDED else PEOPLE
    x1, x2 = rng.random((2, n))
    frequency = rng.uniform(0.05, 0.5, p)
    frequency[:2] = 0.4
    counts, extra, noise = _counts(frequency, n, rng), {}, rng.standard_normal(n)
    study = Cohort(pd.DataFrame(), counts)
    if cause == "SD rising 4.5-fold" and needed:
        noise *= 4.5 ** (x1 - 0.5)
    elif cause == "t(3) noise" and needed:
        noise = rng.standard_t(3, n)
    elif cause.startswith("sibships"):
        family = np.arange(n) // SIBS
        parents = rng.random((2, 2, n // SIBS, p), dtype=np.float32) < frequency
        study.counts = sum(
            np.where(rng.random((n, p), dtype=np.float32) < 0.5, *parent[:, family]).astype(np.int8)
            for parent in parents
        )
        # A heritability of 0.8, of which sibs share half.
        noise = (
            np.sqrt(0.4) * rng.standard_normal(n)[family] + np.sqrt(0.6) * noise
            if needed
            else noise
        )
        kinship = sparse.block_diag([(np.eye(SIBS) + 1) / 2] * (n // SIBS))
        study.guards = {"kinship": kinship} if "kinship" in cause else {"groups": family}
    elif cause.startswith("two populations"):
        second = np.arange(n) >= n // 2
        shapes = np.array([frequency, 1 - frequency]) * (1 - FST) / FST
        study.counts = np.vstack([_counts(rng.beta(*shapes), n // 2, rng) for _ in range(2)])
        x1 = (x1 + 0.4 * second) / 1.4
        noise += second * (1 + x1) * needed
        extra = gs.Genotypes(study.counts[:, :5000]).pca(10 if cause == CROWDED else 2)
        extra = extra.reset_index(drop=True)
        study.covariates, study.guards = "".join(f" + {pc}" for pc in extra), {"adjust": True}
    elif cause == "SNP follows environment":
        linked = counts[:, 2:7].sum(axis=1)
        x1 = stats.rankdata(linked / linked.std() + 0.5 * rng.standard_normal(n)) / n
        noise += 6 * (2 * x1 - 1) ** 2 * needed
    size = z / (GENOTYPE_SD * np.sqrt(n))
    bowl = ((2 * x1 - 1) ** 2 - 1 / 3) / np.sqrt(4 / 45)
    eta = 0.5 * np.sin(2 * np.pi * x1) + x2 - 0.5
    effects = size * ((study.counts[:, 0] - 0.8) + 1.2 * bowl * (study.counts[:, 1] - 0.8))
    eta += effects
    y = eta + noise
    if "binary" in cause:
        # A threshold loses information, so the real effects are made stronger.
        y += 0.5 * effects
        study.family, y = "binomial", y > np.median(y)
    if cause == "overdispersed counts":
        study.family = "Poisson"
        y = rng.poisson(np.exp(eta) * (rng.gamma(1.0, 1.0, n) if needed else 1.0))
    elif cause == "3% cases":
        study.family, y = "binomial", rng.random(n) < expit(eta - 3.6)
    study.data = pd.DataFrame({"y": y * 1.0, "x1": x1, "x2": x2, **extra})
    return study


def _counts(frequency: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    alleles = rng.random((2, n, len(frequency)), dtype=np.float32) < frequency
    return alleles.sum(axis=0, dtype=np.int8)
