"""What selection works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gacm_sm._design.operator import TensorOperator
from gacm_sm._fitting.glm import GLMFit, effect_unit, fit_intercept, fit_with_prior
from gacm_sm._fitting.response import Response
from gacm_sm._typing import Bools, Floats, Ints

PRIOR_SCALE = 2.5
# Covariates need only be kept finite, so their prior is much wider than the curves'.
COVARIATE_WIDTH = 10.0


@dataclass(frozen=True)
class Block:
    """Some columns of the basis that multiplies each SNP: one modifier's.

    ``printed_df`` is what the paper's EBIC charges for them.
    """

    values: Floats
    scales: Floats
    printed_df: int


def base_columns(
    covariates: Floats, blocks: list[Block], width: float = COVARIATE_WIDTH
) -> tuple[Floats, Floats]:
    """The intercept, covariates and main effects, with the relative widths of their priors."""
    base = np.hstack([np.ones((len(covariates), 1)), covariates, *(b.values for b in blocks)])
    widths = np.ones(base.shape[1])
    widths[0], widths[1 : 1 + covariates.shape[1]] = np.inf, width
    return base, widths


def scaled_basis(n: int, blocks: list[Block]) -> Floats:
    """The columns that multiply each SNP, as the penalty sees them."""
    return np.hstack([np.ones((n, 1)), *(block.values * block.scales for block in blocks)])


@dataclass(frozen=True)
class Problem:
    """``base`` is always in the model, as are the ``forced`` SNPs; ``candidates`` may enter.

    ``excluded`` counts SNPs that an earlier look at the outcome took out, and so were tested too.
    """

    response: Response
    base: Floats
    base_widths: Floats
    n_covariates: int
    operator: TensorOperator
    blocks: list[Block]
    candidates: Bools
    forced: Ints
    excluded: int = 0
    unit: float | None = None

    @property
    def n_tested(self) -> int:
        return int(self.candidates.sum()) + self.excluded

    @cached_property
    def _intercept(self) -> GLMFit:
        return fit_intercept(self.response)

    @cached_property
    def prior_sd(self) -> float:
        return PRIOR_SCALE * (self.unit or effect_unit(self.response, self._intercept))

    @property
    def base_precision(self) -> Floats:
        return (self.prior_sd * self.base_widths) ** -2.0

    @cached_property
    def null(self) -> tuple[GLMFit, float]:
        """The fit without SNPs, and its dispersion."""
        start = np.zeros(self.base.shape[1])
        start[0] = self._intercept.coef[0]
        return fit_with_prior(self.response, self.base, self.base_precision, start)

    def only(self, snps: Bools) -> "Problem":
        """The problem with fewer candidates, the others still counted as tested."""
        left = self.candidates & snps
        return replace(self, candidates=left, excluded=self.n_tested - int(left.sum()))

    def among(self, people: Bools) -> "Problem":
        """The problem of a fold or subsample, without the SNPs that are constant in it."""
        return replace(
            self,
            response=self.response.reweighted(people),
            candidates=self.candidates & self.operator.snps.varies(people),
        )
