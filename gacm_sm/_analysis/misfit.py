"""Whether a Bayesian fit's splines can follow its SNPs' curves.

A credible band is for the nearest curve that the splines can make, and knows nothing of the rest.
"""

import numpy as np
from scipy import linalg, stats

from gacm_sm import _tuning as tuning
from gacm_sm._design.coordinates import scaled_basis
from gacm_sm._messages import Note, doubt, listing
from gacm_sm._prior.slab import FLAT
from gacm_sm._records.fit import BayesRecord, Fitted
from gacm_sm._typing import Floats


def misfit_notes(record: BayesRecord) -> list[Note]:
    """Warn of the curves that finer splines would fit clearly better."""
    fitted, draws = record.people("The check of the knots"), record.posterior.draws
    data, columns = fitted.data, record.posterior.visited["column"][record.leads]
    curves = [
        (snp, column, k)
        for snp, column in columns.items()
        for k in range(len(data.coordinates.columns.x))
        if np.mean(draws.kinds[draws.entries[column], 1 + k] != FLAT) > 0.5
    ]
    # Each interval between knots is cut in three.
    knots = 3 * data.coordinates.selection_knots + 2
    missed = [
        f"{snp} against {data.layout.modifiers[k]}"
        for snp, column, k in curves
        if finer_p(fitted, column, k, knots) < tuning.MISFIT / len(curves)
    ]
    if not missed:
        return []
    message = (
        "Too few knots: the splines cannot follow the effect of {curves}, so the credible band "
        "probably misses it. Give the model n_knots={knots}, or use the penalized fit, whose "
        "splines are finer by default."
    )
    return [doubt("few knots", message, curves=listing(missed, 3), knots=knots)]


def finer_p(fitted: Fitted, column: int, k: int, knots: int) -> float:
    """The score test, at the posterior mean, of more ``knots`` in a SNP's ``k``-th curve."""
    own, noise = fitted.data.coordinates, fitted.solution.noise
    whiten = noise.whitener or np.asarray
    response, eta = noise.response, whiten(fitted.eta)
    score, weights = response.working(eta)
    root = np.sqrt(weights)

    def weighted(*parts: Floats) -> Floats:
        return root[:, None] * whiten(np.hstack(parts))

    snp = fitted.data.snps.take(np.array([column])).T
    finer = own.bases(knots)[k](own.columns.x[k])
    present = scaled_basis(len(root), own.modifiers(own.orthonormal_bases))
    # The finer main effect is allowed for, so that a bend in it is not laid to the SNP.
    known = linalg.orth(weighted(own.base(own.orthonormal_bases), finer, snp * present))
    added = weighted(snp * finer)
    left, sizes, _ = np.linalg.svd(added - known @ (known.T @ added), full_matrices=False)
    new = left[:, sizes > 1e-6 * np.linalg.norm(added)]
    explained = new.T @ np.divide(score, root, np.zeros(len(root)), where=root > 0)
    # Overdispersion that the model was told to ignore is not for more knots to mend.
    dispersion = max(fitted.solution.dispersion, response.pearson(eta) / response.n)
    statistic = explained @ explained / dispersion
    return float(stats.chi2.sf(statistic, len(explained))) if len(explained) else 1.0
