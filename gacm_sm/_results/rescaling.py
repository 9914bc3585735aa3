"""The same model for the outcome's ranks, as normal scores."""

from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.genmod import families

from gacm_sm._results.prepared import Prepared


def rank_normal(prepared: Prepared) -> Prepared:
    """A Gaussian model of the normal scores; tied outcomes share one."""
    sample = prepared.sample
    values, which = np.unique(sample.outcome.y, return_inverse=True)
    if len(values) <= 2 or (sample.outcome.trials != 1).any():
        raise ValueError(
            "A binary or binomial outcome has no ranks to transform. To see whether an "
            "interaction depends on the scale, fit again with another link."
        )
    if sample.offset.any():
        raise ValueError("An offset has no meaning for ranks. Make it a covariate, and fit again.")
    counts = np.bincount(which, sample.frequency)
    scores = stats.norm.ppf((np.cumsum(counts) - counts / 2) / counts.sum())[which]
    formula = prepared.layout.formula
    renamed = replace(formula, outcome=[f"the normal scores of {formula.outcome[0]}"])
    ranked = replace(
        prepared,
        sample=replace(sample, outcome=replace(sample.outcome, y=scores)),
        layout=replace(prepared.layout, formula=renamed),
        family=families.Gaussian(),
        notes=[*prepared.notes, "The outcome was replaced by the normal scores of its ranks."],
    )
    # The genotypes' summaries do not depend on the outcome, and each costs a pass.
    vars(ranked).update(snps=prepared.snps, screening=prepared.screening)
    return ranked
