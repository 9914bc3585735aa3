"""Small sets of SNPs in LD, of which at least one very probably has an effect."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._typing import Bools, Floats


@dataclass(frozen=True)
class CredibleSet:
    """``purity`` is the least absolute correlation between two of ``members``."""

    members: list[int]
    probability: float
    purity: float


def find_sets(holds: Bools, correlations: Floats, level: float, purity: float) -> list[CredibleSet]:
    """Disjoint sets, each grown from the most probable SNP left. ``holds`` is SNPs by draws."""
    close, counts = np.abs(correlations), holds.sum(axis=1)
    needed, free, sets = level * holds.shape[1], np.ones(len(holds), dtype=bool), []
    for lead in np.argsort(-counts, kind="stable"):
        eligible = free & (close[lead] >= purity)
        if not free[lead] or counts[eligible].sum() < needed:
            continue
        members, covered = [int(lead)], holds[lead].copy()
        while covered.sum() < needed:
            options = np.flatnonzero(eligible)
            gains = holds[np.ix_(options, ~covered)].sum(axis=1)
            if not gains.any():
                break
            # A SNP that is often in the model beside the set's own is another signal's.
            best = options[np.argmax(gains**2 / counts[options])]
            members.append(int(best))
            covered |= holds[best]
            eligible &= close[best] >= purity
        else:
            free[members] = False
            least = min(close[np.ix_(members, members)].min(), 1.0)
            sets.append(CredibleSet(members, float(covered.mean()), float(least)))
    return sets
