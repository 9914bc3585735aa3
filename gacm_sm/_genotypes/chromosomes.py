"""The spellings of chromosomes."""

import re

import numpy as np
import pandas as pd

_PLINK_NUMBERS = {"23": "X", "24": "Y", "26": "MT"}
NOT_DIPLOID = ("X", "Y", "MT")


def plain_name(chrom: object) -> str:
    """'chr01' as '1', and 'chrM' as 'MT'."""
    name = re.sub(r"^(CHR)?(0+(?=.))?", "", str(chrom).upper())
    return "MT" if name == "M" else name


def human_name(chrom: object) -> str:
    """The plain name, with PLINK's numbers for the human X, Y and MT spelled out."""
    name = plain_name(chrom)
    return _PLINK_NUMBERS.get(name, name)


def inheritance(chroms: pd.Series) -> np.ndarray:
    """'X', 'Y' or 'MT' for each SNP, or '' on an autosome."""
    codes, given = pd.factorize(chroms.astype(object), use_na_sentinel=False)
    names = [plain_name(chrom) for chrom in given]
    # 23 is an autosome where X has its own name, or where the numbers run on, as in cattle.
    if not any(name == "X" or (name.isdigit() and int(name) > 26) for name in names):
        names = [human_name(name) for name in names]
    return np.array([name if name in NOT_DIPLOID else "" for name in names], dtype="U2")[codes]
