"""The results of a fit."""

import copy
import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from gacm_sm._messages import check_choice
from gacm_sm._results import saving
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.estimation import Fitted
from gacm_sm._results.new_data import new_rows
from gacm_sm._results.prediction import Prediction, checked_means, normal_quantile
from gacm_sm._results.selection import Selection
from gacm_sm._results.summary import effects_table, summarize


def _per_person(name: str, doc: str) -> property:
    """A Series from statsmodels' own GLM results; None after ``remove_data``, as there."""

    def get(self: "GACMResults") -> pd.Series | None:
        if self._fitted is None:
            return None
        values = getattr(self._fitted.as_glm(self.scale), name)
        return pd.Series(values, index=self._fitted.prepared.sample.labels)

    return property(get, doc=doc)


def _statistic(name: str, doc: str) -> property:
    return property(lambda self: self._estimates.statistics[name], doc=doc)


class GACMResults(LikelihoodModelResults):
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

    model: Any

    fittedvalues = _per_person("mu", "The fitted means of the rows used.")
    resid_response = _per_person("resid_response", "The outcome less its fitted mean.")
    resid_pearson = _per_person("resid_pearson", "Pearson residuals.")
    resid_deviance = _per_person("resid_deviance", "Deviance residuals.")
    resid_working = _per_person("resid_working", "Working residuals.")
    resid_anscombe = _per_person("resid_anscombe_scaled", "Scaled Anscombe residuals.")
    nobs = _statistic("nobs", "The number of rows used.")
    df_model = _statistic("df_model", "Effective degrees of freedom, less the intercept's.")
    df_resid = _statistic("df_resid", "Observations less all effective degrees of freedom.")
    llf = _statistic("llf", "The log-likelihood, as in statsmodels' GLM.")
    deviance = _statistic("deviance", "The deviance.")
    null_deviance = _statistic("null_deviance", "The deviance with an intercept alone.")
    pearson_chi2 = _statistic("pearson_chi2", "Pearson's statistic.")

    def __init__(
        self, model: Any, estimates: Estimates, selection: Selection, fitted: Fitted | None
    ) -> None:
        self._estimates, self._fitted, self.selection = estimates, fitted, selection
        self.family, self.converged = estimates.family, estimates.converged
        names, scale = estimates.names, estimates.statistics["scale"]
        super().__init__(
            model,
            pd.Series(estimates.params, index=names, copy=True),
            pd.DataFrame(estimates.cov / scale, index=names, columns=names),
            scale,
            cov_type="nonrobust",
        )

    @property
    def selected(self) -> list[str]:
        """The names of the selected SNPs."""
        return self._estimates.selected

    @property
    def effects(self) -> pd.DataFrame:
        """The summary's table of SNPs, as numbers.

        Beside each SNP's position, alleles, ``frequency``, ``mean`` and number of ``missing``
        calls: its average ``effect``, with ``se`` and ``p_effect``, and for each modifier the Wald
        p-value ``p_varying[name]`` of an effect that does not change with it.
        """
        return effects_table(self._estimates)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``, over both steps of the estimate."""
        return pd.Series(np.sqrt(np.diag(self._estimates.cov)), index=self.params.index)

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

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals of the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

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

    def curve(self, snp: str | None, env: str, x: Any = None, total: bool = False) -> pd.DataFrame:
        """How a SNP's effect changes with one environment, on the scale of the link.

        Parameters
        ----------
        snp : str or None
            A selected SNP; None for the environment's main effect, that of a person whose
            selected SNPs are all 0.
        env : str
            The environment's name.
        x : array_like, optional
            Its values; by default 101 points over the fitted range. Beyond that range the curve
            is held flat, with a warning.
        total : bool
            By default the curve averages zero over the sample. With ``total``, it is the whole
            effect of one allele, the other modifiers averaged over the sample.

        Returns
        -------
        DataFrame
            The columns ``x``, ``estimate`` and the pointwise ``se``.
        """
        estimates = self._estimates
        points, contrasts = estimates.curve(snp, env, x, total)
        values, se = contrasts @ estimates.params, estimates.standard_errors(contrasts)
        return pd.DataFrame({"x": points, "estimate": values, "se": se})

    def predict(
        self,
        data: Any = None,
        snps: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """The mean outcome of the fitted people, or of others.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Environments and covariates; by default the fitted people's. Beyond the fitted range
            of an environment its curves are held flat, with one warning.
        snps : DataFrame, Genotypes, path or array, optional
            Their genotypes. SNPs are matched by name and allele, people as in the fit. Not needed
            if ``data`` has the SNPs as columns, or holds people of the model.
        offset, exposure : str or array_like, optional
            Needed if the model has one, unless ``data`` has the column that it came from.
        which : {"mean", "linear"}
            The mean, or the linear predictor.

        Returns
        -------
        Series
            Indexed like ``data``; NaN where a row has a missing value.
        """
        check_choice("which", which, ["mean", "linear"])
        per_row = {"offset": offset, "exposure": exposure}
        rows = new_rows(self._estimates, self._fitted, data, snps, per_row)
        eta = rows.spread(rows.design @ self._estimates.params + rows.offset)
        return pd.Series(eta if which == "linear" else checked_means(self.family, eta), rows.index)

    def get_prediction(
        self,
        data: Any = None,
        snps: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Prediction:
        """Predictions with standard errors and confidence intervals.

        Parameters
        ----------
        data, snps, offset, exposure, which
            As in :meth:`predict`.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        check_choice("which", which, ["mean", "linear"])
        per_row = {"offset": offset, "exposure": exposure}
        rows = new_rows(self._estimates, self._fitted, data, snps, per_row)
        eta = rows.spread(rows.design @ self._estimates.params + rows.offset)
        se = rows.spread(self._estimates.standard_errors(rows.design))
        return Prediction(self.family, eta, se, rows.index, which == "linear")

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
        """Forget everything that has a row per person, the genotypes included.

        The summary, curves and predictions for new data still work. The model that was fitted,
        and its other results, keep their data.
        """
        self._fitted, self.selection = None, copy.copy(self.selection)
        self.selection._prepared = None
        self.model = self.model._for_results(self._estimates, None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results as a pickle that later releases can open.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is replaced only once the new one is whole.
        remove_data : bool
            Leave every person's data out of the file. These results keep theirs.
        """
        saved = self
        if remove_data:
            saved = GACMResults(self.model, self._estimates, self.selection, self._fitted)
            saved.remove_data()
        content = pickle.dumps(saved, protocol=5)
        if hasattr(fname, "write"):
            fname.write(content)
            return
        partial = Path(f"{os.fspath(fname)}.{os.getpid()}.part")
        try:
            partial.write_bytes(content)
            partial.replace(fname)
        finally:
            partial.unlink(missing_ok=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.pack((type(self.model), self._estimates, self.selection, self._fitted))

    def __repr__(self) -> str:
        return f"<GACMResults: {len(self.selected)} of {self._estimates.n_snps:,} SNPs selected>"
