"""
The Bayesian workflow
=====================

Inclusion probabilities, credible sets and bands for the simulated obesity study, then checks of the
draws in ArviZ. It needs the extra ``bayes``.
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
# Which SNPs? Four are almost surely in the model, and each is a credible set by itself. In denser
# genotypes a signal's probability is shared among neighbours, and the set is what to report.
res.plot_pip()
plt.show()

# %%
# What does each effect vary with? Three SNPs have one environment near 1, and the fourth has none.
# A probability near 0.3 says that the data cannot tell.
print(res.structure.loc[res.selected].round(2))

# %%
# The bands average over those possibilities, so they are narrow where an effect is probably flat.
res.plot_curves()
plt.show()

# %%
# Did the chains mix? R-hat should be near 1, and the four traces should lie on top of each other.
idata = res.to_arviz()
print(az.summary(idata, var_names=["coef", "effect"]))
az.plot_trace(idata, var_names=["effect"])
plt.gcf().set_layout_engine("constrained")
plt.show()

# %%
# Does the model describe the data? ``az.loo`` estimates how well it predicts new people, and may
# warn of a few whom the fit leans on. The picture asks whether outcomes drawn from the posterior
# show what we saw: here, the share of obese people among short sleepers.
print(az.loo(idata))
short = study.data.sleep < 6
drawn = res.posterior_predictive(1000, seed=0)[short].mean()
figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.vlines(*zip(*drawn.value_counts(normalize=True).items(), strict=True), 0, lw=4, label="drawn")
ax.axvline(study.data.obese[short].mean(), color="#D55E00", label="observed")
ax.set(xlabel="share obese, among people who sleep under 6 hours", ylabel="probability")
ax.legend(frameon=False)
plt.show()
