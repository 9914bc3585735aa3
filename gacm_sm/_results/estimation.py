"""From the selected SNPs to their estimates, with a warning wherever these are in doubt."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gacm_sm._fitting.first_step import first_step
from gacm_sm._fitting.glm import fit_intercept
from gacm_sm._fitting.problem import PRIOR_SCALE
from gacm_sm._fitting.response import predictor_limits
from gacm_sm._fitting.two_step import oracle_step, second_step
from gacm_sm._fitting.workspace import Solution
from gacm_sm._inference.covariance import model_root
from gacm_sm._inference.wald import varying_pvalues
from gacm_sm._messages import listing, warn
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.prepared import Prepared
from gacm_sm._typing import Bools, Floats, Ints

_OVERDISPERSED = 1.25


@dataclass(frozen=True)
class Fitted:
    """The per-person side of a fit. ``snps`` are the selected ones' values, a row each."""

    prepared: Prepared
    snps: Floats
    eta: Floats
    prior_scale: float | str | None
    knots: str

    def as_glm(self, scale: float) -> GLMResults:
        """A GLM that has this fit as its offset, so that statsmodels defines the residuals."""
        sample, family = self.prepared.sample, self.prepared.family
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
                var_weights=sample.var_weights,
                freq_weights=sample.frequency,
            )
        glm.scaletype = None
        return GLMResults(glm, np.zeros(1), np.zeros((1, 1)), scale)


def estimate(
    prepared: Prepared,
    selected: Ints,
    prior_scale: float | str | None,
    knots: str,
    truth: Any,
    notes: list[str],
) -> tuple[Estimates, Fitted]:
    """Run both steps on the ``selected`` SNPs; the second against ``truth``, if there is one."""
    workspace, layout = prepared.workspace, prepared.layout
    response, snps = workspace.response, prepared.snps.raw(selected)
    variants = prepared.variants(selected)
    adapt = isinstance(prior_scale, str)
    scale = PRIOR_SCALE if isinstance(prior_scale, str) else prior_scale
    start = first_step(workspace.plan(snps, scale, knots), response, adapt)
    plan, first, dispersion, undetermined = (
        start.plan,
        start.fit,
        start.dispersion,
        start.undetermined,
    )
    if truth is None:
        steps = second_step(plan, response, first, dispersion)
    else:
        offsets = truth._offsets(
            list(variants.index),
            [env.name for env in layout.environments],
            prepared.sample.labels,
            workspace.share,
        )
        steps = oracle_step(plan, response, first, dispersion, offsets)
        notes = [*notes, "Oracle estimate: each part is fitted against the truth of the rest."]
    solution = workspace.solution(snps, plan, steps)
    fitted = Fitted(prepared, snps, steps.eta, prior_scale, knots)

    to_user = workspace.to_user_scale(snps, solution.bases)
    root = model_root(solution, oracle=truth is not None) @ to_user.T
    statistics = _statistics(solution, fitted)
    troubles = [
        *_separation(prepared, solution, undetermined, list(variants.index)),
        *_other_troubles(prepared, solution, statistics),
    ]
    for message, category in troubles:
        warn(message, category)
    columns = workspace.columns
    estimates = Estimates(
        layout=layout,
        family=prepared.family,
        sources=prepared.sources,
        bases=solution.bases,
        variants=variants,
        n_snps=len(prepared.names),
        params=to_user @ solution.coef,
        cov=root.T @ root,
        averages=workspace.share @ np.hstack([columns.covariates, *columns.linear]),
        p_varying=varying_pvalues(solution, response, (len(snps), len(layout.modifiers))),
        statistics=statistics,
        event=prepared.sample.outcome.event,
        converged=steps.converged and (plan.prior or not undetermined.any()),
        notes=[*prepared.notes, *notes, *(message for message, _ in troubles)],
    )
    return estimates, fitted


def _statistics(solution: Solution, fitted: Fitted) -> dict[str, float]:
    response, steps = fitted.prepared.workspace.response, solution.steps
    edf = steps.first.edf.sum()
    for k, refit in enumerate(steps.refits):
        if refit is not None:
            edf += refit.edf - steps.first.edf[solution.plan.first.modifier == k].sum()
    with np.errstate(all="ignore"):
        llf = fitted.as_glm(steps.dispersion).llf
    statistics = {
        "nobs": len(response.y),
        "df_model": edf - 1,
        "df_resid": response.n - edf,
        "scale": steps.dispersion,
        "llf": llf,
        "deviance": response.deviance(steps.eta),
        "null_deviance": fit_intercept(response).deviance,
        "pearson_chi2": response.pearson(steps.eta),
    }
    return {name: float(value) for name, value in statistics.items()}


def _separation(
    prepared: Prepared, solution: Solution, undetermined: Bools, selected: list[str]
) -> list[tuple[str, type[Warning]]]:
    if not undetermined.any():
        return []
    design, layout = solution.plan.first, prepared.layout
    snps = np.unique(design.snp[undetermined & (design.snp >= 0)])
    if len(snps):
        what, cause = f"SNP {listing([selected[j] for j in snps], 10)}", "carriers"
    else:
        covariates = np.flatnonzero(undetermined[1 : 1 + len(layout.kept)])
        modifiers = np.unique(design.modifier[undetermined & (design.modifier >= 0)])
        names = [layout.modifiers[k] for k in modifiers]
        what, cause = listing(names + ["the covariates"] * bool(len(covariates))), "people"
    outcome = (
        "The estimate is finite, but there it rests on the prior."
        if solution.plan.prior
        else "No finite estimate exists without a prior: leave prior_scale at its default."
    )
    message = (
        f"Separation: the data do not determine part of the effect of {what}. In some range the "
        f"{cause} all have one outcome, or there are too few of them. {outcome}"
    )
    return [(message, PerfectSeparationWarning)]


def _other_troubles(
    prepared: Prepared, solution: Solution, statistics: dict[str, float]
) -> list[tuple[str, type[Warning]]]:
    troubles: list[tuple[str, type[Warning]]] = []
    if not solution.steps.converged:
        message = (
            "The final fit did not converge, so its estimates are unreliable. Some means may lie "
            "at the edge of the link's range: try the family's log or logit link."
        )
        troubles.append((message, ConvergenceWarning))
    response, pearson = prepared.workspace.response, statistics["pearson_chi2"]
    df = max(statistics["df_resid"], 1.0)
    binary = isinstance(prepared.family, families.Binomial) and np.isin(response.y, (0, 1)).all()
    excess = pearson > _OVERDISPERSED * df and stats.chi2.sf(pearson, df) < 1e-4
    if excess and not (response.has_dispersion or binary):
        message = (
            f"Overdispersion: the outcome varies {pearson / df:.1f} times as much as the family "
            "allows, so SNPs may be selected falsely and errors are too small. For counts use "
            "NegativeBinomial(alpha=...), or Tweedie(var_power=1), which estimates the dispersion."
        )
        troubles.append((message, UserWarning))
    return troubles
