"""The genotypes on which quality control is compared with plink2."""

import numpy as np
from bed_reader import to_bed

import gacm_sm as gs


def write_panel(folder):
    """Real SNPs in LD, with gaps and false homozygotes added, and the last 20 moved to X and Y."""
    snps = gs.datasets.load_1000g("dense")[:, :120]
    values, (n, p) = snps.to_numpy(), snps.shape
    # The legacy generator's stream is frozen, as the stored numbers need.
    rng = np.random.RandomState(0)
    male = np.arange(n) % 3 == 0
    chrom = np.repeat(["22", "X", "Y"], [100, 12, 8])
    wrong = (rng.rand(n, p) < np.where(np.arange(p) % 7, 0, 0.5)) | np.outer(male, chrom != "22")
    values[wrong & (values == 1)] = 2
    values[rng.rand(n, p) < np.outer(rng.rand(n), rng.rand(p)) / 5] = np.nan
    values[np.outer(~male, chrom == "Y")] = np.nan
    properties = {
        "iid": snps.samples,
        "sex": np.where(male, 1, 2),
        "sid": snps.variants.index,
        "chromosome": chrom,
        "bp_position": snps.variants["pos"].to_numpy(int),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }
    to_bed(folder / "panel.bed", values, properties=properties)
    return folder / "panel.bed"
