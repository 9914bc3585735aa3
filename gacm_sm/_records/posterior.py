"""What a Bayesian fit found, on the user's scale. Nothing here has a row per person."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._bayes.chain import Schedule
from gacm_sm._bayes.credible_sets import CredibleSet, find_sets
from gacm_sm._bayes.draws import Draws
from gacm_sm._bayes.prior import Prior
from gacm_sm._inference.wald import false_discovery_rates
from gacm_sm._messages import OptionError, UnavailableError, check_alpha, counted, suggestion
from gacm_sm._prior.slab import CURVE, FLAT
from gacm_sm._records.estimates import Estimates
from gacm_sm._typing import NO_SNPS, Bools, Floats, Ints


@dataclass(frozen=True)
class Ensemble:
    """All the models drawn, which a prediction averages over.

    In ``draws``, ``base`` is for a person at every SNP's mean, and ``coef`` is per allele.
    ``visited`` is the variant table of the SNPs in any draw.
    """

    draws: Draws
    visited: pd.DataFrame


@dataclass(frozen=True)
class Posterior(Ensemble):
    """``places`` has every SNP's chromosome and position.

    A SNP takes the part ``shares`` of the probability of its twin ``standing``.
    ``correlations`` are those of the SNPs ``notable``, which credible sets are made of.
    ``inclusion`` has the twins' joint probabilities; format 1 had only the draws to tell them.
    """

    schedule: Schedule
    prior: Prior
    places: pd.DataFrame
    standing: Ints
    shares: Floats
    notable: Ints
    correlations: Floats
    inclusion: Floats | None = None

    @cached_property
    def pip(self) -> Floats:
        if self.inclusion is None:
            return self.shares * self._counts[self.standing] / len(self.draws)
        return self.shares * self.inclusion[self.standing]

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.draws.snp, minlength=len(self.standing))

    @property
    def selects(self) -> bool:
        """Whether the SNPs were sampled, and not given."""
        return bool(self.prior.probabilities.any())

    @cached_property
    def fdr(self) -> Floats:
        """For each SNP, the expected share without effect among those at least as probable."""
        return false_discovery_rates(1 - self.pip)

    def varies(self, snps: list[int], modifiers: int) -> float:
        """The probability that the effect of one of some SNPs varies with one of the first
        ``modifiers``."""
        draws = self.draws
        own = np.concatenate([draws.entries.get(j, NO_SNPS) for j in snps])
        return len(
            np.unique(draws.draw[own][draws.kinds[own, 1 : 1 + modifiers].any(axis=1)])
        ) / len(draws)

    def structure(self, modifiers: list[str]) -> pd.DataFrame:
        kinds = self.draws.kinds[:, 1:].T
        columns = {"prob_varying": kinds != FLAT, "prob_nonlinear": kinds == CURVE}
        return pd.DataFrame(
            {
                name: np.array([self._probability(row) for row in events]).ravel(order="F")
                for name, events in columns.items()
            },
            index=pd.MultiIndex.from_product([self.places.index, modifiers], names=["snp", "env"]),
        )

    def credible_sets(self, level: float, purity: float) -> list[CredibleSet]:
        """With members as columns of the genotypes, the most probable first, twins included."""
        holds = np.reshape([self.draws.holds(j) for j in self.notable], (-1, len(self.draws)))
        sets = []
        for found in find_sets(holds.astype(bool), self.correlations, level, purity):
            members = [
                int(twin)
                for j in self.notable[found.members]
                for twin in dict.fromkeys([j, *np.flatnonzero(self.standing == j)])
                if self.shares[twin] > 0
            ]
            sets.append(replace(found, members=members))
        return sets

    def parameters(self, estimates: Estimates) -> Floats:
        """The draws of ``estimates``' parameters, with all other SNPs at their means."""
        draws, variants = self.draws, estimates.variants
        coefs = [draws.dense(j, draws.coef) for j in variants["column"]]
        values = np.hstack([draws.base, *coefs])
        for coef, mean in zip(coefs, variants["mean"], strict=True):
            values[:, estimates.block(None)] -= mean * coef
        return values

    def about(self, estimates: Estimates, snps: list[str]) -> Estimates:
        """The layout of ``estimates`` for other SNPs, to make contrasts with. It has no values."""
        size = self.draws.base.shape[1] + len(snps) * self.draws.coef.shape[1]
        for snp in snps:
            self._check(snp)
        return replace(estimates, variants=self.visited.loc[snps], params=np.full(size, np.nan))

    def effect(self, estimates: Estimates, snp: str) -> Floats:
        """A SNP's effect averaged over the sample, in every draw; zero where it is out."""
        alone = self.about(estimates, [snp])
        return self.parameters(alone) @ alone.average(snp)

    def holding(self, snps: list[str | None]) -> Bools:
        """The draws that have all of these SNPs in the model."""
        held = np.ones(len(self.draws), dtype=bool)
        named = [snp for snp in dict.fromkeys(snps) if snp is not None]
        for snp in named:
            self._check(snp)
            held &= self.draws.holds(self.visited.at[snp, "column"])
        if held.sum() < min(tuning.LEAST_DRAWS, len(held) / 2):
            raise _too_few(named, int(held.sum()))
        return held

    def _check(self, snp: str) -> None:
        names = self.places.index
        if snp in self.visited.index:
            return
        if snp not in names:
            raise OptionError(f"{snp!r} is not among the SNPs.{suggestion(snp, names)}")
        if (twin := names[self.standing[names.get_loc(snp)]]) in self.visited.index:
            raise OptionError(
                f"SNP {snp!r} is identical to {twin!r}, up to the allele counted, and that one "
                "stands for both. Ask for its curves."
            )
        raise _too_few([snp], 0)

    def _probability(self, events: np.ndarray) -> Floats:
        """For every SNP, of an event that each entry of the draws has or lacks."""
        counts = np.bincount(self.draws.snp, events, len(self.standing))
        return self.pip * (counts / np.maximum(self._counts, 1))[self.standing]


def _too_few(snps: list[str], count: int) -> UnavailableError:
    what = f"SNP {snps[0]!r} is" if len(snps) == 1 else "These SNPs are together"
    return UnavailableError(
        f"{what} in the model in {counted(count, 'draw')}, too few to estimate curves. "
        f"Use fit_bayes(selected={snps!r})."
    )


def equal_tails(values: Floats, alpha: float) -> Floats:
    """The two ends of an equal-tailed interval of each column."""
    check_alpha(alpha)
    return np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)


def simultaneous(values: Floats, alpha: float) -> tuple[Floats, Floats, float]:
    """Each column's mean and SD, and the multiple of the SDs that takes in ``1 - alpha`` of the
    rows whole."""
    estimate, se = values.mean(axis=0), values.std(axis=0, ddof=1)
    reach = (np.abs(values - estimate) / np.where(se > 0, se, np.inf)).max(axis=1)
    # The flat draws may all lie on the band's edge, and rounding must not put them outside.
    return estimate, se, float(np.quantile(reach, 1 - alpha, method="higher")) * (1 + 1e-12)
