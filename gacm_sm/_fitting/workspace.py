"""The numbers of a model, in the coordinates that the solvers use, and the way back.

Inside, covariates and linear modifiers are orthonormal and SNPs are standardized, so that no unit,
reference level or counted allele changes a penalty or a prior.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from gacm_sm._design.basis import CurveBasis, whiten
from gacm_sm._design.layout import Columns, Layout
from gacm_sm._design.operator import TensorOperator
from gacm_sm._fitting.glm import effect_unit, fit_intercept
from gacm_sm._fitting.main_prior import covariate_width
from gacm_sm._fitting.problem import (
    COVARIATE_WIDTH,
    PRIOR_SCALE,
    Block,
    Problem,
    base_columns,
    scaled_basis,
)
from gacm_sm._fitting.relatedness import Relatedness
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.two_step import Design, Plan, TwoStep, candidate, dense_design
from gacm_sm._genotypes.screening import Screening, screen
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats, Ints


class Workspace:
    """Everything of a model but its genotypes."""

    def __init__(
        self,
        layout: Layout,
        columns: Columns,
        response: Response,
        related: Relatedness | None = None,
    ) -> None:
        self.layout, self.columns, self.response, self.related = layout, columns, response, related
        self.share = response.frequency / response.n
        self.selection_knots, self.first_knots, self.second_knots = layout.knot_counts(response.n)
        self._bases: dict[int, list[CurveBasis]] = {}
        self._covariate_map = whiten(columns.covariates, self.share)
        self._linear_maps = [whiten(values, self.share) for values in columns.linear]
        self.covariates = (columns.covariates - self._covariate_map[0]) @ self._covariate_map[1]
        self._linear = [
            Block((values - centre) @ rotation, np.ones(len(centre)), len(centre))
            for values, (centre, rotation) in zip(columns.linear, self._linear_maps, strict=True)
        ]

    def bases(self, n_knots: int) -> list[CurveBasis]:
        if n_knots not in self._bases:
            self._bases[n_knots] = self.layout.bases(self.columns, self.response.frequency, n_knots)
        return self._bases[n_knots]

    def blocks(self, bases: list[CurveBasis]) -> list[Block]:
        """The environments' blocks, then the linear modifiers'."""
        # The paper counts the column that centring removes; a straight line has none to spare.
        return [
            Block(basis(x), basis.scales, len(basis.scales) + (len(basis.scales) > 1))
            for basis, x in zip(bases, self.columns.x, strict=True)
        ] + self._linear

    @cached_property
    def unit(self) -> float:
        return effect_unit(self.response, fit_intercept(self.response))

    @cached_property
    def covariate_width(self) -> float:
        """That of selection. Estimates have it only for an adjusted model's products."""
        blocks = self.blocks(self.bases(self.selection_knots))
        return covariate_width(self.response, self.covariates, blocks)

    def base(self) -> Floats:
        """The intercept, covariates and main effects."""
        return base_columns(self.covariates, self.blocks(self.bases(self.selection_knots)))[0]

    def screen(self, snps: StandardizedGenotypes) -> Screening:
        return screen(snps, self.base(), self.response.frequency)

    def problem(self, snps: StandardizedGenotypes, screening: Screening, forced: Ints) -> Problem:
        blocks = self.blocks(self.bases(self.selection_knots))
        base, widths = base_columns(self.covariates, blocks, self.covariate_width)
        blocks = blocks[: len(blocks) - self.layout.adjusted]
        operator = TensorOperator(snps, scaled_basis(len(base), blocks))
        candidates = screening.candidates
        candidates[screening.twin[forced]] = False
        count = self.covariates.shape[1]
        return Problem(self.response, base, widths, count, operator, blocks, candidates, forced)

    def moments(self, snps: Floats) -> tuple[Floats, Floats]:
        """The mean and SD of each of some SNPs, given as rows."""
        mean = snps @ self.share
        return mean, np.sqrt((snps - mean[:, None]) ** 2 @ self.share)

    def plan(self, snps: Floats, prior_scale: float | None, knots: str) -> Plan:
        """The columns of both steps, for some SNPs on the user's scale."""
        blocks = self.blocks(self.bases(self.first_knots))
        width = (len(snps) + 1) * (1 + sum(len(block.scales) for block in blocks))
        require_memory(
            6 * width * (width + len(self.share)),
            f"A fit with {len(snps):,} SNPs",
            "Select fewer SNPs, or use fewer knots or environments.",
        )
        snps, prior_sd = self._standardize(snps), (prior_scale or PRIOR_SCALE) * self.unit
        offered = [self.blocks(self.bases(count)) for count in self.on_offer(knots)]
        candidates = [
            [candidate(k, blocks[k], option[k], snps, self.share, prior_sd) for option in offered]
            for k in range(len(self.columns.x))
        ]
        if not self.layout.adjusted:
            first = dense_design(self.covariates, blocks, snps, prior_sd)
            return Plan(first, candidates, knots, prior_scale is not None)
        first = dense_design(self.covariates, blocks, snps, prior_sd, self.covariate_width)
        crowded = self.covariate_width < COVARIATE_WIDTH
        nuisance = len(blocks) - 1 if crowded else None
        return Plan(first, candidates, knots, prior_scale is not None, nuisance)

    def assemble(
        self, snps: Floats, plan: Plan, steps: TwoStep
    ) -> tuple[list[CurveBasis], Design, Floats]:
        """The bases that a two-step estimate chose, its columns on them, and their coefficients."""
        counts = self.on_offer(plan.rule)
        bases = [
            self.bases(self.first_knots if refit is None else counts[refit.choice])[k]
            for k, refit in enumerate(steps.refits)
        ]
        design = dense_design(self.covariates, self.blocks(bases), self._standardize(snps), 1.0)
        coef = np.empty(len(design.modifier))
        coef[~np.isin(design.modifier, range(len(bases)))] = steps.constants
        for k, refit in enumerate(steps.refits):
            kept = steps.first.coef[plan.first.modifier == k]
            coef[design.modifier == k] = kept if refit is None else refit.coef
        return bases, design, coef

    def to_user_scale(self, snps: Floats, bases: list[CurveBasis]) -> Floats:
        """The matrix that turns inner coefficients into those of ``Layout.design``."""
        curves = sum(len(basis.scales) for basis in bases)
        within = linalg.block_diag(np.eye(1 + curves), *(r for _, r in self._linear_maps))
        within[0, 1 + curves :] = np.concatenate([[], *(-c @ r for c, r in self._linear_maps)])
        # The main effects are the block of a SNP that is 1 for everyone.
        mean, sd = self.moments(snps)
        across = np.diag(np.append(1.0, 1 / sd))
        across[0, 1:] = -mean / sd
        centre, rotation = self._covariate_map
        q, size = len(centre), len(across) * len(within)
        blocks, covariates = np.append(0, np.arange(1, size) + q), np.arange(1, q + 1)
        matrix = np.zeros((size + q, size + q))
        matrix[np.ix_(blocks, blocks)] = np.kron(across, within)
        matrix[np.ix_(covariates, covariates)] = rotation
        matrix[0, covariates] = -centre @ rotation
        return matrix

    def on_offer(self, knots: str) -> list[int]:
        """The numbers of knots that the second step chooses among."""
        return [self.first_knots] if knots == "first" else self.second_knots

    def _standardize(self, snps: Floats) -> Floats:
        mean, sd = self.moments(snps)
        return (snps - mean[:, None]) / sd[:, None]
