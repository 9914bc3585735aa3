"""From a model's arguments to its checked data."""

import copy
from collections.abc import Mapping
from typing import Any

import pandas as pd
from statsmodels.genmod import families

from gacm_sm._design import code
from gacm_sm._design.formula import Formula
from gacm_sm._design.layout import adjust_layout, learn_layout
from gacm_sm._design.people import resolve_snps
from gacm_sm._design.sample import RowOptions, build_sample, column_behind
from gacm_sm._fitting.resampling import ENOUGH_GROUPS
from gacm_sm._messages import counted, doubt
from gacm_sm._results.prepared import Prepared
from gacm_sm._runtime import blas_threads

_FEW_MARKERS = 200


def prepare(
    formula: Formula,
    data: pd.DataFrame,
    snps: Any,
    caller: Mapping[str, Any],
    family: Any,
    options: RowOptions,
    adjust: bool,
) -> Prepared:
    """Check all the input, read the genotypes once, and note what was changed."""
    family = _own_copy(family)
    sample, scope = build_sample(formula, data, resolve_snps(snps, data), caller, family, options)
    used = (name for piece in formula.predictors for name in code.values_in(piece))
    needs = [name for name in dict.fromkeys(used) if name in sample.table]
    sources = {
        name: column_behind(given, data)
        for name in ("offset", "exposure", "id")
        if (given := getattr(options, name)) is not None
    }
    read = [*sample.genotypes._notes, *map(str, data.attrs.get("notes", []))]
    # Only thin matrices are factorized here, and BLAS threads slow those down.
    with blas_threads(1, 0):
        layout, notes = learn_layout(formula, sample.variables, sample.frequency, scope, needs)
        if adjust:
            layout = adjust_layout(layout, sample.variables, sample.frequency)
            notes.append(
                "Adjusted: the covariates interact with each modifier and with each selected SNP."
            )
        if sample.groups is not None and (count := sample.groups.max() + 1) < ENOUGH_GROUPS:
            message = (
                f"Only {count} groups: too few for cluster-robust errors, so errors assume one "
                "correlation within all groups. Consider C(group) as a covariate instead."
            )
            notes.append(doubt(message))
        if isinstance(sample.kinship, str) and (few := _too_few(sample.genotypes.variants)):
            message = (
                f"kinship='auto' rests on {few}: the random effect will absorb the SNPs' own "
                "effects. Pass a kinship matrix from genome-wide SNPs."
            )
            notes.append(doubt(message))
        prepared = Prepared(sample, layout, family, sources, [*read, *sample.notes, *notes])
        prepared.notes.extend(prepared.genotype_notes())
        prepared.workspace.bases(prepared.workspace.first_knots)
    return prepared


def _too_few(variants: pd.DataFrame) -> str | None:
    """Why these SNPs cannot stand for the genome, if they cannot."""
    if len(variants) < _FEW_MARKERS:
        return counted(len(variants), "SNP")
    chromosomes = variants["chrom"]
    # Files without a map put every SNP on chromosome 0.
    alone = chromosomes.notna().all() and chromosomes.nunique() == 1 and chromosomes.iloc[0] != "0"
    return f"chromosome {chromosomes.iloc[0]} alone" if alone else None


def _own_copy(family: Any) -> Any:
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        raise TypeError(
            f"family must be a statsmodels family, such as sm.families.Binomial(), not {family!r}."
        )
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        # A GLM with a two-column outcome leaves its trials behind in the family.
        family.n = 1
    return family
