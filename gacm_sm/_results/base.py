"""What every kind of results offers."""

import os
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from gacm_sm._messages import check_choice
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.diagnostics import Diagnostics, diagnose
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.exporting import portable_json
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.new_data import new_rows
from gacm_sm._results.plotting import Plots
from gacm_sm._results.prediction import Prediction, checked_means, normal_quantile
from gacm_sm._tables.writing import write_whole


def predict_rows(
    estimates: Estimates,
    fitted: Fitted | None,
    data: Any,
    snps: Any,
    per_row: dict[str, Any],
    which: str,
) -> Prediction:
    """What ``get_prediction`` gives, for results and for a portable model alike."""
    check_choice("which", which, ["mean", "linear"])
    rows = new_rows(estimates, fitted, data, snps, per_row)
    eta = rows.spread(rows.design @ estimates.params + rows.offset)
    se = rows.spread(estimates.standard_errors(rows.design))
    return Prediction(estimates.family, eta, se, rows.index, which == "linear")


def _per_person(name: str, doc: str) -> property:
    """A Series from statsmodels' own GLM results; None after ``remove_data``, as there."""

    def get(self: "Results") -> pd.Series | None:
        if self._fitted is None:
            return None
        values = getattr(self._fitted.as_glm(self.family, self.scale), name)
        return pd.Series(values, index=self._fitted.prepared.sample.labels)

    return property(get, doc=doc)


def _statistic(name: str, doc: str) -> property:
    return property(lambda self: self._estimates.statistics[name], doc=doc)


class Results(Plots, LikelihoodModelResults):
    """Parameters, curves, predictions and saving, whichever way the model was fitted."""

    model: Any
    _posterior: Posterior | None = None
    # The command line puts its flags in the place of Python's options.
    _reword: Callable[[str], str] = staticmethod(lambda note: note)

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

    def __init__(self, model: Any, estimates: Estimates, fitted: Fitted | None) -> None:
        self._estimates, self._fitted = estimates, fitted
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
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return pd.Series(np.sqrt(np.diag(self._estimates.cov)), index=self.params.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None, **options: Any) -> Any:
        """The covariance of ``params``, as in statsmodels.

        Parameters
        ----------
        r_matrix : array_like, optional
            Contrasts, for their covariance instead.
        column : int, str or list, optional
            Only these parameters, by name or position.
        **options
            statsmodels' ``scale``, ``cov_p`` and ``other``.

        Returns
        -------
        DataFrame, or for contrasts an ndarray
        """
        if column is None or r_matrix is not None:
            return super().cov_params(r_matrix, column, **options)
        cov = super().cov_params(**options)
        by_name = np.asarray(column).dtype.kind in "OU"
        return (cov.loc if by_name else cov.iloc)[column, column]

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
        per_row = {"offset": offset, "exposure": exposure}
        return predict_rows(self._estimates, self._fitted, data, snps, per_row, which)

    def diagnostics(self) -> Diagnostics:
        """Check for the usual causes of a false interaction. The summary has the findings too.

        After a Bayesian fit, the checks use the two-step estimate of the selected SNPs.

        Returns
        -------
        Diagnostics
            With ``carriers``, ``influential``, ``association``, ``events_per_parameter``,
            ``inflation`` and ``warnings``.
        """
        fitted, columns = self._people("diagnostics"), self._estimates.variants["column"]
        edf = None if self._posterior is None else self.df_model + 1
        return diagnose(fitted.prepared, columns.to_numpy(dtype=np.intp), fitted.solution, edf)

    def remove_data(self) -> None:
        """Forget everything that has a row per person, the genotypes included.

        The summary, curves and predictions for new data still work. The model that was fitted,
        and its other results, keep their data.
        """
        self._fitted = None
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
            saved = object.__new__(type(self))
            saved.__dict__ = dict(vars(self))
            saved.remove_data()
        content = pickle.dumps(saved, protocol=5)
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            write_whole(fname, content)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what :meth:`save` wrote. It is a pickle, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        GACMResults or BayesResults
        """
        try:
            return super().load(fname)
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(
                f"{getattr(fname, 'name', fname)} is not a whole file from save(). For a portable "
                "model from export() or gacm fit, use gacm_sm.load_model()."
            ) from error

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a portable model: JSON that :func:`load_model` and ``gacm predict`` read.

        It names nobody, has no row of the data, and opens in every later release.

        Parameters
        ----------
        path : str or path
            Where to write. An existing file is replaced only once the new one is whole.

        Raises
        ------
        ValueError
            If the formula calls a function that the format lacks, or a term singles out a person.
        """
        write_whole(path, portable_json(self._estimates, self._fitted, self._posterior))

    def report(self, path: str | os.PathLike[str], *, alpha: float = 0.05, **band: Any) -> None:
        """Write one self-contained HTML file: findings, plots, checks and a methods paragraph.

        Parameters
        ----------
        path : str or path
            Where to write. An existing file is replaced only once the new one is whole.
        alpha : float
            One minus the level of the intervals and bands.
        **band
            Other options of :meth:`scb`, such as ``seed`` and ``n_boot``.
        """
        from gacm_sm._results.report.page import report_html

        write_whole(path, report_html(self, alpha, band))
