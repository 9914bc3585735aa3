"""Checks for the usual causes of a false interaction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families

from gacm_sm._fitting.procedure import Solution
from gacm_sm._fitting.resampling import ENOUGH_GROUPS
from gacm_sm._inference.scan import inflation
from gacm_sm._messages import Doubt, counted, listing, warn
from gacm_sm._results.prepared import Prepared
from gacm_sm._typing import Floats, Ints

_FEW_CARRIERS = 5
_FEW_EVENTS = 5.0
# The most that one person may move one SNP's coefficients, in standard errors.
_INFLUENTIAL = 2.0
_LISTED = 10
_ASSOCIATED = 1e-3
_SAMPLED_SNPS, _FEWEST_SNPS = 2000, 200


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What ``GACMResults.diagnostics`` returns. Print it for the findings.

    Attributes
    ----------
    carriers : DataFrame
        For each SNP, environment and stretch between knots (``low`` to ``high``): its ``people``,
        the ``carriers`` of the minor allele, and whether those are too ``few`` to claim anything.
    influential : DataFrame
        The rows of most influence, by their labels: ``leverage``, Pearson's ``residual``, the
        ``snp`` that each moves most, and the ``shift`` of its coefficients in standard errors.
    association : DataFrame
        For each SNP and modifier, the ``r2`` and ``p`` of the SNP's regression on it.
    events_per_parameter : float
        The rarer outcome's count, or for other outcomes the rows, over the effective parameters.
    inflation : float
        Genomic control's lambda for the main effects of up to 2,000 SNPs, given the fit. NaN
        with ``kinship`` or ``groups``, or under 200 SNPs.
    warnings : list of str
        What the summary says of all this.
    """

    carriers: pd.DataFrame
    influential: pd.DataFrame
    association: pd.DataFrame
    events_per_parameter: float
    inflation: float
    warnings: list[str]

    def __repr__(self) -> str:
        figures = f"Diagnostics: {self.events_per_parameter:.1f} events per parameter"
        if not np.isnan(self.inflation):
            figures += f", inflation {self.inflation:.2f}"
        return "\n- ".join([figures, *(self.warnings or ["Nothing to report."])])


def diagnose(
    prepared: Prepared, selected: Ints, solution: Solution, edf: float | None = None
) -> Diagnostics:
    """Run every check. ``edf`` counts the parameters of a fit other than the two-step one."""
    return _run_checks(prepared, selected, solution, edf)[0]


def diagnostic_notes(
    prepared: Prepared, selected: Ints, solution: Solution, edf: float | None = None
) -> list[str]:
    """The findings, for the summary. Structure can select a SNP by itself, so it also warns."""
    checks, structure = _run_checks(prepared, selected, solution, edf)
    if structure:
        warn(structure)
    return [Doubt(finding) for finding in checks.warnings]


def _run_checks(
    prepared: Prepared, selected: Ints, solution: Solution, edf: float | None
) -> tuple[Diagnostics, str | None]:
    response, names = solution.noise.variance.response, list(prepared.names[selected])
    carriers = _carriers(prepared, selected, response.frequency)
    influential = _influential(prepared, names, solution)
    association = _association(prepared, selected)
    events = response.n
    if isinstance(response.family, families.Binomial):
        counts = prepared.workspace.response.var_weights * response.frequency
        events = float(min(counts @ response.y, counts @ (1 - response.y)))
    events /= solution.steps.first.edf.sum() if edf is None else max(edf, 1.0)
    factor, tested = _inflation(prepared, selected, solution)

    found = []
    if len(few := carriers[carriers.few]):
        places = [f"{r.snp} at {r.env} {r.low:.3g} to {r.high:.3g}" for r in few.itertuples()]
        found.append(
            f"Few carriers: under {_FEW_CARRIERS} for {listing(places, 3)}. Claim nothing there."
        )
    if len(heavy := influential[influential["shift"] > _INFLUENTIAL]):
        found.append(
            f"Influential people: {counted(len(heavy), 'row')} can singly move the effect of "
            f"{listing(heavy.snp.unique())} by over {_INFLUENTIAL:g} standard errors."
        )
    if len(linked := association[association.p < _ASSOCIATED]):
        pairs = [f"{snp} with {env}" for snp, env in linked.index]
        found.append(
            f"SNP-environment association: {listing(pairs, 3)}. An interaction may then reflect "
            "ancestry, or the SNP's effect on the environment."
        )
    if events < _FEW_EVENTS and names:
        found.append(
            f"Only {events:.1f} events per parameter: the curves lean on the prior, and the "
            "evidence for their shapes is rough."
        )
    if structure := structure_warning(prepared, factor, tested):
        found.append(structure)
    return Diagnostics(carriers, influential, association, float(events), factor, found), structure


def structure_warning(prepared: Prepared, factor: float, tested: int) -> str | None:
    """What to say of an inflation factor that chance does not explain."""
    # The factor's standard error is 2.33 over the root of the number of independent SNPs.
    if prepared.sample.kinship is not None or tested < _FEWEST_SNPS:
        return None
    if not factor > 1.1 + 3 * 2.33 / np.sqrt(tested):
        return None
    return (
        f"Structure: the SNPs' tests are inflated {factor:.2f}-fold, as relatives, ancestry or a "
        "polygenic trait make them, so SNPs may be selected falsely. Pass kinship='auto', or add "
        "principal components."
    )


def _carriers(prepared: Prepared, selected: Ints, frequency: Floats) -> pd.DataFrame:
    workspace, rows = prepared.workspace, []
    carries = prepared.snps.carriers(selected, prepared.snps.take(selected))
    person = prepared.sample.genotype_rows[prepared.sample.rows]
    for k, basis in enumerate(workspace.bases(workspace.first_knots)):
        x, shown = workspace.columns.x[k], prepared.environment(k)
        knots = getattr(basis.space, "interior", None)
        if knots is None:
            knots = np.quantile(x, np.linspace(0, 1, max(len(basis.scales) - 1, 2))[1:-1])
        stretch = np.searchsorted(knots, x)
        for inside in (stretch == place for place in np.unique(stretch)):
            ends, env = (shown[inside].min(), shown[inside].max()), prepared.layout.modifiers[k]
            # A person's visits count once.
            counts, used = np.zeros(len(x)), np.flatnonzero(inside & (frequency > 0))
            first = used[np.unique(person[used], return_index=True)[1]]
            counts[first] = frequency[first]
            for name, count in zip(prepared.names[selected], carries @ counts, strict=True):
                rows.append((name, env, *ends, round(counts.sum()), round(count)))
    table = pd.DataFrame(rows, columns=["snp", "env", "low", "high", "people", "carriers"])
    table = table.sort_values("snp", kind="stable", ignore_index=True)
    return table.assign(few=(table.carriers < _FEW_CARRIERS).astype(bool))


def _influential(prepared: Prepared, names: list[str], solution: Solution) -> pd.DataFrame:
    """One-step deletion of each row from the first step."""
    design, fit = solution.plan.first, solution.steps.first
    repeats = np.maximum(solution.response.frequency, 1.0)
    leverage, score = solution.leverage / repeats, fit.score / repeats
    pull = np.abs(score) / np.maximum(1 - leverage, 0.01) / np.sqrt(solution.steps.dispersion)
    shifts = np.zeros((len(pull), max(len(names), 1)))
    for j in range(len(names)):
        own = design.snp == j
        moves = design.values @ fit.inverse[:, own]
        lengths = np.einsum("ik,ik->i", moves @ np.linalg.inv(fit.inverse[np.ix_(own, own)]), moves)
        shifts[:, j] = pull * np.sqrt(np.maximum(lengths, 0.0))
    variances = solution.steps.dispersion * fit.weights / repeats
    table = pd.DataFrame(
        {
            "leverage": leverage,
            "residual": score / np.sqrt(np.where(variances > 0, variances, np.inf)),
            "snp": np.array(names or [""], dtype=object)[shifts.argmax(axis=1)],
            "shift": shifts.max(axis=1),
        },
        index=prepared.sample.labels,
    )
    order = np.lexsort((-np.abs(table.residual), -table["shift"]))
    return table.iloc[order[: max(_LISTED, int((table["shift"] > _INFLUENTIAL).sum()))]]


def _association(prepared: Prepared, selected: Ints) -> pd.DataFrame:
    workspace, layout, rows = prepared.workspace, prepared.layout, []
    blocks = workspace.blocks(workspace.bases(workspace.selection_knots))
    root, n = np.sqrt(workspace.share), workspace.response.n
    if (units := workspace.response.units) is not None and units.max() >= ENOUGH_GROUPS:
        n = units.max() + 1
    snps = prepared.snps.take(selected) * root
    for name, block in list(zip(layout.modifiers, blocks, strict=True))[
        : len(blocks) - layout.adjusted
    ]:
        df = block.values.shape[1]
        explained = ((snps @ np.linalg.qr(block.values * root[:, None])[0]) ** 2).sum(axis=1)
        for snp, r2 in zip(prepared.names[selected], explained, strict=True):
            rows.append((snp, name, r2, stats.beta.sf(r2, df / 2, (n - df - 1) / 2)))
    return (
        pd.DataFrame(rows, columns=["snp", "env", "r2", "p"]).set_index(["snp", "env"]).sort_index()
    )


def _inflation(prepared: Prepared, selected: Ints, solution: Solution) -> tuple[float, int]:
    """From score tests on the fit's residuals, and the number of SNPs behind it."""
    others = np.setdiff1d(np.flatnonzero(prepared.screening.candidates), selected)
    if len(others) < _FEWEST_SNPS or prepared.workspace.related is not None:
        return np.nan, 0
    others = others[:: -(-len(others) // _SAMPLED_SNPS)]
    fit, design = solution.steps.first, solution.plan.first.values
    spread = fit.score**2 @ (1 / np.maximum(solution.response.frequency, 1.0))
    spread /= fit.weights @ (1 - solution.leverage / np.maximum(solution.response.frequency, 1.0))
    statistics = []
    for part in np.array_split(others, 1 + len(others) * len(design) // 2**22):
        snps = prepared.snps.take(part)
        cross = (snps * fit.weights) @ design
        variances = snps**2 @ fit.weights - np.einsum("lq,lq->l", cross @ fit.inverse, cross)
        statistics.append((snps @ fit.score) ** 2 / np.maximum(spread * variances, 1e-300))
    return inflation(stats.chi2.sf(np.concatenate(statistics), 1)), len(others)
