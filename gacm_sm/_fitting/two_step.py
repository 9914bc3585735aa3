"""The two-step estimate on the selected SNPs.

Step one fits everything on undersmoothed splines. Step two refits each environment's curves, the
rest held as an offset, on the knots that BIC prefers. Refitting the constants in that way returns
step one's, so they are taken from there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gacm_sm._design.operator import Mixer, tensor_columns
from gacm_sm._fitting.glm import WIDE, GLMFit, fit_glm
from gacm_sm._fitting.problem import COVARIATE_WIDTH, Block, base_columns
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Bools, Floats, Ints

_KEPT_DOUBLES = 2**20


@dataclass(frozen=True)
class Design:
    """Dense columns with their prior precision, and the SNP and modifier of each, or -1.

    ``columns`` are the values, or a function that forms them whenever they are needed.
    """

    columns: Floats | Callable[[], Floats]
    precision: Floats
    snp: Ints
    modifier: Ints

    @property
    def values(self) -> Floats:
        return self.columns() if callable(self.columns) else self.columns

    def part(self, keep: Bools) -> "Design":
        return Design(
            self.values[:, keep], self.precision[keep], self.snp[keep], self.modifier[keep]
        )

    def mixed(self, mix: Mixer | None) -> "Design":
        return replace(self, columns=mix(self.values)) if mix else self

    def narrowed(self, widths: Floats) -> "Design":
        """With the prior SD of SNP l's columns of modifier k multiplied by ``widths[l, k]``."""
        curved = (self.snp >= 0) & (self.modifier >= 0)
        precision = self.precision.copy()
        precision[curved] /= widths[self.snp[curved], self.modifier[curved]] ** 2
        return replace(self, precision=precision)


def dense_design(
    covariates: Floats,
    blocks: list[Block],
    snps: Floats,
    prior_sd: float,
    width: float = COVARIATE_WIDTH,
) -> Design:
    """The whole model of a few standardized SNPs, in the order of the reported parameters."""
    base, widths = base_columns(covariates, blocks, width)
    basis = np.hstack([base[:, :1], *(block.values for block in blocks)])
    scales = np.concatenate([[1.0], *(block.scales for block in blocks)])
    owner = np.repeat(np.arange(-1, len(blocks)), [1, *(len(block.scales) for block in blocks)])
    return Design(
        columns=tensor_columns(snps, basis, base),
        precision=(prior_sd * np.append(widths, np.tile(scales, len(snps)))) ** -2.0,
        snp=np.append(np.full(base.shape[1], -1), np.repeat(np.arange(len(snps)), len(scales))),
        modifier=np.concatenate(
            [np.full(1 + covariates.shape[1], -1), owner[1:], np.tile(owner, len(snps))]
        ),
    )


@dataclass(frozen=True)
class Candidate:
    """One environment's columns on one set of knots. ``carry`` takes step one's curves there."""

    design: Design
    carry: Floats
    printed_df: int
    same_as_first: bool


def candidate(
    k: int, before: Block, block: Block, snps: Floats, share: Floats, prior_sd: float
) -> Candidate:
    """Environment ``k`` on ``block``, where step one had ``before``; ``share`` weighs the rows."""
    scales = np.append(np.ones(len(block.scales)), np.tile(block.scales, len(snps)))
    # All candidates together are several times as wide as step one, so large ones are not kept.
    form = partial(tensor_columns, snps, block.values, block.values)
    design = Design(
        columns=form() if len(share) * len(scales) <= _KEPT_DOUBLES else form,
        precision=(prior_sd * scales) ** -2.0,
        snp=np.repeat(np.arange(-1, len(snps)), len(block.scales)),
        modifier=np.full(len(scales), k),
    )
    root = np.sqrt(share)[:, None]
    carry = np.linalg.lstsq(root * block.values, root * before.values, rcond=None)[0]
    return Candidate(
        design=design,
        carry=np.kron(np.eye(len(snps) + 1), carry),
        printed_df=block.printed_df,
        same_as_first=np.array_equal(block.values, before.values),
    )


@dataclass(frozen=True)
class Plan:
    """All the columns of both steps: ``candidates`` has a list for each environment.

    ``rule`` is "bic" or "paper". Without ``prior``, one is kept only where the data need it.
    ``nuisance`` is a modifier whose products with the SNPs are many, and only adjusted for.
    """

    first: Design
    candidates: list[list[Candidate]]
    rule: str
    prior: bool
    nuisance: int | None = None

    def narrowed(self, widths: Floats) -> "Plan":
        """As ``Design.narrowed``, in both steps."""
        return self._changed(lambda design: design.narrowed(widths))

    def mixed(self, mix: Mixer | None) -> "Plan":
        """As ``Design.mixed``, in both steps."""
        return self._changed(lambda design: design.mixed(mix))

    def ridge(self, option: Candidate, dispersion: float) -> Floats:
        """The second step's ridge."""
        return dispersion * option.design.precision / (1.0 if self.prior else WIDE**2)

    def charge(self, option: Candidate, edf: Floats | float, n: float) -> Floats | float:
        """What BIC adds to the scaled deviance of a second step."""
        return np.log(n) * (edf if self.rule == "bic" else len(self.candidates) * option.printed_df)

    def _changed(self, change: Callable[[Design], Design]) -> "Plan":
        candidates = [
            [replace(option, design=change(option.design)) for option in options]
            for options in self.candidates
        ]
        return replace(self, first=change(self.first), candidates=candidates)


@dataclass(frozen=True)
class Refit:
    """Step two of one environment."""

    choice: int
    coef: Floats
    ridge: Floats
    edf: float
    converged: bool


@dataclass(frozen=True)
class TwoStep:
    """``refits`` holds None where step one's curves stand; ``constants`` are its other columns."""

    first: GLMFit
    dispersion: float
    constants: Floats
    refits: list[Refit | None]
    eta: Floats

    @property
    def converged(self) -> bool:
        return self.first.converged and all(refit.converged for refit in self.refits if refit)


def second_step(plan: Plan, response: Response, first: GLMFit, dispersion: float) -> TwoStep:
    """Refit each environment against step one's estimate of everything else."""
    eta, refits = first.eta, []
    for k, candidates in enumerate(plan.candidates):
        own = plan.first.modifier == k
        curves = plan.first.values[:, own] @ first.coef[own]
        refit = _refit(plan, k, response.shifted(first.eta - curves), first.coef[own], dispersion)
        if refit is not None and candidates[refit.choice].same_as_first:
            refit = None
        if refit is not None:
            moved = eta - curves + candidates[refit.choice].design.values @ refit.coef
            # Under a link with a boundary, curves that are valid apart need not be so together.
            eta, refit = (moved, refit) if np.isfinite(response.deviance(moved)) else (eta, None)
        refits.append(refit)
    constants = first.coef[~np.isin(plan.first.modifier, range(len(refits)))]
    return TwoStep(first, dispersion, constants, refits, eta)


def oracle_step(
    plan: Plan, response: Response, first: GLMFit, dispersion: float, offsets: list[Floats]
) -> TwoStep:
    """Step two against the truth: an offset for each environment, and a last for the constants."""
    refits = [
        _refit(plan, k, response.shifted(offset), first.coef[plan.first.modifier == k], dispersion)
        for k, offset in enumerate(offsets[:-1])
    ]
    rest = ~np.isin(plan.first.modifier, range(len(refits)))
    design, known = plan.first.part(rest), response.shifted(offsets[-1])
    if None in refits or not np.isfinite(known.deviance(design.values @ first.coef[rest])):
        raise ValueError("The truth gives invalid means under this link. Use the simulated link.")
    constants = fit_glm(known, design.values, first.ridge[rest], first.coef[rest])
    eta = constants.eta + sum(
        candidates[refit.choice].design.values @ refit.coef
        for candidates, refit in zip(plan.candidates, refits, strict=True)
        if refit is not None
    )
    return TwoStep(first, dispersion, constants.coef, refits, eta)


def _refit(plan: Plan, k: int, response: Response, coef: Floats, dispersion: float) -> Refit | None:
    best, lowest = None, np.inf
    for choice, option in enumerate(plan.candidates[k]):
        values, start = option.design.values, option.carry @ coef
        if not np.isfinite(response.deviance(values @ start)):
            continue
        ridge = plan.ridge(option, dispersion)
        fit = fit_glm(response, values, ridge, start, tol=1e-13)
        edf = float(fit.edf.sum())
        bic = fit.deviance / dispersion + float(plan.charge(option, edf, response.n))
        if bic < lowest:
            best, lowest = Refit(choice, fit.coef, ridge, edf, fit.converged), bic
    return best
