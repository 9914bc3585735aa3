"""Compare the readers and the quality statistics with plink2 and bcftools.

python benchmarks/formats.py FOLDER

Every genotype file under FOLDER is read and held against each program that can read it. The exit
code is 1 if any value differs, or if a file was read that neither program can confirm.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gacm_sm as gs

ENDINGS = (".bed", ".pgen", ".bgen", ".vcf", ".vcf.gz", ".bcf", ".raw")
# plink2 keeps dosages in steps of 2**-14 and prints them with as few digits as that needs.
TOLERANCE = 1.3e-4


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    return None if done.returncode else done.stdout


def sample_file(path):
    """example.v11.bgen goes with example.sample."""
    file = path.with_name(path.name.split(".")[0] + ".sample")
    return file if path.suffix == ".bgen" and file.exists() else None


def plink(path, out, *actions):
    if path.suffix == ".bgen":
        source = ["--bgen", path, "ref-first"]
        if file := sample_file(path):
            # This plink2 wants the four columns of the older .sample format.
            ids = gs.read_table(file).iloc[:, 0]
            lines = ["ID_1 ID_2 missing sex", "0 0 0 D", *(f"{i} {i} 0 NA" for i in ids)]
            out.with_suffix(".sample").write_text("\n".join(lines) + "\n")
            source += ["--sample", out.with_suffix(".sample")]
    elif path.suffix in (".bed", ".pgen"):
        source = ["--bfile" if path.suffix == ".bed" else "--pfile", path.with_suffix("")]
        if path.suffix == ".bed" and (gs.read_table(path.with_suffix(".fam"))["IID"] == "0").any():
            # plink2 refuses the IID 0.
            people = gs.read_table(path.with_suffix(".fam"))["IID"]
            out.with_suffix(".fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in people))
            source += ["--fam", out.with_suffix(".fam")]
    else:
        source = ["--vcf", path, "dosage=DS", "--vcf-half-call", "m"]
    options = ["--threads", 1, "--memory", 1000, "--allow-extra-chr", "--nonfounders"]
    return run("plink2", *source, *options, *actions, "--out", out) is not None


def by_plink(path, snps, out):
    """plink2 counts REF, so the columns of a split site are added up."""
    if path.suffix == ".raw" or not plink(path, out, "--export", "Av"):
        return None
    table = pd.read_csv(f"{out}.traw", sep="\t", dtype={"SNP": str})
    theirs = 2 - table.iloc[:, 6:].to_numpy(float).T
    widths = table["ALT"].astype(str).str.count(",").to_numpy() + 1
    if widths.sum() != snps.shape[1]:
        return None
    starts = np.cumsum(widths) - widths
    assert list(table["COUNTED"].astype(str)) == list(snps.variants["other"].iloc[starts])
    assert all(map(str.endswith, table.columns[6:], snps.samples))
    return np.add.reduceat(snps.to_numpy(), starts, axis=1), theirs


def by_bcftools(path, snps, out):
    """The documented rules, applied to the text that bcftools prints for each call."""
    vcf = path.with_suffix(".vcf") if path.suffix == ".bgen" else path
    text = run("bcftools", "view", "-H", vcf) if ".vcf" in vcf.name or ".bcf" in vcf.name else None
    if text is None:
        return None
    columns = []
    for line in text.splitlines():
        cells = line.split("\t")
        calls = [dict(zip(cells[8].split(":"), c.split(":"), strict=False)) for c in cells[9:]]
        alleles = [call.get("GT", "").replace("|", "/").split("/") for call in calls]
        if "GT" not in cells[8] or max(map(len, alleles)) > 2:
            continue
        n_alts = cells[4].count(",") + 1
        for k in range(n_alts):
            column = [np.nan if "." in a else 2 * a.count(str(k + 1)) / len(a) for a in alleles]
            for i, call in enumerate(calls):
                dosages = call.get("DS", ".").split(",")
                if len(dosages) == n_alts and dosages[k] != ".":
                    column[i] = float(dosages[k])
            columns.append(column)
    return snps.to_numpy(), np.transpose(columns)


def by_origin(path, snps, out):
    """plink2 cannot read a .raw, so it exports the .pgen that the .raw was made from."""
    origin = path.with_name(path.stem.split("_plink")[0] + ".pgen")
    if path.suffix != ".raw" or not origin.exists():
        return None
    other = gs.read_genotypes(origin)
    theirs = by_plink(origin, other, out)[1]
    same = snps.variants["counted"].to_numpy() == other.variants["counted"].to_numpy()
    return snps.to_numpy(), np.where(same, theirs, 2 - theirs)


def statistics_gap(path, snps, out):
    """The largest differences in frequency, missingness and (relative) Hardy-Weinberg p."""
    reports = ["--freq", "--hardy", "--missing", "vcols=fmissdosage"]
    if path.suffix == ".raw" or not plink(path, out, *reports):
        return None
    ours = snps.stats()
    tables = [pd.read_csv(f"{out}.{end}", sep="\t") for end in ("afreq", "vmiss", "hardy")]
    if any(len(table) != len(ours) for table in tables) or tables[0]["ALT_FREQS"].dtype != float:
        return None
    return [
        np.nanmax(np.abs(ours["frequency"].to_numpy() - tables[0]["ALT_FREQS"])),
        np.nanmax(np.abs(ours["missing"].to_numpy() - tables[1]["F_MISS_DOSAGE"])),
        np.nanmax(np.abs(ours["p_hwe"].to_numpy() / tables[2]["P"] - 1)),
    ]


def check(path, out):
    """Whether the file passes, and a line on it."""
    try:
        snps = gs.read_genotypes(path, sample_file=sample_file(path))
    except (ValueError, OSError) as error:
        return True, f"refused: {error}"
    verdicts, agree = [], []
    for name, oracle in ("plink2", by_plink), ("bcftools", by_bcftools), ("plink2", by_origin):
        if (pair := oracle(path, snps, out)) is not None:
            ours, theirs = pair
            alike = ours.shape == theirs.shape and (np.isnan(ours) == np.isnan(theirs)).all()
            gap = np.nanmax(np.abs(ours - theirs)) if alike else np.inf
            agree.append(gap <= TOLERANCE)
            verdicts.append(f"{name} {gap:.1g}")
    if gaps := statistics_gap(path, snps, out):
        verdicts.append("frequency {:.0e}, missing {:.0e}, HWE {:.0e}".format(*gaps))
    return bool(agree) and all(agree), f"{snps.shape}; " + "; ".join(verdicts)


def main(folder):
    warnings.simplefilter("ignore", UserWarning)
    failures = 0
    for path in sorted(folder.rglob("*")):
        if path.name.endswith(ENDINGS):
            with tempfile.TemporaryDirectory() as scratch:
                passed, line = check(path, Path(scratch) / "out")
            failures += not passed
            print("ok  " if passed else "FAIL", path.relative_to(folder), line)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
