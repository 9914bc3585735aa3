"""
How unequal variance and relatives fake an interaction
======================================================

No SNP has any effect in this example. Whatever is selected is false.
"""

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gacm_sm as gs

rng = np.random.default_rng(3)
n, p = 600, 1000
data = pd.DataFrame({"age": rng.uniform(20, 80, n)})
formula = "y ~ gacm(snps, env=[age])"

# %%
# Unequal variance
# ----------------
# The outcome is far noisier in the old. A model that assumes one variance takes that noise for
# signal, and some SNP's curve will fit it. The default fit weights the rows instead.
snps = rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p))
data["y"] = rng.normal(size=n) * np.exp(3 * ((data.age - 20) / 60) ** 3)
model = gs.GACM.from_formula(formula, data, snps=snps)
naive = model.fit(variance="family", max_selected=50)
print(f"One variance: {len(naive.selected)} SNPs selected")
print(f"The default: {len(model.fit().selected)} SNPs selected")

# %%
# The fan in the last panel gives it away.
naive.plot_residuals()
plt.show()

# %%
# Relatives
# ---------
# Now there are 100 families of six. Sibs share genes, a home and roughly an age, so by chance some
# SNP follows the families' outcomes.
family = np.arange(n) // 6
parents = rng.random((2, 2, n // 6, p)) < rng.uniform(0.05, 0.5, p)
snps = sum(1 * np.where(rng.random((n, p)) < 0.5, *parent[:, family]) for parent in parents)
data["age"] = rng.uniform(25, 75, n // 6)[family] + rng.uniform(-5, 5, n)
data["y"] = 1.5 * rng.normal(size=n // 6)[family] + rng.normal(size=n)

models = {
    "as if unrelated": gs.GACM.from_formula(formula, data, snps=snps),
    "groups=family": gs.GACM.from_formula(formula, data, snps=snps, groups=family),
}
figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for (name, model), ax in zip(models.items(), axes, strict=True):
    with warnings.catch_warnings(record=True) as caught:
        print(f"{name}: {len(model.fit(max_selected=20).selected)} SNPs selected")
        gs.plot_qq(model.scan(), ["p_main", "p_interaction"], ax=ax)
    print(*(f"  {warning.message}\n" for warning in caught[-1:]), end="")
    ax.set_title(name)
plt.show()

# %%
# Every test is inflated on the left, and the package says so. Where families are not known, pass
# ``kinship="auto"``.
