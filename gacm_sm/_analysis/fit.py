"""``GACM.fit``: selection, then estimation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.diagnostics import diagnostic_notes
from gacm_sm._analysis.notes import (
    crowding_notes,
    estimate_notes,
    few_carrier_notes,
    noise_notes,
    selection_notes,
    variance_snp_notes,
)
from gacm_sm._analysis.selection import record_selection
from gacm_sm._estimation.apart import leading_shapes, own_curves
from gacm_sm._estimation.estimator import Estimator
from gacm_sm._estimation.mixture import transposed
from gacm_sm._estimation.two_step import TwoStepFit
from gacm_sm._glm.resampling import clusters, complement, subsample
from gacm_sm._glm.response import Response
from gacm_sm._inference.components import variance_parts
from gacm_sm._inference.covariance import covariances, effective_groups, larger
from gacm_sm._inference.wald import q_values, shape_tests
from gacm_sm._messages import Note, OptionError, caveat, counted, doubt, listing, note, option
from gacm_sm._noise.components import Kinship
from gacm_sm._noise.squares import Squares
from gacm_sm._records.data import ModelData
from gacm_sm._records.estimates import CurvesApart, Estimates
from gacm_sm._records.fit import Fitted, SelectionRecord, TwoStepRecord
from gacm_sm._runtime import progress_bar
from gacm_sm._selection.selector import Selector
from gacm_sm._selection.stages import SelectionOptions, SelectionPath, Step
from gacm_sm._typing import Bools, Floats, Ints, OneOrMore

# Of the SNPs outside the fit, this many are tested closely for an effect on the variance.
_SPREADING = 10


class Oracle(Protocol):
    """The truth of a simulated study."""

    def _offsets(
        self, selected: list[str], environments: list[str], people: pd.Index, share: Floats
    ) -> list[Floats]: ...


def fit(
    data: ModelData,
    options: SelectionOptions,
    estimator: Estimator,
    selected: OneOrMore | None,
    force: OneOrMore | None,
    split: float | None,
    truth: Oracle | None,
    progress: bool,
) -> TwoStepRecord:
    """Select the SNPs, unless they are given, and estimate their curves."""
    if split is not None and (selected is not None or not 0 < split < 1):
        message = "split must lie between 0 and 1, and does not go with {selected}."
        raise OptionError(message, selected=option("selected"))
    if truth is not None and estimator.knots == "auto":
        # The paper defines the oracle by its two steps.
        estimator = replace(estimator, knots="bic")
    forced, notes = data.usable(force, "force")
    if selected is None:
        used, of_split = _split(data, options, split)
        selector = data.selector(forced, options, estimator.learns_variance)
        path = _select(
            selector,
            data.response if used is None else data.response.reweighted(complement(used)),
            progress,
        )
        chosen, more = path.snps, [*of_split, *selection_notes(data, path, options)]
    else:
        given = data.names[np.append(data.locate(selected, "selected"), forced)]
        (chosen, more), used, path = data.usable(given, "selected"), None, None
    if data.layout.adjusted or path:
        more += crowding_notes(data, "" if data.layout.adjusted else " during selection")
    constancy = path.chances_of_constancy() if path and used is None else np.zeros(len(chosen))
    selection = record_selection(
        data, chosen, forced, options if path else None, estimator, path, constancy
    )
    return TwoStepRecord(
        *estimate(data.beside(chosen), selection, notes + more, used, truth), selection
    )


def _split(
    data: ModelData, options: SelectionOptions, split: float | None
) -> tuple[Bools | Floats | None, list[Note]]:
    """The rows that are kept for the estimate, if the sample is split."""
    if split is None:
        by_folds = options.criterion == "cv"
        return None, data.check_divisible(option("criterion", "cv")) if by_folds else []
    notes, whole = data.check_divisible("split"), data.response
    selecting = subsample(whole, split, np.random.default_rng(options.seed))
    used = complement(selecting)
    if min(np.ptp(whole.y[part > 0]) if part.any() else 0 for part in (used, selecting)) == 0:
        message = "{split} leaves a part with one outcome. Do not split."
        raise OptionError(message, split=option("split", split))
    message = "Split sample: {rows} selected the SNPs, and the other {others:,} gave the estimates."
    first, rest = (round(whole.reweighted(part).n) for part in (selecting, used))
    noun = "row" if (whole.frequency <= 1).all() else "observation"
    notes.append(note("split", message, rows=counted(first, noun), others=rest))
    if clusters(whole) is not None and clusters(whole.reweighted(used)) is None:
        notes.append(
            doubt("few groups", "The split leaves too few groups for cluster-robust errors.")
        )
    return used, notes


def _select(selector: Selector, response: Response, progress: bool) -> SelectionPath:
    with progress_bar(progress, "Selecting SNPs", "steps") as bar:

        def tick(step: Step) -> None:
            bar.set_postfix_str(f"{step.stage}, {counted(len(step.snps), 'SNP')}", refresh=False)
            bar.update()

        return selector.select(response, tick)


def estimate(
    data: ModelData,
    selection: SelectionRecord,
    notes: list[Note],
    used: Bools | Floats | None = None,
    truth: Oracle | None = None,
) -> tuple[Estimates, Fitted]:
    """Run both steps on the selected SNPs; the second against ``truth``, if there is one."""
    coordinates, layout = data.coordinates, data.layout
    selected, estimator = selection.selected, selection.estimator
    snps = data.snps.raw(selected)
    response = data.response if used is None else data.response.reweighted(used)
    names, offsets = list(data.names[selected]), None
    if truth is not None:
        environments = [env.name for env in layout.environments]
        offsets = truth._offsets(names, environments, data.sample.labels, coordinates.share)
        message = "Oracle estimate: each part is fitted against the others' truth."
        notes = [*notes, caveat("oracle", message)]
    solution = estimator.solve(data.null, response, snps, offsets)
    repeatable = estimator if truth is None else None
    fitted = Fitted(data, snps, solution.eta, repeatable, used, solution.noise.variance.relative)
    if repeatable:
        vars(fitted)["solution"] = solution

    to_user = coordinates.to_user_scale(snps, solution.bases, solution.curved)
    covs = {
        name: to_user @ cov @ to_user.T
        for name, cov in covariances(solution, oracle=truth is not None).items()
    }
    statistics = _statistics(solution, fitted)
    undersmoothed, bases = None, coordinates.first_bases
    if truth is None and solution.smooth is None:
        undersmoothed = bases, coordinates.to_user_scale(snps, bases) @ solution.first.coef
    tests, about = shape_tests(coordinates, solution), data.description(selected)
    if (groups := clusters(response)) is not None:
        about["variants"] = about["variants"].assign(groups=effective_groups(solution, groups))
    form = "family" if groups is None else "cluster"
    q_interaction = q_values(tests.varies, selection.constancy)
    estimates = Estimates(
        **about,
        family=solution.noise.variance.response.family,
        bases=solution.bases,
        params=to_user @ solution.coef,
        cov=covs[form],
        statistics=statistics,
        converged=solution.converged and (solution.prior or not solution.undetermined.any()),
        notes=[
            *data.notes,
            *notes,
            *noise_notes(data, solution.noise, statistics["scale"], response),
            *variance_snp_notes(
                _spreading(data, selected, solution) if estimator.learns_variance else []
            ),
            *few_carrier_notes(about["variants"]),
            *_apart_notes(solution, names, q_interaction),
            *estimate_notes(data, solution, names, statistics),
            *diagnostic_notes(data, selected, solution),
        ],
        covs=covs,
        tests=tests,
        q_interaction=q_interaction,
        variance=variance_parts(data.null, solution, data.background_variance),
        undersmoothed=undersmoothed,
        curved=solution.curved,
        apart=_curves_apart(data, solution, about["variants"], form),
    )
    return estimates, fitted


def _curves_apart(
    data: ModelData, solution: TwoStepFit, variants: pd.DataFrame, form: str
) -> CurvesApart | None:
    if (blocks := solution.apart) is None:
        return None
    shapes, variants = leading_shapes(data.coordinates), variants.iloc[blocks.snps]
    coef, covs = own_curves(blocks, shapes, solution.dispersion, data.null.unit)
    if form == "cluster":
        for j in np.flatnonzero(variants["groups"] < tuning.ENOUGH_GROUPS):
            covs[form][j] = larger(covs[form][j], covs["family"][j])
    widths = [len(own.basis.scales) for own in shapes]
    kept = np.tile(np.eye(sum(widths), coef.shape[1]), (len(coef), 1, 1))
    to_user = np.hstack([blocks.shifts[:, None], kept]) / variants["sd"].to_numpy()[:, None, None]
    covs = {name: to_user @ cov @ transposed(to_user) for name, cov in covs.items()}
    covs |= {"default": covs[form], "model": covs["family"]}
    return CurvesApart(list(variants.index), widths, (to_user @ coef[:, :, None])[:, :, 0], covs)


def _apart_notes(solution: TwoStepFit, names: list[str], q_interaction: Floats) -> Iterator[Note]:
    if solution.apart is None:
        return
    message = (
        "Constant effects: {snps} enter the fit and its predictions with one coefficient each. "
        "Their tests and curves come from each one's own interactions, given the rest."
    )
    yield note("constant effects", message, snps=counted(len(solution.apart.snps), "SNP"))
    if left := [names[j] for j in solution.apart.snps if q_interaction[j] <= tuning.VARYING_RATE]:
        message = (
            "The effect of {snps} varies, but predictions take it as constant: a fit holds the "
            "curves of at most {most} SNPs. An environment that scales all effects does this."
        )
        yield caveat("many curves", message, snps=listing(left), most=tuning.MOST_CURVED)


def _statistics(solution: TwoStepFit, fitted: Fitted) -> dict[str, float]:
    response, mixed = solution.noise.variance.response, solution.noise.mixed
    sample, first, scale = fitted.data.sample, solution.first, solution.dispersion
    edf = first.edf.sum()
    for k, refit in enumerate(solution.refits):
        if refit is not None:
            edf += refit.fit.edf - first.edf[solution.plan.first.modifier == k].sum()
    if solution.smooth:
        edf, scale = solution.smooth.edf, solution.smooth.dispersion
    conditional = sample.kinship is not None and not response.is_least_squares
    if mixed is not None and not conditional:
        pearson = response.pearson(solution.eta)
        scale = pearson / max(response.n - edf, 1.0) if response.has_dispersion else 1.0
    groups = clusters(response)
    figures = {
        "split": float(fitted.used is not None),
        "clusters": 0.0 if groups is None else float(response.count(groups)),
    }
    return fitted.statistics(response, edf, scale) | figures | relatedness(fitted.data, solution)


def relatedness(data: ModelData, solution: TwoStepFit) -> dict[str, float]:
    """The figures of a fit that say what its rows share."""
    mixed, groups = solution.noise.mixed, data.sample.groups
    return {
        "curves": float(bool(mixed and mixed.has_curves)),
        "groups": 0.0 if groups is None else float(solution.noise.variance.response.count(groups)),
        "heritability": _heritability(data, solution),
    }


def _heritability(data: ModelData, solution: TwoStepFit) -> float:
    """What the background predicts is genetic too, and the kinship has only the rest."""
    if (mixed := solution.noise.mixed) is None or Kinship.name not in mixed.shares:
        return np.nan
    predicted = 0.0 if (part := data.background_variance) is None else mixed.averaging @ part
    left = mixed.averaging @ mixed.noise / max(1 - sum(mixed.shares.values()), 1e-12)
    return float((mixed.shares[Kinship.name] * left + predicted) / (left + predicted))


def _spreading(data: ModelData, selected: Ints, solution: TwoStepFit) -> pd.Index:
    """The SNPs that change the variance: those of the fit, and any others that stand out."""
    variance, fit = solution.noise.variance, solution.first
    found, others = (
        selected[variance.spreading],
        np.setdiff1d(np.flatnonzero(data.screening.candidates), selected),
    )
    if variance.response.has_dispersion and fit.score.any():
        information = np.where(fit.weights > 0, fit.weights * solution.response.frequency, np.inf)
        squares = Squares(fit.score**2 / information, solution.response)
        scores = np.abs(data.snps.times(squares.excess[:, None])[others, 0])
        best = others[np.argsort(-scores)[:_SPREADING]]
        found = np.append(found, best[squares.changed_by(data.snps.take(best), len(others))])
    return data.names[found]
