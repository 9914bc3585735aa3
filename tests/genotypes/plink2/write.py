"""Store plink2's statistics of the panel: PYTHONPATH=tests python tests/genotypes/plink2/write.py

The files beside this script come from PLINK v2.00a3.5.
"""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from genotypes.panel import write_panel

with tempfile.TemporaryDirectory() as scratch:
    prefix = write_panel(Path(scratch)).with_suffix("")

    def plink(options):
        command = ["plink2", "--bfile", prefix, "--out", prefix, "--silent", "--memory", "1000"]
        subprocess.run([*command, *options.split()], check=True)

    def report(ending):
        return pd.read_csv(f"{prefix}.{ending}", sep="\t", index_col="ID")

    plink("--freq --missing --hardy cols=+femalep")
    table = pd.DataFrame({"frequency": report("afreq")["ALT_FREQS"]})
    table["missing"] = report("vmiss")["F_MISS"]
    table["p_hwe"] = pd.concat([report("hardy")["P"], report("hardy.x")["FEMALE_ONLY_P"]])
    plink("--chr 22 --mind 0.1 --geno 0.07 --hwe 1e-4 --maf 0.15 --write-snplist")
    table["passes"] = table.index.isin(Path(f"{prefix}.snplist").read_text().split())
    plink("--chr 22 --indep-pairwise 20 1 0.3")
    table["unlinked"] = table.index.isin(Path(f"{prefix}.prune.in").read_text().split())
    table.to_csv(Path(__file__).with_name("panel.csv"))
