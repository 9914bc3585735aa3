"""Moves between models: reshape a block, add or drop a SNP, or hand its effect to a neighbour.

Each is proposed under a quadratic log-likelihood, and accepted by Metropolis-Hastings on the exact
one, so no approximation reaches the posterior.
"""

import math

import numpy as np
from scipy.linalg import lapack

from gacm_sm._bayes.coefficients import Gaussian, cholesky, draw_among
from gacm_sm._bayes.guide import Guide, Locus
from gacm_sm._bayes.pairs import move_pair
from gacm_sm._bayes.state import State, Target, Term, accepts
from gacm_sm._prior.kernels import propose_blocks
from gacm_sm._prior.slab import CURVE, LINE, choose
from gacm_sm._typing import Floats, Ints

# Whitened columns are costly, so a swap among them has few rivals, and a sweep tries few loci.
_RIVALS, _WHITENED_RIVALS, _WHITENED_LOCI = 48, 5, 12
# How often a curve is offered another curve, which lets its shape change in one step.
_REDRAW = 0.25
# The share of refits that add a SNP, and again that drop one. The rest redraw one's effect.
_REFIT_SHARE = 0.45
# The share of sweeps in which a SNP's blocks are offered other kinds; and of those, beside random
# curves, the share in which they are offered all at once.
_RESHAPED, _WHOLE = 0.5, 0.3
# The share of sweeps in which two SNPs of one region are offered to others.
_PAIRED = 0.5
# So many draws from the prior compete with a SNP's own SDs.
_OFFERS = 12
_NO_DRAW = np.empty(0)


class Jumps:
    """One sweep of moves, under a freshly drawn regime and sparsity. They change ``state``."""

    def __init__(
        self, target: Target, guide: Guide, state: State, rng: np.random.Generator
    ) -> None:
        self._target, self._guide, self._state, self._rng = target, guide, state, rng
        self._blocks = len(target.slab.edges) - 1
        state.regime = target.slab.draw_regime(state.kinds, rng)
        state.shift = target.sparsity.draw(len(state.snps), rng)
        self._slab = target.slab.arguments(state.regime)
        self._turns = target.slab.edges[1] > 1

    def sweep(self, gaussian: Gaussian) -> None:
        if self._guide.loci and self._rng.random() < _PAIRED:
            move_pair(self._target, self._guide, self._state, gaussian, self._rng)
        if self._guide.refits == 1 or self._rng.random() < self._guide.refits:
            self._refit(gaussian)
        # In a random order: a fixed one would depend on which SNP entered last.
        for place in self._rng.permutation(len(self._state.snps)):
            if self._rng.random() < _RESHAPED:
                whole = self._turns and self._rng.random() < _WHOLE
                (self._redraw if whole else self._reshape)(place)
        if self._target.selects:
            for adding in self._rng.random(self._guide.jumps) < 0.5:
                self._add() if adding else self._drop()
            loci = self._guide.loci
            if self._target.whitens and len(loci) > _WHITENED_LOCI:
                loci = [loci[k] for k in self._rng.permutation(len(loci))[:_WHITENED_LOCI]]
            for locus in loci:
                self._swap(locus)

    def place(self, snp: int) -> None:
        """Put a SNP into a chain's first state, with an effect that does no harm."""
        state, target = self._state, self._target
        term, (coef, kinds) = target.term(snp), self._blank()
        self._weigh(*self._quadratic(snp, term, state.score), coef, kinds, draw=True)
        for _ in range(30):
            eta = state.eta + term.effect(coef)
            if state.gain(target.likelihood.deviance(eta)) > -len(coef):
                break
            coef /= 2
        state.add(snp, term, coef, kinds)
        state.move_to(eta, target.likelihood)

    def _reshape(self, place: int) -> None:
        """Offer each block of one SNP another kind."""
        state, likelihood, edges = self._state, self._target.likelihood, self._target.slab.edges
        term = state.terms[place]
        information, gradient = self._quadratic(state.snps[place], term, state.score)
        for block in range(0 if self._turns else 1, self._blocks):
            own = slice(edges[block], edges[block + 1])
            old, old_kinds = state.coef[place], state.kinds[place]
            new, kinds = old.copy(), old_kinds.copy()
            at_zero = gradient + information[:, own] @ old[own]
            forward = self._weigh(information, at_zero, new, kinds, block, draw=True)
            if kinds[block] == old_kinds[block] and (
                kinds[block] != CURVE or self._rng.random() > _REDRAW
            ):
                continue
            eta = state.eta + term.effect(new[own] - old[own], own)
            if not np.isfinite(deviance := likelihood.deviance(eta)):
                continue
            score = likelihood.score(eta)
            moved = term.gradient(score) / state.dispersion
            at_zero = moved + information[:, own] @ new[own]
            back = self._weigh(information, at_zero, old, old_kinds, block)
            if accepts(state.gain(deviance) + forward - back, self._rng):
                state.coef[place], state.kinds[place], gradient = new, kinds, moved
                state.eta, state.deviance, state.score = eta, deviance, score

    def _redraw(self, place: int) -> None:
        """Offer a SNP other SDs from the prior, with its coefficients integrated out.

        A turned shape overlaps the curves, so no move of one block leads to it or away from it.
        """
        state, target, rng = self._state, self._target, self._rng
        term, old, slab = state.terms[place], state.coef[place], target.slab
        if not np.isfinite(target.likelihood.deviance(without := state.eta - term.effect(old))):
            return
        score = target.likelihood.score(without)
        information, gradient = self._quadratic(state.snps[place], term, score)
        own = slab.sd(slab.mixture(old[None], state.kinds[[place]]).density, state.centres, rng)
        sds = np.vstack([own, slab.prior_sd(_OFFERS, state.centres, state.regime, rng)])
        precisions = sds[:, :, None] * information * sds[:, None] + np.eye(len(old))
        taken, scaled = draw_among(precisions, sds * gradient, 0.0, rng)
        coef = sds[taken] * scaled
        eta = without + term.effect(coef)
        foreseen = (coef - old) @ (gradient - information @ (coef + old) / 2)
        if accepts(state.gain(target.likelihood.deviance(eta)) - foreseen, rng):
            state.coef[place], state.kinds[place] = coef, slab.kinds_of(sds[[taken]] > 0)[0]
            state.move_to(eta, target.likelihood)

    def _add(self) -> None:
        state, target = self._state, self._target
        if (snp := self._guide.propose_snp(state.snps, self._rng)) is None:
            return
        term, (coef, kinds) = target.term(snp), self._blank()
        weight = self._weigh(*self._quadratic(snp, term, state.score), coef, kinds, draw=True)
        weight += self._entry(snp, state.snps)
        eta = state.eta + term.effect(coef)
        if accepts(state.gain(target.likelihood.deviance(eta)) + weight, self._rng):
            state.add(snp, term, coef, kinds)
            state.move_to(eta, target.likelihood)

    def _drop(self) -> None:
        state, target = self._state, self._target
        if (place := self._guide.propose_exit(state.snps, self._rng)) == len(state.snps):
            return
        snp, term, coef = state.snps[place], state.terms[place], state.coef[place]
        eta = state.eta - term.effect(coef)
        if not np.isfinite(deviance := target.likelihood.deviance(eta)):
            return
        score = target.likelihood.score(eta)
        weight = self._weigh(*self._quadratic(snp, term, score), coef, state.kinds[place])
        weight += self._entry(snp, state.snps[state.snps != snp])
        self._guide.observe_exit(snp, log_ratio := state.gain(deviance) - weight)
        if accepts(log_ratio, self._rng):
            state.drop(place)
            state.eta, state.deviance, state.score = eta, deviance, score

    def _refit(self, gaussian: Gaussian) -> None:
        """Add, drop or redraw a SNP, while all other coefficients give way to it.

        They move by their regression on the SNP's columns, as if they were integrated out.
        """
        state, target, guide, rng = self._state, self._target, self._guide, self._rng
        way = int(rng.random() / _REFIT_SHARE) if target.selects else 2
        adding, dropping = way == 0, way == 1
        place = len(state.snps)
        if not adding:
            place = guide.propose_exit(state.snps, rng) if dropping else int(rng.random() * place)
            if place == len(state.snps):
                return
        q = len(state.base)
        kept = np.append(np.ones(q, dtype=bool), gaussian.used[0] != place)
        design, precision = gaussian.design[kept], gaussian.precision[kept]
        others = np.append(state.base, state.coef[gaussian.used])[kept]
        weights = guide.weights / state.dispersion
        root, moved, snp = cholesky(design, weights, precision), others, None
        if not adding:
            snp, term = int(state.snps[place]), state.terms[place]
            pull = design @ (weights * term.effect(state.coef[place]))
            moved = others + lapack.dpotrs(root, pull, lower=True)[0]
        if not np.isfinite(target.likelihood.deviance(eta := moved @ design)):
            return
        # The score that is left once the other coefficients have taken a Newton step.
        score = target.likelihood.score(eta) / state.dispersion
        step = lapack.dpotrs(root, design @ score - precision * moved, lower=True)[0]
        score -= weights * (step @ design)
        log_ratio, (coef, kinds) = 0.0, self._blank()
        if way < 2:
            rest = state.snps[np.arange(len(state.snps)) != place]
            snp, chance = guide.propose_now(score, state.shift, rest, snp, rng)
            if snp is None:
                return
            log_ratio = self._entry(snp, rest, chance) * (1 if adding else -1)
        assert snp is not None
        term = target.term(snp) if adding else state.terms[place]
        cross = design @ (term.basis * (term.genotype * weights)).T
        give = lapack.dpotrs(root, cross, lower=True)[0]
        information = guide.information(snp, term) / state.dispersion - cross.T @ give
        gradient = term.gradient(score)
        if not adding:
            log_ratio -= self._weigh(information, gradient, state.coef[place], state.kinds[place])
        if not dropping:
            log_ratio += self._weigh(information, gradient, coef, kinds, draw=True)
            moved = moved - give @ coef
            eta = moved @ design + term.effect(coef)
        log_ratio += state.gain(target.likelihood.deviance(eta))
        log_ratio += precision @ (others**2 - moved**2) / 2
        if dropping:
            guide.observe_exit(snp, log_ratio)
        if accepts(log_ratio, rng):
            state.base = moved[:q]
            state.coef[tuple(index[kept[q:]] for index in gaussian.used)] = moved[q:]
            if not adding:
                state.drop(place)
            if not dropping:
                state.add(snp, term, coef, kinds)
            state.move_to(eta, target.likelihood)

    def _swap(self, locus: Locus) -> None:
        """Keep a SNP's effect, and give it to another SNP of its locus."""
        state, target, rng = self._state, self._target, self._rng
        found = [locus.places.get(snp, -1) for snp in state.snps.tolist()]
        inside = [place for place, position in enumerate(found) if position >= 0]
        if not 0 < len(inside) < len(locus.snps):
            return
        place = inside[rng.integers(len(inside))]
        free = np.ones(len(locus.snps), dtype=bool)
        free[[found[member] for member in inside]] = False
        count = _WHITENED_RIVALS if target.whitens else _RIVALS
        if target.whitens and rng.random() < 0.5:
            # Cut into runs of neighbours at random, which is as likely from each SNP of a run.
            run = (locus.ranks + rng.integers(count + 1)) // (count + 1)
            free &= run == run[found[place]]
            if not free.any():
                return
        rivals = np.append(found[place], rng.permutation(np.flatnonzero(free))[:count])
        priors, weights = target.log_odds[locus.snps[rivals]], self._guide.weights
        coef = locus.signs[rivals[0]] * state.coef[place]
        effects = self._guide.effects(locus, rivals, coef)
        costs = effects**2 @ weights / 2

        def log_chances(holder: int, score: Floats) -> Floats:
            gains = effects @ (score + weights * effects[holder]) - costs
            chances = priors + gains / state.dispersion
            chances[holder] = -np.inf
            return chances - np.logaddexp.reduce(chances)

        forward = log_chances(0, state.score)
        heir = int(choose(forward, rng))
        eta = state.eta + effects[heir] - effects[0]
        if not np.isfinite(deviance := target.likelihood.deviance(eta)):
            return
        score = target.likelihood.score(eta)
        proposals = log_chances(heir, score)[0] - forward[heir]
        if accepts(state.gain(deviance) + priors[heir] - priors[0] + proposals, rng):
            state.snps[place] = locus.snps[rivals[heir]]
            state.terms[place] = target.term(state.snps[place])
            state.coef[place] = locus.signs[rivals[heir]] * coef
            state.eta, state.deviance, state.score = eta, deviance, score

    def _blank(self) -> tuple[Floats, Ints]:
        return np.zeros(len(self._target.basis)), np.zeros(self._blocks, dtype=np.intp)

    def _entry(self, snp: int, others: Ints, chance: float | None = None) -> float:
        """The log prior odds of a constant SNP beside ``others``, times its chance of being
        offered the way out over its ``chance`` of being offered the way in."""
        state, target = self._state, self._target
        odds = target.slab.log_varying[state.regime, 0] + target.log_odds[snp] + state.shift
        chance = self._guide.chance(snp, others) if chance is None else chance
        return odds + math.log(self._guide.exit_chance(snp, others) / chance)

    def _quadratic(self, snp: int, term: Term, score: Floats) -> tuple[Floats, Floats]:
        """A SNP's information and gradient, with all else held."""
        dispersion = self._state.dispersion
        return self._guide.information(snp, term) / dispersion, term.gradient(score) / dispersion

    def _weigh(
        self,
        information: Floats,
        gradient: Floats,
        coef: Floats,
        kinds: Ints,
        block: int | None = None,
        draw: bool = False,
    ) -> float:
        """``propose_blocks`` for one block, or for all."""
        first, last = (0, self._blocks) if block is None else (block, block + 1)
        noise = self._rng.standard_normal(len(coef)) if draw else _NO_DRAW
        uniform = self._rng.random(len(kinds)) if draw else _NO_DRAW
        slab, ways = self._slab, 0.0
        if self._turns and block is None:
            # Drawn first, a turned shape would nearly always win, so a coin chooses.
            kind = (LINE if self._rng.random() < 0.5 else CURVE) if draw else kinds[0]
            slab, ways = self._target.slab.arguments(self._state.regime, kind), math.log(2)
        return ways + propose_blocks(
            information, gradient, coef, kinds, first, last, noise, uniform, self._state.centres,
            *slab,
        )  # fmt: skip
