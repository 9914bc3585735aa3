"""The tables behind the plots that every kind of results shares."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links
from statsmodels.stats.proportion import proportion_confint

from gacm_sm._design.splines import quantiles
from gacm_sm._fitting.response import inverse_link
from gacm_sm._plots.residuals import quantile_bins
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prediction import normal_quantile
from gacm_sm._typing import Floats

# Not a seed that a user's simulation would share, which would tie the residuals to its data.
_SEED = 4352102


def effect_unit(family: Any) -> str:
    """What a coefficient is, under the family's link."""
    if type(family.link) is links.Logit:
        return "log odds ratio"
    if isinstance(family.link, links.Log):
        return "log ratio"
    identity = getattr(family.link, "power", None) == 1
    return "effect" if identity else f"effect ({type(family.link).__name__} scale)"


def genotype_levels(estimates: Estimates, snp: str) -> dict[str, float]:
    """The values of a SNP to show, by label."""
    estimates.block(snp)
    about = estimates.variants.loc[snp]
    low, high, counted, other = about[["low", "high", "counted", "other"]]
    if np.isnan(about["frequency"]):
        if low % 1 or high % 1 or high - low > 2:
            values = np.clip(about["mean"] + about["sd"] * np.arange(-1, 2), low, high)
        else:
            values = np.arange(low, high + 1)
        return {f"{value:.3g}": value for value in values}
    first = round(about["mean"] - 2 * about["frequency"])
    named = pd.notna(counted) and pd.notna(other)
    labels = [f"{other}/{other}", f"{other}/{counted}", f"{counted}/{counted}"]
    return {
        labels[copies] if named else f"{first + copies}": first + copies
        for copies in range(3)
        if low - 0.5 <= first + copies <= high + 0.5
    }


def predicted_by_genotype(estimates: Estimates, snp: str, env: str, alpha: float) -> pd.DataFrame:
    """The mean along one environment, everything else at its average on the link's scale."""
    x, contrasts = estimates.curve(None, env, None, True)
    effects = {name: estimates.curve(name, env, None, True)[1] for name in estimates.selected}
    levels, parts = genotype_levels(estimates, snp), []
    for name, mean in estimates.variants["mean"].drop(snp).items():
        contrasts = contrasts + mean * effects[name]
    for label, value in levels.items():
        rows = contrasts + value * effects[snp]
        eta = rows @ estimates.params + estimates.statistics.get("offset", 0.0)
        margin = normal_quantile(alpha) * estimates.standard_errors(rows)
        ends = np.sort(inverse_link(estimates.family, eta + np.outer([-1, 1], margin)), axis=0)
        mean = inverse_link(estimates.family, eta)
        parts.append(
            pd.DataFrame(
                {"genotype": label, "x": x, "mean": mean, "lower": ends[0], "upper": ends[1]}
            )
        )
    table = pd.concat(parts)
    return table.assign(genotype=pd.Categorical(table.genotype, list(levels)))


def observed_by_genotype(
    estimates: Estimates, fitted: Fitted, snp: str, env: str, bins: int, alpha: float
) -> pd.DataFrame:
    """The outcome's mean in bins of one environment; dosages go to the nearest genotype."""
    levels, response = genotype_levels(estimates, snp), fitted.prepared.workspace.response
    x = fitted.prepared.environment(estimates.find(env)[0])
    values = fitted.snps[estimates.selected.index(snp)]
    nearest = np.abs(values[:, None] - np.array(list(levels.values()))).argmin(axis=1)
    # A missing call holds the mean, which is no observed genotype.
    about = estimates.variants.loc[snp]
    called = (values != about["mean"]) | (about["missing"] == 0)
    people = pd.DataFrame(
        {"x": x, "y": response.y, "w": response.weights, "n": response.frequency}
    )[called]
    rows, z = [], normal_quantile(alpha)
    stretch = quantile_bins(x, bins, response.frequency)
    for (level, _), cell in people.groupby([nearest[called], stretch[called]]):
        centre = quantiles(cell.x.to_numpy(), cell.n.to_numpy(), np.array([0.5]))[0]
        mean, total = np.average(cell.y, weights=cell.w), cell.w.sum()
        if isinstance(estimates.family, families.Binomial):
            lower, upper = proportion_confint(mean * total, total, alpha, "wilson")
        else:
            spread = np.average((cell.y - mean) ** 2, weights=cell.w) / max(cell.n.sum() - 1, 1)
            margin = z * np.sqrt(spread) if cell.n.sum() > 1 else np.nan
            lower, upper = mean - margin, mean + margin
        rows.append((list(levels)[level], centre, mean, min(lower, mean), max(upper, mean)))
    table = pd.DataFrame(rows, columns=["genotype", "x", "mean", "lower", "upper"])
    return table.assign(genotype=pd.Categorical(table.genotype, list(levels)))


def normal_residuals(estimates: Estimates, fitted: Fitted) -> tuple[Floats, str]:
    """Residuals that look standard normal if the model is right, and their name.

    Discrete outcomes get Dunn and Smyth's randomized quantile residuals, from a fixed seed.
    """
    response, family = fitted.prepared.workspace.response, estimates.family
    y, mean, scale = response.y, response.mean(fitted.eta), estimates.statistics["scale"]
    trials = fitted.prepared.sample.outcome.trials
    counts, law = y * trials, None
    if isinstance(family, families.Binomial):
        law = stats.binom(trials, mean)
    elif isinstance(family, families.Poisson):
        law = stats.poisson(mean)
    elif isinstance(family, families.NegativeBinomial):
        law = stats.nbinom(1 / family.alpha, 1 / (1 + family.alpha * mean))
    if law is None or scale != 1 or not np.allclose(counts, np.round(counts)):
        weights = response.var_weights / fitted.relative
        return family.resid_dev(y, mean, weights, scale), "scaled deviance"
    counts = np.round(counts)
    levels = law.cdf(counts) - law.pmf(counts) * np.random.default_rng(_SEED).random(len(y))
    return stats.norm.ppf(np.clip(levels, 1e-15, 1 - 1e-15)), "quantile"
