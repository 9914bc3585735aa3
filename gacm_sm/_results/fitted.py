"""The per-person side of a fit, which ``remove_data`` takes out."""

import copy
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults

from gacm_sm._fitting.glm import fit_intercept
from gacm_sm._fitting.procedure import Estimator, Solution
from gacm_sm._fitting.response import Response, predictor_limits
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import blas_threads
from gacm_sm._typing import Bools, Floats


@dataclass(frozen=True)
class Fitted:
    """``snps`` are the selected ones' values, a row each.

    ``used`` marks the rows of the estimate, where the sample was split; ``relative`` has the rows'
    learned variances. ``estimator`` is None where resamples cannot repeat the estimate.
    """

    prepared: Prepared
    snps: Floats
    eta: Floats
    estimator: Estimator | None = None
    used: Bools | None = None
    relative: Floats | float = 1.0

    @property
    def response(self) -> Response:
        whole = self.prepared.workspace.response
        return whole if self.used is None else whole.reweighted(self.used)

    @cached_property
    def solution(self) -> Solution:
        """Not saved, but found again when it is needed."""
        if self.estimator is None:
            raise ValueError("This cannot repeat the oracle estimate. Fit without oracle=.")
        with blas_threads(None, self.prepared.size):
            return self.estimator.solve(self.prepared.workspace, self.response, self.snps)

    def statistics(self, response: Response, edf: float, scale: float) -> dict[str, float]:
        """The figures of any fit. ``response`` has the variance that was learned."""
        with np.errstate(all="ignore"):
            llf = self.as_glm(response.family, 1.0 if response.dispersed else scale).llf
        figures = {
            "nobs": np.count_nonzero(response.frequency),
            "df_model": edf - 1,
            "df_resid": response.n - edf,
            "scale": scale,
            "llf": llf,
            "deviance": response.deviance(self.eta),
            "null_deviance": fit_intercept(response).deviance,
            "pearson_chi2": response.pearson(self.eta),
            "offset": np.average(response.offset, weights=response.frequency),
        }
        return {name: float(value) for name, value in figures.items()}

    def as_glm(self, family: Any, scale: float) -> GLMResults:
        """A GLM that has this fit as its offset, so that statsmodels defines the residuals."""
        sample = self.prepared.sample
        y, trials = sample.outcome.y, sample.outcome.trials
        endog = y if (trials == 1).all() else np.column_stack([y * trials, (1 - y) * trials])
        with warnings.catch_warnings():
            # statsmodels warns of links with a boundary; the solver keeps the means inside it.
            warnings.simplefilter("ignore")
            glm = GLM(
                endog,
                np.ones((len(y), 1)),
                family=copy.deepcopy(family),
                offset=np.clip(self.eta + sample.offset, *predictor_limits(family)),
                var_weights=sample.var_weights / self.relative,
                freq_weights=self.response.frequency,
            )
        glm.scaletype = None
        return GLMResults(glm, np.zeros(1), np.zeros((1, 1)), scale)
