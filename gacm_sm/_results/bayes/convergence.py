"""Check the chains, and say what is poor."""

import numpy as np
import pandas as pd

from gacm_sm._bayes.diagnostics import diagnose
from gacm_sm._bayes.slab import CURVE, FLAT
from gacm_sm._messages import listing
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.estimates import Estimates

_MOST_R_HAT, _LEAST_ESS = 1.05, 100
# A rare event has few effective draws, yet a well-known probability: that is judged by its error.
_MOST_ERROR, _LEAST_PIP = 0.05, 0.05


def diagnostics_table(posterior: Posterior, estimates: Estimates) -> pd.DataFrame:
    """A row for each quantity that changes from draw to draw."""
    draws, modifiers = posterior.draws, estimates.layout.modifiers
    values = dict(zip(estimates.names, posterior.parameters(estimates).T, strict=True))
    # A coefficient that is mostly zero is checked through the probability that it is not.
    values = {name: row for name, row in values.items() if np.mean(row != 0) > 0.5}
    values |= {"(deviance)": draws.deviance, "(scale)": draws.dispersion}
    values |= {"(number of SNPs)": draws.counts}
    events = {}
    for snp, j in posterior.visited["column"].items():
        if len(draws.entries[j]) >= _LEAST_PIP * len(draws):
            events[f"P({snp} in model)"] = draws.holds(j)
            for name, kinds in zip(modifiers, draws.dense(j, draws.kinds).T[1:], strict=True):
                events[f"P({snp} varies with {name})"] = kinds != FLAT
                events[f"P({snp} nonlinear in {name})"] = kinds == CURVE
    columns = np.column_stack([*values.values(), *events.values()])
    r_hat, ess = diagnose(draws.by_chain(columns))
    table = pd.DataFrame(
        {"r_hat": r_hat, "ess": ess, "mcse": columns.std(axis=0) / np.sqrt(ess)},
        index=pd.Index([*values, *events], name="quantity"),
    )
    table["is_probability"] = np.arange(len(table)) >= len(values)
    table["poor"] = np.where(
        table["is_probability"],
        table["mcse"] > _MOST_ERROR,
        (r_hat > _MOST_R_HAT) | (ess < _LEAST_ESS),
    )
    return table.dropna(subset="ess")


def convergence_note(table: pd.DataFrame, draws: int) -> str | None:
    """What to warn of, if anything."""
    poor = table[table["poor"]].sort_values("ess")
    if poor.empty:
        return None
    return (
        f"The chains have not mixed well for {listing(poor.index, 3)}: R-hat is up to "
        f"{poor['r_hat'].max():.2f} and the effective sample size down to {poor['ess'].min():.0f}. "
        f"Probabilities and bands may be off; see convergence. Fit again with draws={4 * draws}."
    )
