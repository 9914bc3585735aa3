"""The results of the two-step fit."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from gacm_sm._results import saving
from gacm_sm._results.base import Results
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.selection import Selection
from gacm_sm._results.summary import effects_table, summarize


class GACMResults(Results):
    """The results of :meth:`GACM.fit`. All inference is conditional on the selected SNPs.

    Attributes
    ----------
    selection : Selection
        The path, the dropped SNPs, proxies in LD and selection frequencies.
    params : Series
        Coefficients on the user's scale: ``rs1`` is a SNP's constant, ``rs1:s(sleep)[2]`` one of
        its spline coefficients, ``s(sleep)[2]`` one of the main effect's.
    scale : float
        The dispersion: 1 for the binomial, Poisson and negative binomial, else Pearson's estimate
        in the first step.
    converged : bool
        Whether the final fit converged to a finite estimate.
    model : GACM
        A copy of the model whose ``exog`` has the columns of ``params``.
    """

    def __init__(
        self, model: Any, estimates: Estimates, selection: Selection, fitted: Fitted | None
    ) -> None:
        super().__init__(model, estimates, fitted)
        self.selection = selection

    @property
    def effects(self) -> pd.DataFrame:
        """The summary's table of SNPs, as numbers.

        Beside each SNP's position, alleles, ``frequency``, ``mean`` and number of ``missing``
        calls: its average ``effect``, with ``se`` and ``p_effect``, and for each modifier the Wald
        p-value ``p_varying[name]`` of an effect that does not change with it.
        """
        return effects_table(self._estimates)

    @property
    def tvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of ``tvalues``."""
        return pd.Series(2 * stats.norm.sf(np.abs(self.tvalues)), index=self.params.index)

    @property
    def aic(self) -> float:
        """Akaike's criterion on the effective degrees of freedom; it ignores the selection."""
        return -2 * self.llf + 2 * (self.df_model + 1)

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear combinations of the parameters one by one, as in statsmodels."""
        return self._on_arrays.t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear combinations of the parameters jointly, as in statsmodels."""
        return self._on_arrays.wald_test(r_matrix, *args, **kwargs)

    @property
    def _on_arrays(self) -> LikelihoodModelResults:
        # statsmodels' tests expect plain arrays.
        estimates = self._estimates
        plain = LikelihoodModelResults(self.model, estimates.params, estimates.cov)
        plain.df_resid = self.df_resid
        return plain

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit, a row per selected SNP, the covariates, and all that was dropped or imputed.

        Parameters
        ----------
        alpha : float
            The level of the intervals, and of the tests behind "varies with".

        Returns
        -------
        Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return summarize(self._estimates, self.selection, alpha)

    def remove_data(self) -> None:
        super().remove_data()
        self.selection = copy.copy(self.selection)
        self.selection._prepared = None

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.pack((type(self.model), self._estimates, self.selection, self._fitted))

    def __repr__(self) -> str:
        return f"<GACMResults: {len(self.selected)} of {self._estimates.n_snps:,} SNPs selected>"
