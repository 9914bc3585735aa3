"""A model's data, checked and ready: what the model and its results share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._design.layout import Layout
from gacm_sm._design.sample import Sample
from gacm_sm._fitting.problem import Problem
from gacm_sm._fitting.procedure import Estimator, Procedure
from gacm_sm._fitting.relatedness import Relatedness, close_families
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.selection import Settings
from gacm_sm._fitting.workspace import Workspace
from gacm_sm._genotypes.screening import Screening
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._genotypes.structure import kinship_matrix
from gacm_sm._messages import counted, doubt, listing, suggestion
from gacm_sm._typing import Floats, Ints

_MISSING_CODES = (-9, -127)


@dataclass(frozen=True)
class Prepared:
    """The genotypes are read on first use, so a saved model opens without its files.

    ``sources`` says in which column new data hold the "id", "offset" and "exposure": None where
    values were given, and no entry where the model has none.
    """

    sample: Sample
    layout: Layout
    family: Any
    sources: dict[str, str | None]
    notes: list[str]

    @cached_property
    def workspace(self) -> Workspace:
        sample = self.sample
        weights = sample.var_weights * sample.outcome.trials
        response = Response(
            sample.outcome.y, self.family, weights, sample.frequency, sample.offset, sample.groups
        )
        columns = self.layout.columns(sample.variables, len(sample.rows))
        related = None
        if sample.kinship is not None or sample.groups is not None:
            auto = isinstance(sample.kinship, str)
            kinship = kinship_matrix(self.snps) if auto else sample.kinship
            related = Relatedness(kinship, sample.groups)
            if sample.groups is None:
                response = replace(response, relatives=close_families(kinship))
        return Workspace(self.layout, columns, response, related)

    @cached_property
    def snps(self) -> StandardizedGenotypes:
        sample = self.sample
        rows = sample.genotype_rows[sample.rows]
        return StandardizedGenotypes(sample.genotypes, rows, sample.frequency)

    @cached_property
    def screening(self) -> Screening:
        return self.workspace.screen(self.snps)

    @property
    def names(self) -> pd.Index:
        return self.sample.genotypes.variants.index

    @property
    def size(self) -> int:
        return len(self.sample.rows) * len(self.names)

    def problem(self, forced: Ints | None = None) -> Problem:
        forced = np.empty(0, dtype=np.intp) if forced is None else forced
        return self.workspace.problem(self.snps, self.screening, forced)

    def procedure(self, forced: Ints, settings: Settings, estimator: Estimator) -> Procedure:
        return Procedure(self.workspace, self.snps, self.screening, forced, settings, estimator)

    def check_divisible(self, what: str) -> list[str]:
        """Refuse, or warn, where the rows cannot be dealt into independent parts."""
        response = self.workspace.response
        if response.groups is None and (response.frequency > 1).any():
            raise ValueError(
                f"{what} deals out whole rows, and with freq_weights a row is many people. Repeat "
                "the rows instead, as with data.loc[data.index.repeat(weights)]."
            )
        if self.sample.kinship is None or response.units is not None:
            return []
        message = (
            f"{what}: close kinship links too many people to keep relatives together, so the parts "
            "are not independent and the result is optimistic. Pass the families as groups=."
        )
        return [doubt(message)]

    def environment(self, k: int) -> Floats:
        """The values of one environment, in the user's units."""
        variable = self.layout.environments[k].variable
        if variable is None:
            return self.workspace.columns.x[k]
        return self.sample.variables[variable].to_numpy(dtype=np.float64)

    def locate(self, names: Any, option: str) -> Ints:
        """The columns of some named SNPs, each once."""
        wanted = list(dict.fromkeys(map(str, [names] if np.isscalar(names) else names)))
        found = self.names.get_indexer(wanted)
        if absent := [name for name, j in zip(wanted, found, strict=True) if j < 0]:
            raise ValueError(
                f"{option} names {listing(absent)}, which is not among the SNPs."
                + (suggestion(absent[0], self.names) or f" They are {listing(self.names, 3)}.")
            )
        return found

    def usable(self, names: Any, option: str) -> tuple[Ints, list[str]]:
        """Those of the named SNPs that can be fitted together, with a warning for the others."""
        kept: dict[int, int] = {}
        notes = []
        for j in self.locate([] if names is None else names, option):
            twin = int(self.screening.twin[j])
            reason = self.screening.unusable.get(j)
            if reason is None and twin in kept:
                reason = f"aliased: identical to {self.names[kept[twin]]!r}"
            if reason is None:
                kept[twin] = j
            else:
                notes.append(doubt(f"SNP {self.names[j]!r} of {option}= was left out: {reason}."))
        return np.array(list(kept.values()), dtype=np.intp), notes

    def genotype_notes(self) -> list[str]:
        """Count what was imputed or renamed, and warn of codes for missing taken as values."""
        moments, notes = self.snps.moments, []
        if calls := int(moments.missing[moments.missing < self.snps.n].sum()):
            snps = np.count_nonzero((moments.missing > 0) & (moments.missing < self.snps.n))
            notes.append(
                f"Imputed {counted(calls, 'missing call')} in {counted(snps, 'SNP')} with the mean."
            )
        if repeats := np.count_nonzero(self.sample.genotypes.variants["id"] != self.names):
            notes.append(f"Numbered {counted(repeats, 'repeated SNP name')}, as in 'name#2'.")
        coded = np.isin(moments.low, _MISSING_CODES) & (moments.high <= 2)
        if coded.any():
            message = (
                f"SNP {listing(self.names[coded])} holds {moments.low[coded][0]:g}, which was used "
                "as a value. If it marks a missing call, set it to NaN."
            )
            notes.append(doubt(message))
        return notes

    def variants(self, snps: Ints) -> pd.DataFrame:
        """The variant table of some SNPs, with what prediction and the summary need."""
        table, moments = self.sample.genotypes.variants, self.snps.moments
        return table.iloc[snps].assign(
            column=snps,
            namesakes=table["id"].map(table["id"].value_counts()).to_numpy()[snps],
            mean=moments.mean[snps],
            sd=moments.sd[snps],
            low=moments.low[snps],
            high=moments.high[snps],
            frequency=self.frequencies()[snps],
            missing=moments.missing[snps],
        )

    def description(self, snps: Ints) -> dict[str, Any]:
        """The fields of ``Estimates`` that do not depend on how these SNPs were fitted."""
        columns = self.workspace.columns
        return {
            "layout": self.layout,
            "sources": self.sources,
            "variants": self.variants(snps),
            "n_snps": len(self.names),
            "averages": self.workspace.share @ np.hstack([columns.covariates, *columns.linear]),
            "event": self.sample.outcome.event,
        }

    def frequencies(self) -> Floats:
        """Allele frequencies where the columns are 0/1/2 or -1/0/1 genotypes, else NaN."""
        moments = self.snps.moments
        varies = moments.sd > 0
        has_alleles = self.sample.genotypes.variants["counted"].notna().any()
        for low in (0, -1):
            within = (moments.low >= low) & (moments.high <= low + 2)
            # Columns of 0 and 1 alone are more likely exposures than genotypes.
            reaches = has_alleles or (moments.high[within] - moments.low[within] > 1).any()
            if reaches and within[varies].sum() >= 0.9 * varies.sum():
                return np.where(within, (moments.mean - low) / 2, np.nan)
        return np.full(len(within), np.nan)
