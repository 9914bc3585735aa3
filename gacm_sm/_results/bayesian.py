"""The results of the Bayesian fit."""

from dataclasses import replace
from typing import Any, NoReturn, Self

import pandas as pd
from statsmodels.iolib.summary import Summary

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.arviz import PRIOR_DRAWS, to_arviz
from gacm_sm._analysis.bands import Points, Snps, credible_bands
from gacm_sm._analysis.bayes_differences import difference, slope
from gacm_sm._analysis.predictive import posterior_predictive, prior_predictive
from gacm_sm._display.bayes_summary import posterior_effects, summarize_posterior
from gacm_sm._display.plots.canvas import Figure, Panels
from gacm_sm._display.plots.genome import plot_pip
from gacm_sm._display.rendering import GACMSummary
from gacm_sm._messages import OptionError, doubt
from gacm_sm._records.fit import BayesRecord
from gacm_sm._records.posterior import Posterior, equal_tails
from gacm_sm._results import saving
from gacm_sm._results.base import Results
from gacm_sm._typing import ArrayLike, OneOrMore


def _no_tests(self: object) -> NoReturn:
    raise AttributeError(
        "A Bayesian fit has no tests: its posterior has a spike at zero, so a normal approximation "
        "would mislead. See pip, structure and conf_int(), or use fit()."
    )


class BayesResults(Results, record=BayesRecord):
    """The results of :meth:`GACM.fit_bayes`.

    ``selected`` is the median-probability model: the SNPs more probably in than out, duplicate
    variants counting as one. Parameters and predictions are averaged over all models. A SNP's
    curves and bands are averaged over the models that hold it.

    Attributes
    ----------
    params, bse : Series
        The posterior mean and SD of the covariates', main effects' and selected SNPs' coefficients,
        on the user's scale. A SNP's count as zero in the draws that lack it, and other SNPs are at
        their means.
    convergence : DataFrame
        For each parameter and each notable probability that changes from draw to draw: ``r_hat``,
        the bulk ``ess``, the Monte Carlo error ``mcse`` of its mean, and whether it is ``poor``.
    converged : bool
        Whether none is poor.
    scale : float
        The posterior mean of the dispersion.
    """

    _record: BayesRecord
    _posterior: Posterior
    # statsmodels' base class would compute these from params and bse.
    tvalues = pvalues = t_test = wald_test = f_test = property(_no_tests)

    def __init__(self, model_class: type, record: BayesRecord) -> None:
        super().__init__(model_class, record)
        self.convergence = record.convergence

    @classmethod
    def _sparing(cls, model_class: type, record: BayesRecord) -> Self:
        """Without the people's data, if there is no room for their design beside the draws."""
        try:
            return cls(model_class, record)
        except MemoryError:
            message = "Memory ran out, so the results hold no data, as after remove_data()."
            record.estimates.notes.append(doubt("step failed", message))
            return cls(model_class, replace(record, fitted=None))

    @property
    def pip(self) -> pd.Series:
        """Every SNP's posterior inclusion probability.

        A small one is an average of the SNP's probability given the rest of the model, so it is
        zero only for a SNP that could not enter.
        """
        posterior = self._posterior
        return pd.Series(posterior.pip, posterior.places.index, name="pip", copy=True)

    @property
    def fdr(self) -> pd.Series:
        """For every SNP, the Bayesian false discovery rate of all that are at least as probable."""
        posterior = self._posterior
        return pd.Series(posterior.fdr, posterior.places.index, name="fdr", copy=True)

    @property
    def structure(self) -> pd.DataFrame:
        """For every SNP and modifier, ``prob_varying`` and ``prob_nonlinear``.

        Neither exceeds the SNP's ``pip``; divide by that to condition on its being in the model.
        """
        return self._posterior.structure(self._estimates.layout.modifiers)

    @property
    def effects(self) -> pd.DataFrame:
        """The summary's table of SNPs, as numbers.

        Beside each one's position, alleles, number of duplicates (``twins``), ``pip`` and ``fdr``,
        and given that it is in the model: its average ``effect`` with ``se`` and the 95% limits
        ``lower`` and ``upper``, and for each modifier ``prob_varying[name]`` and
        ``prob_nonlinear[name]``. ``q_interaction`` is the least false discovery rate at which the
        SNP, or its credible set, is found to vary.
        """
        return posterior_effects(self._record)

    @property
    def varying(self) -> list[str]:
        """The SNPs of ``effects`` whose effect varies, at a Bayesian false discovery rate of 5%.

        The lead of a credible set stands for the set. Varying with the covariates of an adjusted
        model does not count, and no SNP is listed that is more probably constant than not.
        """
        effects = self.effects
        return list(effects.index[effects["q_interaction"] <= tuning.VARYING_RATE])

    def credible_sets(
        self, level: float = tuning.SET_LEVEL, purity: float = tuning.SET_PURITY
    ) -> list[list[str]]:
        """Small sets of SNPs in LD, each of which very probably holds one with an effect.

        Parameters
        ----------
        level : float
            The least posterior probability that some SNP of a set is in the model.
        purity : float
            The least absolute correlation between two SNPs of a set.

        Returns
        -------
        list of lists of str
            The sets share no SNP, and each starts with its most probable. Duplicates count as
            one and stay together. A signal that cannot reach ``level`` at this ``purity`` has
            no set.
        """
        if not (0 < level < 1 and 0 <= purity < 1):
            raise OptionError(
                f"level and purity must lie between 0 and 1, not {level!r} and {purity!r}."
            )
        names = self._posterior.places.index
        return [list(names[own.members]) for own in self._posterior.credible_sets(level, purity)]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals of the parameters.

        Parameters
        ----------
        alpha : float
            The posterior probability outside an interval.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        limits = equal_tails(self._posterior.parameters(self._estimates), alpha)
        return pd.DataFrame(limits.T, index=self.params.index)

    def curve(
        self, snp: str | None, env: str, x: ArrayLike | None = None, total: bool = False
    ) -> pd.DataFrame:
        """The posterior of a SNP's curve, given that the SNP is in the model.

        Parameters
        ----------
        snp, env, x, total
            As in :meth:`GACMResults.curve`. The SNP need not be selected, if enough draws hold it.

        Returns
        -------
        DataFrame
            The columns ``x``, the posterior mean ``estimate``, and the posterior SD ``se``.
        """
        return self.scb([snp], [env], x=x, total=total)[["x", "estimate", "se"]]

    def scb(
        self,
        snp: Snps,
        env: OneOrMore,
        *,
        x: Points = None,
        alpha: float = 0.05,
        total: bool = False,
        joint: bool = False,
    ) -> pd.DataFrame:
        """Simultaneous credible bands, given that the SNP is in the model.

        A band is the posterior mean plus or minus the multiple of the posterior SD that takes in
        the whole curve in ``1 - alpha`` of the draws. Where the effect is constant in all draws,
        the band of the centred curve is the line at zero.

        Parameters
        ----------
        snp, env : str or list of str
            A band for each pair. The SNP None is the main effect.
        x : array_like or dict, optional
            The points, or those of each environment; by default 101 over the fitted range.
        alpha : float
            The posterior probability that a curve leaves its band somewhere.
        total : bool
            The whole effect of one allele, not the centred curve.
        joint : bool
            Take in all the curves at once, given that all their SNPs are in the model.

        Returns
        -------
        DataFrame
            The columns ``snp``, ``env``, ``x``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return credible_bands(self._posterior, self._estimates, snp, env, x, alpha, total, joint)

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

        It is given that the SNP is in the model. On the scale of the link, the difference is
        exactly zero in the draws where the effect does not vary, so an interval may end at zero.

        Parameters
        ----------
        snp, env, start, end, which
            As in :meth:`GACMResults.difference`. ``which="mean"`` uses up to 1,000 of the draws.
        alpha : float
            The posterior probability outside each equal-tailed interval.

        Returns
        -------
        DataFrame
            The columns ``start`` and ``end``; the posterior means ``at_start`` and ``at_end``; and
            the second less the first as ``estimate``, with its SD ``se``, ``lower`` and ``upper``.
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
        """How fast a SNP's effect changes, for one unit of an environment, with a credible band.

        The band is simultaneous over the points, and given that the SNP is in the model.

        Parameters
        ----------
        snp, env, x
            As in :meth:`curve`.
        which
            As in :meth:`difference`.
        alpha : float
            The posterior probability that the slope leaves its band somewhere.

        Returns
        -------
        DataFrame
            The columns ``x``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return slope(self._record, snp, env, x, which, alpha)

    def posterior_predictive(self, draws: int = 200, seed: int | None = None) -> pd.DataFrame:
        """New outcomes for the fitted people, from the posterior.

        Parameters
        ----------
        draws : int
            The number of outcomes for each person, from draws spread evenly over the chains.
        seed : int, optional

        Returns
        -------
        DataFrame
            A row per person and a column per draw. Binomial outcomes are proportions.
        """
        return posterior_predictive(self._record, draws, seed)

    def prior_predictive(self, draws: int = PRIOR_DRAWS, seed: int | None = None) -> pd.DataFrame:
        """New outcomes for the fitted people, with SNPs and their effects drawn from the prior.

        The covariates, main effects and dispersion, whose priors are vague, are held at their
        estimates in the model without SNPs.

        Parameters
        ----------
        draws : int
            The number of outcomes for each person.
        seed : int, optional

        Returns
        -------
        DataFrame
            A row per person and a column per draw. Binomial outcomes are proportions.
        """
        return prior_predictive(self._record, draws, seed)

    def to_arviz(
        self,
        snps: OneOrMore | None = None,
        *,
        points: int = 21,
        log_likelihood: bool = True,
        predictive: bool = True,
        seed: int | None = 0,
    ) -> Any:
        """The draws, for ArviZ.

        Parameters
        ----------
        snps : list of str, optional
            Whose effects to give; by default those of the summary's table.
        points : int
            The number of points on each curve.
        log_likelihood, predictive : bool
            Include the pointwise log-likelihood, and the posterior and prior predictive draws.
            These have a value per person and draw, and are left out after ``remove_data()``.
        seed : int, optional
            For the predictive draws.

        Returns
        -------
        InferenceData, or with ArviZ 1 a DataTree
            ``posterior`` has ``coef`` (term), ``scale``, ``main_effect`` (env, x), ``effect`` (snp)
            and ``curve`` (snp, env, x), zero in the draws that lack a SNP. ``x`` runs from 0 to 1
            over each environment's range, and ``x_value`` has it in their own units.
            ``sample_stats`` has ``n_snps``, ``included``, ``varying`` and ``nonlinear``.
        """
        return to_arviz(self._record, snps, points, log_likelihood, predictive, seed)

    def plot_pip(self, ax: Panels = None) -> Figure:
        """Plot the inclusion probabilities along the genome, each 95% credible set in a colour.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
        """
        return plot_pip(self._record, ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit and its convergence, the SNPs, the credible sets, and the covariates.

        Parameters
        ----------
        alpha : float
            The posterior probability outside the intervals, and the false discovery rate of
            "varies with".

        Returns
        -------
        Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return GACMSummary(*summarize_posterior(self._record, alpha))

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.pack(type(self.model), self._record)

    def __repr__(self) -> str:
        return f"<BayesResults: {len(self.selected)} of {self._estimates.n_snps:,} SNPs selected>"
