"""What a chain learns in its warm-up, to make good proposals.

None of it changes the posterior, since each proposal is accepted on the exact likelihood, and all
of it is fixed before the first draw is kept.
"""

import bisect
import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp

from gacm_sm import _tuning as tuning
from gacm_sm._bayes.shortlist import Shortlist
from gacm_sm._bayes.state import State, Target, Term
from gacm_sm._typing import NO_SNPS, Bools, Floats, Ints

# The share of proposed SNPs that is drawn by prior weight alone, so that every SNP gets its turn.
_BLIND = 0.25
# The scores judge a SNP only roughly, and too few proposals cost more than too many.
_TEMPER, _TRIES = 0.75, 4
_SPARE_ANCHORS, _LEAST_PROMISE = 12, 0.05
# A SNP is seldom offered the way out once its best log ratio for that is far below this.
_SURE, _LEAST_DOUBT = -10.0, 0.05
_LOCUS_R2, _SAME_LOCUS_R2, _LARGEST_LOCUS = 0.2, 0.8, 1000
# The shortlist holds so many genotypes, and makes this share of the proposals that it is asked for.
_SHORTLISTED, _FEWEST_LISTED, _INFORMED = 2**16, 32, 0.8
# With more rows than this for each column, the other coefficients hardly stand in a move's way.
_ROOMY, _SOME_REFITS = 30, 0.25


@dataclass
class StepSize:
    """A step size that moves toward an acceptance rate while ``pace`` is above zero."""

    size: float
    rate: float
    pace: float = 0.1

    def observe(self, log_ratio: float) -> None:
        if self.pace:
            chance = 0.0 if np.isnan(log_ratio) else np.exp(min(log_ratio, 0.0))
            self.size = min(self.size * np.exp(self.pace * (chance - self.rate)), 1.0)


@dataclass(frozen=True, eq=False)
class Locus:
    """SNPs in LD with one anchor. ``signs`` turn them all its way."""

    snps: Ints
    signs: Floats

    @cached_property
    def places(self) -> dict[int, int]:
        return {snp: place for place, snp in enumerate(self.snps.tolist())}

    @cached_property
    def ranks(self) -> Ints:
        """Each SNP's place in the genotypes' order."""
        return self.snps.argsort().argsort()


class Guide:
    """``weights`` are the rows' typical information, and ``jumps`` the
    tries to add or drop. The SNPs ``found`` beforehand are proposed often from the start."""

    def __init__(self, target: Target, state: State, found: Ints = NO_SNPS) -> None:
        self.target = target
        self.leap, self.stretch = StepSize(0.5, 0.8), StepSize(0.1, 0.44)
        self.loci: list[Locus] = []
        self._promise = np.zeros(len(target.problem.candidates))
        self._promise[found] = 1.0
        self._seen: list[Floats] = []
        self._doubts: dict[int, float] = {}
        self.watch(state)
        self.learn(state)

    def watch(self, state: State) -> None:
        """Note one state of the warm-up."""
        weights = self.target.likelihood.response.working(state.eta)[1]
        self._seen.append(np.array([weights, state.score, state.eta]))

    def learn(self, state: State) -> None:
        """Take in the states watched since the last time, and look over all SNPs."""
        seen, self._seen, target = np.array(self._seen), [], self.target
        self.weights, score = seen[:, :2].mean(axis=0)
        self._information: dict[int, Floats] = {}
        self._genotypes: dict[Locus, Floats] = {}
        self.jumps = 2 + round(sum(map(self._doubt, state.snps.tolist())))
        # Not asked of each state: a move that only larger models try would have no way back.
        self._crowded = len(score) < _ROOMY * (len(state.base) + np.count_nonzero(state.coef))
        if not target.selects:
            return
        # The model's own coefficients use up part of each row's information: its leverage.
        leverage = self.weights * seen[:, 2].var(axis=0) / state.dispersion
        self._spare = self.weights * (1 - np.minimum(leverage, tuning.MOST_USED)) / state.dispersion
        factors = target.slab.screen(
            target.typical_information(self._spare), target.scores(score) / state.dispersion
        )
        promise = expit(logsumexp(factors, axis=1) + target.log_odds + state.shift)
        # A model that lacks a strong SNP makes all its neighbours look sure, yet few can enter.
        promise /= max(promise.sum() / (len(state.snps) + _SPARE_ANCHORS), 1.0)
        promise[state.snps] = 1.0
        self.favour(promise, state.snps)

    def favour(self, promise: Floats, members: Ints) -> None:
        """Propose each SNP more often by its ``promise``, and find the loci anew."""
        self._promise += promise
        blind = expit(self.target.log_odds)
        informed = self._promise**_TEMPER + 1e-12 * blind
        self._chances = _BLIND * blind / blind.sum() + (1 - _BLIND) * informed / informed.sum()
        self._running = np.cumsum(self._chances)
        best = np.argsort(-self._promise, kind="stable")[: len(members) + _SPARE_ANCHORS]
        best = best[(self._promise[best] > _LEAST_PROMISE) & ~np.isin(best, members)]
        self.loci, self._genotypes = self._find_loci(np.append(members, best), blind > 0), {}
        vars(self).pop("_shortlist", None)
        vars(self).pop("regions", None)

    @cached_property
    def regions(self) -> Ints:
        """A label for each SNP, the same for all loci that overlap; -1 outside them."""
        labels = np.full(len(self._promise), -1)
        for label, locus in enumerate(self.loci):
            met = labels[locus.snps]
            labels[np.isin(labels, met[met >= 0])] = labels[locus.snps] = label
        return labels

    @property
    def refits(self) -> float:
        """The share of sweeps with a move in which all coefficients give way. Without it, a SNP
        could never replace several in LD that have taken its effect."""
        warming = self.leap.pace and self.loci
        if warming or (self._crowded and not self.target.whitens):
            return 1.0
        return _SOME_REFITS * bool(self._crowded or self.loci)

    def observe_exit(self, snp: int, log_ratio: float) -> None:
        if self.leap.pace and np.isfinite(log_ratio):
            doubt = max(math.exp(min(log_ratio - _SURE, 0.0) / 3), _LEAST_DOUBT)
            self._doubts[snp] = max(self._doubts.get(snp, 0.0), doubt)

    def propose_exit(self, members: Ints, rng: np.random.Generator) -> int:
        """The place of a member to drop, or one past the last for none."""
        running = list(itertools.accumulate(map(self._doubt, members.tolist())))
        return bisect.bisect(running, rng.random() * max([1.0, *running[-1:]]))

    def exit_chance(self, snp: int, others: Ints) -> float:
        """That ``propose_exit`` gives this SNP."""
        own = self._doubt(snp)
        return own / max(own + sum(map(self._doubt, others.tolist())), 1.0)

    def _doubt(self, snp: int) -> float:
        return self._doubts.get(snp, 1.0)

    def effects(self, locus: Locus, places: Ints, coef: Floats) -> Floats:
        """What some SNPs of a locus would add to the predictor, each with these coefficients."""
        target = self.target
        if target.whitens:
            own = slice(np.flatnonzero(coef).max(initial=0) + 1)
            terms = map(target.term, locus.snps[places].tolist())
            found = [coef[own] @ term.basis[own] for term in terms]
            return np.array(found) * locus.signs[places, None]
        if locus not in self._genotypes:
            self._genotypes[locus] = target.genotypes(locus.snps) * locus.signs[:, None]
        return self._genotypes[locus][places] * (coef @ target.basis)

    def freeze(self) -> None:
        self.leap.pace = self.stretch.pace = 0.0

    def propose_snp(self, members: Ints, rng: np.random.Generator) -> int | None:
        """The first of a few draws that is not in the model."""
        drawn = self._running.searchsorted(rng.random(_TRIES) * self._running[-1], side="right")
        inside = members.tolist()
        return next((snp for snp in drawn.tolist() if snp not in inside), None)

    def chance(self, snp: int, members: Ints) -> float:
        """That ``propose_snp`` gives this SNP."""
        missed = sum(self._chances[members].tolist())
        return self._chances[snp] * sum([missed**tries for tries in range(_TRIES)])

    def propose_now(
        self, score: Floats, shift: float, members: Ints, snp: int | None, rng: np.random.Generator
    ) -> tuple[int | None, float]:
        """A SNP that suits the rows' ``score``, unless one is given; and its chance of that."""
        if self.target.whitens:
            snp = self.propose_snp(members, rng) if snp is None else snp
            return snp, 0.0 if snp is None else self.chance(snp, members)
        listed, chances = self._shortlist.snps, self._shortlist.chances(score, shift, members)
        if snp is None and rng.random() > _INFORMED:
            snp = self.propose_snp(members, rng)
        elif snp is None:
            place = chances.cumsum().searchsorted(rng.random(), "right")
            snp = int(listed[place]) if place < len(listed) else None
        if snp is None:
            return None, 0.0
        informed = chances[listed == snp].sum()
        return snp, _INFORMED * informed + (1 - _INFORMED) * self.chance(snp, members)

    @cached_property
    def _shortlist(self) -> Shortlist:
        count = max(_SHORTLISTED // len(self.weights) + 1, _FEWEST_LISTED)
        best = np.argsort(-self._chances, kind="stable")[:count]
        return Shortlist(self.target, np.sort(best[self._chances[best] > 0]), self._spare)

    def information(self, snp: int, term: Term) -> Floats:
        """Of one SNP's coefficients, at unit dispersion."""
        if snp not in self._information:
            rooted = term.basis * (term.genotype * np.sqrt(self.weights))
            self._information[snp] = rooted @ rooted.T
        return self._information[snp]

    def _find_loci(self, anchors: Ints, allowed: Bools) -> list[Locus]:
        target, response = self.target, self.target.likelihood.response
        weighted = target.genotypes(anchors).T * (response.frequency / response.n)[:, None]
        loci, covered = [], np.zeros(len(allowed), dtype=bool)
        for anchor, r in zip(anchors, target.problem.operator.snps.times(weighted).T, strict=True):
            near = np.flatnonzero((r**2 >= _LOCUS_R2) & allowed)
            near = near[np.argsort(-np.abs(r[near]), kind="stable")[:_LARGEST_LOCUS]]
            if len(near) > 1 and not covered[anchor]:
                loci.append(Locus(near, np.sign(r[near])))
                covered |= r**2 >= _SAME_LOCUS_R2
        return loci
