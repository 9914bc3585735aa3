"""
A model of your own in PyMC
===========================

``model.design()`` gives the spline tensor to any other tool: here for a Student-t outcome. The SNPs
are treated as chosen in advance. It needs ``pip install pymc``.
"""

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import statsmodels.api as sm

import gacm_sm as gs

effects = [{"constant": 0.3, "x1": lambda x: np.sin(2 * np.pi * x)}, {"constant": 0.6}]
study = gs.datasets.simulate(400, 200, effects, family=sm.families.Gaussian(), scale=0.01, seed=0)
data = study.data.assign(y=study.data["y"] + np.random.default_rng(0).standard_t(3, 400) / 2)
model = gs.GACM.from_formula("y ~ gacm(snps, env=[x1, x2])", data, snps=study.snps)
chosen = model.fit().selected

# %%
# With standardize=True one prior SD suits all of a SNP's columns: rough ones are scaled down.
tensor = model.design(chosen, standardize=True)
base = model.design(chosen, full=True, standardize=True).drop(columns=tensor.columns)
coords = {"term": base.columns, "snp": chosen, "column": range(tensor.shape[1] // len(chosen) - 1)}

with pm.Model(coords=coords):
    fixed = pm.Normal("fixed", 0, 2.5, dims="term")
    constant = pm.Normal("constant", 0, 1, dims="snp")
    variation = pm.HalfNormal("variation", 0.5, dims="snp")
    unit = pm.Normal("unit", dims=("snp", "column"))
    coef = pm.math.concatenate([constant[:, None], variation[:, None] * unit], axis=1)
    mean = pm.math.dot(base.to_numpy(), fixed) + pm.math.dot(tensor.to_numpy(), coef.flatten())
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 1)
    pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=model.endog)
    # PyMC may warn of these short chains. For a paper, run four of the default length.
    idata = pm.sample(500, tune=400, chains=2, cores=1, target_accept=0.9, random_seed=0)

print(az.summary(idata, var_names=["constant", "variation", "nu", "sigma"]))

# %%
# ``nu`` is near the true 3, and only one SNP's ``variation`` is far from zero. The scale on which
# PyMC worked is one SD of a SNP; the picture has each person's effect of one allele.
snp = study.truth.snps[0]
draws = az.extract(idata, var_names=["constant", "variation", "unit"]).sel(snp=snp)
coefs = np.vstack(
    [draws["constant"], (draws["unit"] * draws["variation"]).transpose("column", ...)]
)
columns, counts = model.design(snp, standardize=True), model.design(snp)[snp]
per_allele = columns.div(columns[snp], axis=0).to_numpy() @ coefs / counts.std(ddof=0)

figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
x = np.linspace(0, 1, 101)
ax.scatter(data.x1, per_allele.mean(axis=1), s=8, label="posterior mean")
ax.plot(x, study.truth.curve(snp, "x1", x, total=True), "k--", label="truth")
ax.set(xlabel="x1", ylabel=f"effect of {snp}")
ax.legend(frameon=False)
plt.show()
