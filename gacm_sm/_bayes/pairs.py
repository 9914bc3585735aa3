"""Hand two effects of one region to two other SNPs at once.

Two SNPs in LD can together stand for a signal that two others tag as well, while every model
between the two pairs is poor. No move of one SNP crosses that gap.
"""

import numpy as np

from gacm_sm._bayes.coefficients import Gaussian, draw_among
from gacm_sm._bayes.guide import Guide
from gacm_sm._bayes.state import State, Target, accepts
from gacm_sm._typing import Floats

# So many SNPs compete, and fewer where together they would have more columns than the last.
_FEWEST_RIVALS, _MOST_RIVALS, _COLUMNS = 4, 24, 96


def move_pair(
    target: Target, guide: Guide, state: State, gaussian: Gaussian, rng: np.random.Generator
) -> None:
    """Each effect keeps its prior SDs, and its coefficients are drawn anew.

    Under a quadratic log-likelihood this is a Gibbs step among all pairs of some rivals.
    Metropolis' rule corrects it for the exact one. ``gaussian`` is kept up to date.
    """
    regions = guide.regions[state.snps]
    shared = np.flatnonzero((regions >= 0) & ((regions[:, None] == regions).sum(axis=1) > 1))
    if not len(shared):
        return
    region = regions[shared[rng.integers(len(shared))]]
    places = rng.permutation(np.flatnonzero(regions == region))[:2]
    rows = [np.flatnonzero(gaussian.used[0] == place) for place in places]
    own, both = [gaussian.used[1][r] for r in rows], len(state.base) + np.concatenate(rows)
    count = np.clip(_COLUMNS // len(both), _FEWEST_RIVALS, _MOST_RIVALS)
    free = np.setdiff1d(np.flatnonzero(guide.regions == region), state.snps)
    rivals = np.append(state.snps[places], rng.permutation(free)[: count - 2])
    terms = [*map(target.term, rivals.tolist())]
    first, second = (np.array([t.basis[used] * t.genotype for t in terms]) for used in own)

    old = np.concatenate([state.coef[p, used] for p, used in zip(places, own, strict=True)])
    old_effect, likelihood = old @ gaussian.design[both], target.likelihood
    if not np.isfinite(likelihood.deviance(without := state.eta - old_effect)):
        return
    score, weights = likelihood.score(without) / state.dispersion, guide.weights / state.dispersion
    ours, theirs = np.nonzero(~np.eye(len(rivals), dtype=bool))
    precisions = _information(first, second, weights)[ours, theirs]
    precisions += np.diag(gaussian.precision[both])
    gradients = np.hstack([(first @ score)[ours], (second @ score)[theirs]])
    odds = target.log_odds[rivals]
    pair, coef = draw_among(precisions, gradients, odds[ours] + odds[theirs], rng)

    columns = np.vstack([first[ours[pair]], second[theirs[pair]]])
    effect = coef @ columns
    foreseen = score @ (effect - old_effect) - weights @ (effect**2 - old_effect**2) / 2
    if accepts(state.gain(likelihood.deviance(without + effect)) - foreseen, rng):
        heirs, parts = (ours[pair], theirs[pair]), np.split(coef, [len(own[0])])
        for place, heir, used, part in zip(places, heirs, own, parts, strict=True):
            state.snps[place], state.terms[place] = rivals[heir], terms[heir]
            state.coef[place, used] = part
        gaussian.design[both] = columns
        state.move_to(without + effect, likelihood)


def _information(first: Floats, second: Floats, weights: Floats) -> Floats:
    """Entry (i, j) is that of rival i's ``first`` columns with rival j's ``second``."""
    (count, a, n), b = first.shape, second.shape[1]
    joint, weighted = np.empty((count, count, a + b, a + b)), first * weights
    cross = (weighted.reshape(-1, n) @ second.reshape(-1, n).T).reshape(count, a, count, b)
    joint[..., :a, :a] = (weighted @ first.swapaxes(1, 2))[:, None]
    joint[..., a:, a:] = (second * weights) @ second.swapaxes(1, 2)
    joint[..., :a, a:], joint[..., a:, :a] = (
        cross.transpose(0, 2, 1, 3),
        cross.transpose(0, 2, 3, 1),
    )
    return joint
