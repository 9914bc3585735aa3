"""
Pointwise intervals against simultaneous bands
==============================================

A pointwise interval is right 95% of the time at each value of x. A reader who looks along the whole
curve for a place where it excludes zero takes many chances.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.genmod.families import Gaussian

import gacm_sm as gs


def constant_effect(seed):
    """The centred curve of a SNP whose effect does not vary, and its band."""
    study = gs.datasets.simulate(1000, 1, [{"constant": 0.5}], family=Gaussian(), seed=seed)
    model = gs.GACM.from_formula("y ~ gacm(snps, env=[x1])", study.data, snps=study.snps)
    return model.fit(selected=["snp0"]).scb("snp0", "x1", method="asymptotic")


bands = [constant_effect(seed) for seed in range(100)]
pointwise = np.array([(band.estimate.abs() > 1.96 * band.se).any() for band in bands])
whole = np.array([((band.lower > 0) | (band.upper < 0)).any() for band in bands])
print(f"Zero is excluded somewhere by {pointwise.mean():.0%} of the pointwise intervals")
print(f"and by {whole.mean():.0%} of the simultaneous bands.")

# %%
# Here is one of the studies in which the two disagree. The true curve is the dotted line. The dark
# interval suggests an interaction, and the band rightly does not.
band = bands[np.argmax(pointwise & ~whole)]
figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.fill_between(band.x, band.lower, band.upper, color="#cce3f0", label="simultaneous")
margin = 1.96 * band.se
ax.fill_between(
    band.x, band.estimate - margin, band.estimate + margin, color="#80b9d9", label="pointwise"
)
ax.plot(band.x, band.estimate, color="#0072B2")
ax.axhline(0, color="black", linestyle=":")
ax.set(xlabel="x1", ylabel="effect, centred")
ax.legend(frameon=False)
plt.show()

# %%
# Use a pointwise interval for one value of x that you chose beforehand, and a band for any claim
# about the curve's shape. For a claim about several curves, pass ``joint=True``.
