"""The results of ``GACM.fit``."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.bands import (
    BandOptions,
    Points,
    Resamples,
    Snps,
    confidence_bands,
    draw_resamples,
    requested_curves,
    shape_table,
)
from gacm_sm._analysis.differences import difference, slope
from gacm_sm._analysis.rank_normal import rank_normal
from gacm_sm._analysis.validation import cv_error
from gacm_sm._display.plots.canvas import Figure, Panels
from gacm_sm._display.plots.selection import plot_selection
from gacm_sm._display.rendering import GACMSummary
from gacm_sm._display.summary import effects_table, summarize
from gacm_sm._messages import OptionError, UnavailableError, check_choice
from gacm_sm._records.fit import TwoStepRecord
from gacm_sm._results import saving
from gacm_sm._results.base import Results
from gacm_sm._results.selection import Selection
from gacm_sm._runtime.cluster import Client, on_cluster
from gacm_sm._typing import ArrayLike, Floats, OneOrMore


class GACMResults(Results, record=TwoStepRecord):
    """The results of :meth:`GACM.fit`. All inference is conditional on the selected SNPs.

    Attributes
    ----------
    selection : Selection
        The path, the dropped SNPs, proxies in LD and selection frequencies.
    params : Series
        Coefficients on the user's scale: ``rs1`` is a SNP's average effect where the linear
        modifiers are 0, ``rs1:s(sleep)[2]`` one of its spline coefficients, ``s(sleep)[2]`` one of
        the main effect's. In a fit of over 20 SNPs, those that show no sign of varying have their
        average effect alone.
    scale : float
        The dispersion: 1 for the binomial, Poisson and negative binomial, else Pearson's estimate.
    converged : bool
        Whether the final fit converged to a finite estimate.
    model : GACM
        A copy of the model whose ``exog`` has the columns of ``params``.
    """

    _record: TwoStepRecord

    def __init__(self, model_class: type, record: TwoStepRecord) -> None:
        super().__init__(model_class, record)
        self.selection = Selection(record)
        if record.estimates.statistics["clusters"]:
            self.cov_type = "cluster"
        self._resamples: dict[tuple[int, int | None, bool], Resamples] = {}

    @property
    def effects(self) -> pd.DataFrame:
        """The summary's table of SNPs, as numbers.

        Beside each SNP's position, alleles, ``frequency``, ``mean`` and number of ``missing``
        calls: its average ``effect``, with ``se`` and ``p_main``; ``p_joint`` and
        ``p_interaction`` as in :meth:`test_shapes`; ``p_varying[name]`` for each modifier; and
        ``q_interaction``, the false discovery rate at which it is in :attr:`varying`.
        """
        return effects_table(self._estimates)

    @property
    def varying(self) -> list[str]:
        """The selected SNPs whose effect is found to vary, at a false discovery rate of 5%.

        The rate allows for the selection: a SNP that was selected for its constant effect needs
        less evidence of an interaction than one that was selected for nothing else.
        """
        return list(self.effects.index[self.effects["q_interaction"] <= tuning.VARYING_RATE])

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

    @property
    def bic(self) -> float:
        """Schwarz's criterion, likewise: statsmodels' ``bic_llf``."""
        parameters = self.df_model + 1
        return -2 * self.llf + parameters * np.log(self.df_resid + parameters)

    def sigma_n(
        self, snp: str | None, env: str, x: ArrayLike | None = None, cov_type: str = "sandwich"
    ) -> Floats:
        """The pointwise standard deviation of a centred curve.

        Parameters
        ----------
        snp, env, x
            As in :meth:`curve`.
        cov_type : {"sandwich", "model", "cluster"}
            "sandwich" uses the observed residuals, so it survives a wrong variance function.
            "cluster" sums them within ``groups`` first. "model" trusts the modelled variance. All
            allow for the learned smoothness. For the two-step estimate, the first two stack both
            steps, and "model" is the paper's formula, which takes the first step as known.

        Returns
        -------
        ndarray
        """
        check_choice("cov_type", cov_type, ["sandwich", "model", "cluster"])
        estimates = self._estimates
        if cov_type not in estimates.covs:
            raise UnavailableError("cov_type='cluster' needs groups. Give the model groups=.")
        k, _, inner = estimates.points(env, x)
        return estimates.values(snp, k, inner, False, cov_type)[1]

    def scb(
        self,
        snp: Snps,
        env: OneOrMore,
        *,
        x: Points = None,
        alpha: float = 0.05,
        method: str = "smoothed",
        n_boot: int = 500,
        total: bool = False,
        joint: bool = False,
        seed: int | None = None,
        reselect: bool = False,
        threshold: str = "simulated",
        sd: str = "corrected",
        n_jobs: int | None = None,
        progress: bool = True,
        client: Client | None = None,
    ) -> pd.DataFrame:
        """Simultaneous confidence bands: each holds its whole curve with probability 1 - alpha.

        Parameters
        ----------
        snp : str, None or list
            Selected SNPs; None for the environment's main effect.
        env : str or list of str
            Environments. Each SNP gets a band in each.
        x : array_like or dict, optional
            The points, or the points of each environment; by default 101 over its range.
        alpha : float
            One minus the confidence level.
        method : {"smoothed", "bootstrap", "asymptotic"}
            The smoothed bootstrap centres on the mean of the resamples, the plain one on
            :meth:`curve`. With ``knots="auto"`` the two are the same, since that estimate is an
            average over smoothnesses already. "asymptotic" uses the ``se`` of :meth:`curve`, and
            needs no data.
        n_boot : int
            The number of resamples. They are drawn once for a seed, and serve every curve.
        total : bool
            As in :meth:`curve`.
        joint : bool
            Make the bands hold for all the curves at once.
        seed : int, optional
            The same seed gives the same bands whatever ``n_jobs`` is.
        reselect : bool
            Repeat the selection in each resample; a SNP not selected there has the effect zero.
            This allows for the selection, and costs a whole fit for each resample.
        threshold : {"simulated", "paper"}
            The multiple of ``se``: the quantile of the largest standardized error, smoothing bias
            included, or the paper's Q.
        sd : {"corrected", "paper"}
            "paper" gives each method's SD as printed: without the error from the prior or the
            first step, and for the smoothed bootstrap with its Monte Carlo noise left in.
        n_jobs : int, optional
            By default all cores, as threads; with ``reselect``, one process.
        progress : bool
            Show a progress bar on a terminal.
        client : dask.distributed.Client, optional
            Runs the resamples on its cluster, in place of ``n_jobs``.

        Returns
        -------
        DataFrame
            The columns ``snp``, ``env``, ``x``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        options, key = BandOptions(alpha, method, joint, threshold, sd), (n_boot, seed, reselect)
        curves = requested_curves(self._estimates, snp, env, x, total)
        if method == "asymptotic":
            if reselect:
                raise OptionError("reselect=True needs resamples. Use method='smoothed'.")
            return confidence_bands(self._estimates, curves, options, None)
        if key not in self._resamples:
            with on_cluster(client):
                self._resamples[key] = draw_resamples(self._record, *key, n_jobs, progress)
        return confidence_bands(self._estimates, curves, options, self._resamples[key])

    def difference(
        self,
        snp: str,
        env: str,
        start: ArrayLike,
        end: ArrayLike,
        *,
        which: str = "linear",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """By how much a SNP's effect at one value of an environment differs from that at another.

        Parameters
        ----------
        snp, env
            As in :meth:`curve`.
        start, end : float or array_like
            The two values, or a list of pairs; a single value goes with each of the others.
        which : {"linear", "mean"}
            The scale of the link, or the outcome's own. There the effect is the mean outcome if
            everyone had one allele, less that if nobody had, with the environment set to the value
            and all else as observed: for a binary outcome, a risk difference.
        alpha : float
            One minus the level of each interval.

        Returns
        -------
        DataFrame
            The columns ``start`` and ``end``; the effects ``at_start`` and ``at_end``; and the
            second less the first as ``estimate``, with ``se``, ``lower`` and ``upper``.
        """
        return difference(self._record, snp, env, start, end, which, alpha)

    def slope(
        self,
        snp: str,
        env: str,
        x: ArrayLike | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How fast a SNP's effect changes, for one unit of an environment, with a band.

        The band is simultaneous over the points, so the effect rises wherever it lies above zero.
        It is for the curve's trend, and leaves out wiggles too brief for the data to show.

        Parameters
        ----------
        snp, env, x
            As in :meth:`curve`.
        which, alpha
            As in :meth:`difference`.

        Returns
        -------
        DataFrame
            The columns ``x``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return slope(self._record, snp, env, x, which, alpha)

    def test_shapes(self, alpha: float = 0.05, **band: Any) -> pd.DataFrame:
        """Test whether each SNP's effect varies with each modifier, and whether nonlinearly.

        The Wald tests are conditional on the selection, and not corrected for their number.

        Parameters
        ----------
        alpha : float
            One minus the level of the bands behind ``shape``.
        **band
            Other options of :meth:`scb`; the ``method`` is "asymptotic" unless given.

        Returns
        -------
        DataFrame
            Indexed by ``snp`` and ``env``.

            ``p_varying``, ``p_nonlinear``
                Against an effect that is constant, or linear, in this modifier. ``p_nonlinear`` is
                NaN where the model allows only a line.
            ``shape``
                The simplest of "constant", "linear" and "quadratic" that fits in the band and is
                not rejected at p < 0.001, or "other". Like ``p_nonlinear``, it refers to the
                environment as the formula has it: for ``np.log(dbp)``, linear means linear in the
                logarithm.
            ``p_joint``, ``p_interaction``
                The SNP's tests over all modifiers: against no effect, and against a constant one.
        """
        names, bands = [env.name for env in self._estimates.layout.environments], None
        if names and self.selected:
            band.setdefault("method", "asymptotic")
            bands = self.scb(self.selected, names, alpha=alpha, total=False, **band)
        return shape_table(self._estimates, bands)

    def cv_error(
        self,
        folds: int | str = 10,
        *,
        reselect: bool = True,
        loss: str = "squared",
        seed: int | None = 0,
        n_jobs: int = 1,
        progress: bool = True,
        client: Client | None = None,
    ) -> float:
        """The cross-validated prediction error.

        Parameters
        ----------
        folds : int or "loo"
            The number of folds, or "loo" to leave out one row or group at a time.
        reselect : bool
            Repeat the selection inside each fold, unless ``selected=`` skipped it. With False the
            SNPs stay as they are, as in the paper, and the error is too low if these data chose
            them. A polygenic background is fitted again in each fold, unless this is False and
            there are over 20 folds.
        loss : {"squared", "deviance"}
            The mean squared error of the outcome, or its mean deviance.
        seed : int, optional
            Draws the folds.
        n_jobs : int
            Worker processes; -1 for all cores.
        progress : bool
            Show a progress bar on a terminal.
        client : dask.distributed.Client, optional
            Runs the folds that select anew on its cluster, in place of ``n_jobs``.

        Returns
        -------
        float
        """
        with on_cluster(client):
            return cv_error(self._record, folds, reselect, loss, seed, n_jobs, progress)

    def rank_normal(self) -> "GACMResults":
        """Fit the same SNPs to the normal scores of the outcome's ranks, as a Gaussian model.

        An interaction that vanishes here may be an artefact of the outcome's scale.

        Returns
        -------
        GACMResults
        """
        return GACMResults(type(self.model), rank_normal(self._record))

    def plot_selection(self, *, ax: Panels = None) -> Figure:
        """Each SNP's size along the group lasso's path, and the criterion of every set considered.

        Beside a polygenic background, where no lasso is run, the first panel has the selected SNPs'
        average effects.

        Parameters
        ----------
        ax : two Axes, optional

        Returns
        -------
        Figure
        """
        return plot_selection(self._record, ax)

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear combinations of the parameters one by one, as in statsmodels."""
        return self._on_arrays.t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear combinations of the parameters jointly, as in statsmodels."""
        return self._on_arrays.wald_test(r_matrix, *args, **kwargs)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: write the contrasts for :meth:`t_test`."""
        raise NotImplementedError("Write each pair for t_test, as in 'C(g)[T.b] = C(g)[T.c]'.")

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered: :meth:`test_shapes` tests each SNP's terms."""
        raise NotImplementedError("Use test_shapes() for the SNPs, and wald_test for a covariate.")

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
            One minus the level of the intervals, and the false discovery rate of "varies with".

        Returns
        -------
        Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return GACMSummary(*summarize(self._record, alpha))

    def remove_data(self) -> None:
        super().remove_data()
        self.selection = Selection(self._record)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.pack(type(self.model), self._record)

    def __repr__(self) -> str:
        return f"<GACMResults: {len(self.selected)} of {self._estimates.n_snps:,} SNPs selected>"
