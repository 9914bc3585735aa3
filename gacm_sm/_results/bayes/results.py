"""The results of the Bayesian fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from gacm_sm._bayes.credible_sets import CredibleSet
from gacm_sm._bayes.pointwise import pointwise_log_likelihood
from gacm_sm._bayes.prior import draw_predictors
from gacm_sm._fitting.outcomes import NoDistribution, draw_outcomes
from gacm_sm._fitting.response import Response
from gacm_sm._messages import check_choice, check_count, warn
from gacm_sm._plots.bayes import plot_inclusion
from gacm_sm._plots.curves import draw_by_genotype
from gacm_sm._results import saving
from gacm_sm._results.base import Results
from gacm_sm._results.bayes import export
from gacm_sm._results.bayes.bands import credible_bands
from gacm_sm._results.bayes.fitting import target_again
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.bayes.prediction import PosteriorPrediction, fitted_people, people, tails
from gacm_sm._results.bayes.summary import effects_table, summarize
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.pictures import predicted_by_genotype
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import require_memory
from gacm_sm._typing import Floats

_LEVEL, _PURITY = 0.95, 0.5
_PRIOR_DRAWS = 200


def _no_tests(self: Any) -> Any:
    raise AttributeError(
        "A Bayesian fit has no tests: its posterior has a spike at zero, so a normal approximation "
        "would mislead. See pip, structure and conf_int(), or use fit()."
    )


class BayesResults(Results):
    """The results of :meth:`GACM.fit_bayes`.

    ``selected`` is the median-probability model: the SNPs more probably in than out, exact twins
    counting as one. Parameters and predictions are averaged over all models. A SNP's curves and
    bands are averaged over the models that hold it.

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

    _posterior: Posterior
    # statsmodels' base class would compute these from params and bse.
    tvalues = pvalues = t_test = wald_test = f_test = property(_no_tests)

    def __init__(
        self,
        model: Any,
        estimates: Estimates,
        posterior: Posterior,
        diagnostics: pd.DataFrame,
        fitted: Fitted | None,
    ) -> None:
        super().__init__(model, estimates, fitted)
        self._posterior, self.convergence = posterior, diagnostics

    @property
    def pip(self) -> pd.Series:
        """Every SNP's posterior inclusion probability: the share of draws that hold it."""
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

        Beside each one's position, alleles, number of exact ``twins``, ``pip`` and ``fdr``, and
        given that it is in the model: its average ``effect`` with ``se`` and the 95% limits
        ``lower`` and ``upper``, and for each modifier ``prob_varying[name]`` and
        ``prob_nonlinear[name]``.
        """
        return effects_table(self._posterior, self._estimates, self._leads, 1 - _LEVEL)

    def credible_sets(self, level: float = _LEVEL, purity: float = _PURITY) -> list[list[str]]:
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
            The sets share no SNP, and each starts with its most probable. Exact twins count as
            one and stay together. A signal that cannot reach ``level`` at this ``purity`` has
            no set.
        """
        if not (0 < level < 1 and 0 <= purity < 1):
            raise ValueError(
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
        limits = tails(self._posterior.parameters(self._estimates), alpha)
        return pd.DataFrame(limits.T, index=self.params.index)

    def curve(self, snp: str | None, env: str, x: Any = None, total: bool = False) -> pd.DataFrame:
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
        snp: Any,
        env: Any,
        *,
        x: Any = None,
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

    def predict(
        self,
        data: Any = None,
        snps: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """The posterior mean of the outcome's mean, averaged over all models.

        Parameters
        ----------
        data, snps, offset, exposure, which
            As in :meth:`GACMResults.predict`. Every SNP that some draw holds is used. One that is
            neither selected nor in ``snps`` is held at its mean, with a warning.

        Returns
        -------
        Series
            Indexed like ``data``; NaN where a row has a missing value.
        """
        found = self.get_prediction(data, snps, offset=offset, exposure=exposure, which=which)
        return pd.Series(found.predicted_mean, found.row_labels)

    def get_prediction(
        self,
        data: Any = None,
        snps: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> PosteriorPrediction:
        """Predictions with posterior SDs and credible intervals.

        Parameters
        ----------
        data, snps, offset, exposure, which
            As in :meth:`predict`.

        Returns
        -------
        PosteriorPrediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        check_choice("which", which, ["mean", "linear"])
        per_row = {"offset": offset, "exposure": exposure}
        found = people(self._posterior, self._estimates, self._fitted, data, snps, per_row)
        return PosteriorPrediction(found, which)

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
        check_count("draws", draws, 1)
        kept, prepared = self._posterior.draws, self._data()
        which = np.linspace(0, len(kept) - 1, draws).round().astype(np.intp)
        fitted = fitted_people(self._posterior, self._estimates, prepared)
        eta = fitted.reduce(lambda values: values[which], "linear") - prepared.sample.offset
        outcomes = _draw(self._response, eta, kept.dispersion[which], np.random.default_rng(seed))
        return pd.DataFrame(outcomes.T, index=prepared.sample.labels)

    def prior_predictive(self, draws: int = _PRIOR_DRAWS, seed: int | None = None) -> pd.DataFrame:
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
        check_count("draws", draws, 1)
        prepared, rng = self._data(), np.random.default_rng(seed)
        target = target_again(prepared, self._response, self._posterior)
        eta, dispersion = draw_predictors(target, draws, rng), target.problem.null[1]
        outcomes = _draw(self._response, eta, np.full(draws, dispersion), rng)
        return pd.DataFrame(outcomes.T, index=prepared.sample.labels)

    def to_arviz(
        self,
        snps: Any = None,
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
        export.require_arviz()
        check_count("points", points, 2)
        posterior, estimates = self._posterior, self._estimates
        names = self._leads if snps is None else [snps] if isinstance(snps, str) else list(snps)
        groups, coords = export.model_groups(posterior, estimates, names, points, self._has_scale)
        outcome, observed = estimates.layout.formula.outcome_name, {}
        if self._fitted is not None:
            labels, count = self._data().sample.labels, len(posterior.draws)
            observed[outcome] = export.as_counts(self._response.y)
            coords["obs"] = labels.to_flat_index().to_numpy()
            require_memory(
                6 * (log_likelihood or predictive) * count * len(labels),
                "A value for every person and draw",
                "Pass log_likelihood=False and predictive=False.",
            )
            makers: dict[str, Callable[[], Any]] = {}
            if log_likelihood:
                makers["log_likelihood"] = self._log_likelihood
            if predictive:
                makers["posterior_predictive"] = lambda: self.posterior_predictive(count, seed).T
                makers["prior_predictive"] = lambda: self.prior_predictive(seed=seed).T
            for group, make in makers.items():
                try:
                    groups[group] = {outcome: (("obs",), export.as_counts(np.asarray(make())))}
                except NoDistribution as reason:
                    warn(f"Left out {group}. {reason}")
        return export.assemble(groups, coords, posterior.draws.chains, observed)

    def plot_pip(self, ax: Any = None) -> Any:
        """Plot the inclusion probabilities along the genome, each 95% credible set in a colour.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
        """
        return plot_inclusion(self._posterior.places.assign(pip=self.pip), self.credible_sets(), ax)

    def plot_predicted(
        self, snp: str, env: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """As :meth:`GACMResults.plot_predicted`, given that the SNP is in the model.

        The intervals come from the posterior mean and SD on the scale of the link.
        """
        # The average over all models would halve the effect of a SNP that has a close rival.
        posterior = self._posterior
        alone = posterior.about(self._estimates, [snp])
        values = posterior.parameters(alone)[posterior.holding([snp])]
        given = replace(alone, params=values.mean(axis=0), cov=np.cov(values.T))
        tables = {e: predicted_by_genotype(given, snp, e, alpha) for e in self._environments(env)}
        return draw_by_genotype(tables, snp, self._outcome, False, ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit and its convergence, the SNPs, the credible sets, and the covariates.

        Parameters
        ----------
        alpha : float
            The posterior probability outside the intervals.

        Returns
        -------
        Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        posterior, estimates = self._posterior, self._estimates
        effects = effects_table(posterior, estimates, self._leads, alpha)
        summary = summarize(posterior, estimates, self.convergence, self._sets, effects, alpha)
        return summary.reworded(self._reword)

    @cached_property
    def _sets(self) -> list[CredibleSet]:
        return self._posterior.credible_sets(_LEVEL, _PURITY)

    @property
    def _leads(self) -> list[str]:
        """The selected SNPs, and the most probable one of each credible set."""
        names = self._posterior.places.index
        return list(dict.fromkeys([*self.selected, *(names[own.members[0]] for own in self._sets)]))

    @property
    def _response(self) -> Response:
        """With the variance that the fit learned."""
        response = self._data().workspace.response
        assert self._fitted is not None
        return replace(
            response,
            family=self.family,
            var_weights=response.var_weights / self._fitted.relative,
            dispersed=self._has_scale,
        )

    @property
    def _has_scale(self) -> bool:
        return bool(np.ptp(self._posterior.draws.dispersion))

    def _data(self) -> Prepared:
        return self._people("This method").prepared

    def _log_likelihood(self) -> Floats:
        eta = fitted_people(self._posterior, self._estimates, self._data()).predictor()
        return pointwise_log_likelihood(self._response, eta, self._posterior.draws.dispersion)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (self._estimates, self._posterior, self.convergence, self._fitted)
        return saving.pack(type(self.model), "bayes", *parts)

    def __repr__(self) -> str:
        return f"<BayesResults: {len(self.selected)} of {self._estimates.n_snps:,} SNPs selected>"


def _draw(response: Response, eta: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
    mean, weights = response.mean(eta), response.var_weights
    outcomes = draw_outcomes(response.family, mean, dispersion[:, None], weights, rng)
    if lost := np.isnan(outcomes).mean():
        warn(
            f"A share of {lost:.2g} of the drawn outcomes is NaN, because the effects drawn give a "
            "mean that the family cannot have. Narrow prior['effect_size'], or use another link."
        )
    return outcomes
