"""The simulated studies of the benchmarks."""

from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import stats

import gacm_sm as gs

FAMILIES = {
    "Gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
}
# The SD of a genotype whose allele frequency is near 0.4, as the active SNPs' are.
GENOTYPE_SD = 0.69


def benchmark(genotypes: str, seed: int) -> gs.datasets.Study:
    """The paper's Example 1, on "simulated" genotypes or with "real LD"."""
    real = gs.datasets.load_1000g() if genotypes == "real LD" else None
    return gs.datasets.simulate(300, 1286, genotypes=real, seed=seed)


def model_of(study: gs.datasets.Study, family: str = "binomial", **options: Any) -> gs.GACM:
    """By default every column of the data but the outcome is an environment."""
    options.setdefault("env", study.data.drop(columns="y"))
    return gs.GACM(study.data["y"], study.snps, family=FAMILIES[family], **options)


def null(family: str, n: int, seed: int) -> gs.datasets.Study:
    """Nonlinear main effects, and no SNP effect."""
    main = {"x1": lambda x: 0.5 * np.sin(2 * np.pi * x), "x2": lambda x: x - 0.5}
    return gs.datasets.simulate(n, 1286, [], main=main, family=FAMILIES[family], seed=seed)


_UNIFORM, _SKEWED = stats.uniform(), stats.lognorm(1.0)
# Each shape's environment, its curve, and its strength: the z of a test that knows the shape.
SHAPES = {
    "weak constant": (_UNIFORM, None, 5.0),
    "constant": (_UNIFORM, None, 6.5),
    "narrow bump": (_UNIFORM, lambda x: np.exp(-0.5 * ((x - 0.35) / 0.06) ** 2), 8.0),
    "threshold": (_UNIFORM, lambda x: 1.0 * (x > 0.7), 7.0),
    "log of skewed": (_SKEWED, np.log, 7.0),
    "linear in skewed": (_SKEWED, lambda x: x, 8.0),
}


def shaped(shape: str, family: str, n: int, seed: int) -> gs.datasets.Study:
    """Two SNPs of one shape among 1,000, their effects shrinking as n grows."""
    distribution, curve, z = SHAPES[shape]
    size = z / (GENOTYPE_SD * np.sqrt(n)) * (2.0 if family == "binomial" else 1.0)
    effect: dict[str, Any] = {"constant": size}
    if curve is not None:
        values = curve(distribution.ppf(np.linspace(0, 1, 2001)[1:-1]))
        effect = {"x1": lambda x: size * (curve(x) - values.mean()) / values.std()}
    env = {"x1": distribution, "x2": stats.norm(), "x3": stats.gamma(2.0)}
    return gs.datasets.simulate(n, 1000, [effect] * 2, env=env, family=FAMILIES[family], seed=seed)
