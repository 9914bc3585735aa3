"""Find a fit's SNPs among new genotypes, by name and allele."""

import re

import numpy as np
import pandas as pd

from gacm_sm._design.people import SnpInput
from gacm_sm._genotypes.chromosomes import human_name
from gacm_sm._messages import counted, listing
from gacm_sm._typing import Bools, Ints


def match_variants(fitted: pd.DataFrame, n_snps: int, new: SnpInput) -> tuple[Ints, Bools]:
    """Each fitted SNP's column in the new genotypes, and whether the other allele is counted.

    ``fitted`` is a variant table that also has each SNP's ``column`` among the model's ``n_snps``
    and the number of ``namesakes`` that it had there, itself included.
    """
    offered = new.genotypes.variants
    if not new.labelled:
        if len(offered) != n_snps:
            raise ValueError(
                f"An array of SNPs has no names, so it needs all {counted(n_snps, 'column')} of "
                f"the model, in order, not {len(offered):,}. Or pass a DataFrame of the selected."
            )
        return fitted["column"].to_numpy(dtype=np.intp), np.zeros(len(fitted), dtype=bool)

    places = {str(name): _candidates(str(name), snp, offered) for name, snp in fitted.iterrows()}
    if absent := [name for name, found in places.items() if not len(found)]:
        raise ValueError(
            f"The genotypes lack the selected SNP {listing(absent, 20)}. Every selected SNP is "
            "needed; to use a SNP's fitted mean instead, supply it as a column of NaN."
        )
    if unclear := [name for name, found in places.items() if len(found) > 1]:
        raise ValueError(
            f"Several SNPs could be {listing(unclear)}. Give the SNPs distinct names, in the fit "
            "and here."
        )
    columns = np.array([found[0] for found in places.values()], dtype=np.intp)
    swapped = [
        _is_swapped(str(name), snp, offered.iloc[j])
        for (name, snp), j in zip(fitted.iterrows(), columns, strict=True)
    ]
    return columns, np.array(swapped, dtype=bool)


def _alleles(snp: pd.Series) -> set[str]:
    """PLINK writes 0 or . for an allele that a file never shows."""
    return {str(a).upper() for a in (snp["counted"], snp["other"]) if pd.notna(a)} - {"0", "."}


def _candidates(name: str, snp: pd.Series, offered: pd.DataFrame) -> Ints:
    found = np.flatnonzero(offered["id"].to_numpy() == snp["id"])
    if snp["namesakes"] == 1 and len(found) == 1:
        return found
    rows = offered.iloc[found]
    if pd.notna(snp["pos"]) and rows["pos"].notna().all() and len(found):
        same = (rows["pos"] == snp["pos"]) & (
            rows["chrom"].map(human_name) == human_name(snp["chrom"])
        )
        rows, found = rows[same], found[same.to_numpy(dtype=bool)]
        if len(found) > 1:
            found = found[[_alleles(row) == _alleles(snp) for _, row in rows.iterrows()]]
        if len(found) <= 1:
            return found
    # Only their order tells namesakes apart, and that holds only if all of them are there.
    numbered = offered.index.str.fullmatch(re.escape(snp["id"]) + r"(#\d+)?")
    if name != snp["id"] or np.count_nonzero(numbered) == snp["namesakes"]:
        return np.flatnonzero(offered.index == name)
    if len(found) == 1:
        raise ValueError(
            f"The model had {snp['namesakes']} SNPs named {name!r}, and it is not clear which one "
            "this is. Supply all of them, in their order, or give the SNPs distinct names."
        )
    return found


def _is_swapped(name: str, fitted: pd.Series, new: pd.Series) -> bool:
    before, now = _alleles(fitted), _alleles(new)
    if before and not now and pd.notna(new["counted"]) and pd.isna(new["other"]):
        raise ValueError(
            f"SNP {name!r} does not vary in the new genotypes, and they do not say which allele "
            "everyone has. Export them with plink2 --export A, or use the .bed file."
        )
    if not before or not now:
        return False
    if len(before | now) > 2:
        raise ValueError(
            f"SNP {name!r} has the alleles {'/'.join(sorted(now))} here and "
            f"{'/'.join(sorted(before))} in the fit. Bring both to one strand and genome build."
        )
    counted_, other = (str(fitted[key]).upper() for key in ("counted", "other"))
    if counted_ in before and str(new["counted"]).upper() in now:
        # A .raw file names only the allele that it counts.
        return str(new["counted"]).upper() != counted_
    return str(new["counted"]).upper() == other or str(new["other"]).upper() == counted_
