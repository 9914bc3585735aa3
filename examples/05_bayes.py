"""
The Bayesian fit
================

Inclusion probabilities, credible sets and bands for the simulated obesity study, then the draws in
ArviZ. It needs the extra ``bayes``.
"""

# %%
import arviz as az
import matplotlib.pyplot as plt
import statsmodels.api as sm

import gacm_sm as gs

study = gs.datasets.load_obesity()
snps = study.snps
model = gs.GACM.from_formula(
    "obese ~ gacm(snps, env=[sleep, activity, dbp]) + C(sex)",
    study.data,
    family=sm.families.Binomial(),
)
res = model.fit_bayes(seed=0)
print(res.summary())

# %%
# Which SNPs, and what each one's effect varies with.
print(res.structure.loc[res.selected].round(2))
res.plot_pip()
res.plot_curves()

# %%
# The chains, the leave-one-out fit, and outcomes drawn from the posterior.
idata = res.to_arviz()
print(az.summary(idata, var_names=["coef", "effect"]))
print(az.loo(idata))
az.plot_trace(idata, var_names=["coef", "effect"])
plt.tight_layout()
az.plot_ppc(idata, num_pp_samples=50)
plt.show()
