from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import writers
from studies import ACTIVE, make, model, quiet, write_bed

import gacm_sm as gs

FORMULA = "y ~ gacm(snps, env=[a]) + C(sex)"


def assert_effects(table, res):
    assert list(table.index) == res.selected
    np.testing.assert_allclose(table[["effect", "se"]], res.effects[["effect", "se"]], rtol=1e-6)


def test_fit_writes_what_python_gives(files, gacm, read):
    run = gacm(
        f"fit --bfile study --pheno pheno.csv --formula '{FORMULA}' --out a/out --n-boot 20 "
        "--seed 3 --threads 1 --maf 0.01"
    )
    res = model(*files, FORMULA).fit()
    assert (run.code, run.err) == (0, "") and "Selected SNPs" in run.out
    table = read("a/out/selected.tsv")
    assert table.index.name == "snp" and list(table.counted) == ["A", "A"]
    assert_effects(table, res)
    curves, limits = read("a/out/curves.tsv"), ["x", "estimate", "lower", "upper"]
    for kind in ("total", "centred"):
        band = res.scb(ACTIVE, "a", total=kind == "total", n_boot=20, seed=3)
        np.testing.assert_allclose(curves[curves.kind == kind][limits], band[limits], atol=1e-6)
    assert "20 resamples" in Path("a/out/report.html").read_text(encoding="utf-8")
    assert read("a/out/influential.tsv").index[0] == f"p{res.diagnostics().influential.index[0]}"
    log = Path("a/out/fit.log").read_text(encoding="utf-8")
    for part in (f"numpy {np.__version__}", "maf=0.01", "seed=3", "200 samples, 8 SNPs", run.out):
        assert part in log
    assert not list(Path().rglob(".gacm*"))


@pytest.mark.parametrize(
    "write", [writers.pgen, writers.vcf_gz, writers.bgen, writers.raw, writers.raw_of_ref]
)
def test_every_format_gives_one_selection(write, files, fit, read, tmp_path):
    data, snps = files
    assert fit(genotypes=write(tmp_path, snps).name).code == 0
    table, effects = read("out/selected.tsv"), model(data, snps, FORMULA).fit().effects
    assert list(table.index) == ACTIVE
    np.testing.assert_allclose(table.effect * table.counted.map({"A": 1, "G": -1}), effects.effect)


def test_people_and_snps_are_chosen_joined_and_counted(files, fit, read, tmp_path):
    data, snps = files
    write_bed(tmp_path, snps.assign(rs7=0.0, rs6=snps.rs1))
    data.loc[3:, ["IID", "y"]].rename(columns={"IID": "who"}).to_csv("y.csv", index=False)
    covariates = data.loc[:197, ["IID", "a", "sex", "w"]].iloc[::-1]
    covariates.to_csv("covar.csv", index=False, sep=";", decimal=",")
    Path("remove.txt").write_text("p10\np11\n")
    Path("exclude.txt").write_text("rs0\n")
    flags = "--covar covar.csv --id who --remove remove.txt --exclude exclude.txt --maf 0.01"
    run = fit(flags, pheno="y.csv")
    rows = data.index[3:198].drop([10, 11])
    assert_effects(read("out/selected.tsv"), model(data.loc[rows], snps, FORMULA).fit())
    text = " ".join(run.out.split())
    assert "Matched 195 of 197 rows of the phenotypes" in text and "1 site in --exclude" in text
    assert run.err.startswith("gacm: warning: Not adjusted for 'w' of --covar")
    assert list(read("out/dropped.tsv").name) == ["rs7", "rs6"]
    assert read("out/proxies.tsv").at["rs1", "proxy"] == "rs6"


def test_plink_codes_apply_to_the_outcome_and_never_to_a_covariate(files, fit, read):
    data, snps = make(n=200, p=8, binary=True)
    data["batch"] = 1 + data.index % 2
    table = data.assign(FID=0, IID=files[0].IID, y=data.y + 1)
    table.loc[[0, 1], "y"] = [-9, 0]
    table[["FID", "IID", "y", "a", "batch"]].to_csv("plink.txt", sep=" ", index=False)
    formula = "y ~ gacm(snps, env=[a]) + batch"
    run = fit("--family binomial --selected rs1 rs4", formula, pheno="plink.txt")
    with quiet():
        res = model(data[2:], snps, formula, binary=True).fit(selected=ACTIVE)
    assert "Recoded 'y'" in run.err and "Recoded 'y'" in run.out and "-9 as missing" in run.out
    np.testing.assert_allclose(gs.load_model("out/model.json").params, res.params, atol=1e-6)


def test_a_text_outcome_and_a_forgotten_family(files, fit):
    data = files[0]
    data.assign(y=np.where(data.y > 0, "case", "control")).to_csv("text.csv", index=False)
    assert "pass --family binomial" in fit(pheno="text.csv").err
    run = fit("--family binomial --overwrite", pheno="text.csv")
    assert run.code == 0 and "Event: case" in " ".join(run.out.split())


def test_the_options_of_the_model_reach_it(files, fit, read):
    data, snps = files
    data["n"] = np.random.default_rng(0).poisson(data.w * np.exp(data.eta / 3))
    data["family"] = data.index // 4
    data.to_csv("counts.csv", index=False)
    formula = "n ~ gacm(snps, env=[a]) + sex"
    flags = "--family poisson --exposure w --groups family --adjust --criterion bic --force rs0"
    assert fit(flags + " --split 0.5 --seed 4", formula, pheno="counts.csv").code == 0
    options = {"exposure": "w", "groups": "family", "adjust": True}
    with quiet():
        made = model(data, snps, formula, family=sm.families.Poisson(), **options)
        res = made.fit(criterion="bic", force=["rs0"], split=0.5, seed=4)
    assert_effects(read("out/selected.tsv"), res)


def test_a_kinship_file_is_matched_on_ids(files, fit, read):
    data, snps = files
    family = np.random.default_rng(0).permutation(len(data)) // 4
    kinship = (family[:, None] == family) / 2 + np.eye(len(data)) / 2
    data["y"] += np.random.default_rng(1).normal(size=50)[family]
    data.to_csv("related.csv", index=False)
    np.savetxt("k.rel", kinship[::-1, ::-1], delimiter="\t")
    Path("k.rel.id").write_text("#IID\n" + "\n".join(data.IID[::-1]))
    assert fit("--kinship k.rel", pheno="related.csv").code == 0
    res = model(data, snps, FORMULA, kinship=kinship).fit()
    assert res.heritability > 0.3
    assert_effects(read("out/selected.tsv"), res)


def test_components_join_the_formula_and_serve_prediction(files, fit, gacm, read):
    data, snps = files
    assert fit("--pcs 2 --selected rs1").code == 0
    both = data.join(gs.Genotypes(snps).pca(2).reset_index(drop=True))
    res = model(both, snps, f"{FORMULA} + PC1 + PC2").fit(selected=["rs1"])
    assert_effects(read("out/selected.tsv"), res)
    line = "predict --model out --bfile study --pheno pheno.csv --out new"
    assert "give --covar its pcs.tsv" in gacm(line).err
    assert gacm(f"{line} --covar out/pcs.tsv").code == 0
    np.testing.assert_allclose(read("new/predictions.tsv")["mean"], res.fittedvalues, atol=1e-6)


def test_each_table_takes_its_own_sheet(files, fit, read):
    data, snps = files
    with pd.ExcelWriter("book.xlsx") as book:
        data[["IID", "y"]].to_excel(book, sheet_name="outcomes", index=False)
        data[["IID", "a", "sex"]].to_excel(book, sheet_name="visit", index=False)
    assert "Choose one with --sheet." in fit(pheno="book.xlsx").err
    assert fit("--covar book.xlsx --sheet outcomes visit", pheno="book.xlsx").code == 0
    assert_effects(read("out/selected.tsv"), model(data, snps, FORMULA).fit())


def test_names_that_a_spreadsheet_would_run_stay_text(files, fit, read, tmp_path):
    write_bed(tmp_path, files[1].rename(columns={"rs1": "=1+1"}))
    run = fit()
    assert list(read("out/selected.tsv").index) == ["'=1+1", "rs4"]
    assert set(read("out/curves.tsv").index) == {"'=1+1", "rs4"}
    assert "Put a ' before 1 cell of selected.tsv" in run.err
    assert gs.load_model("out/model.json").selected == ["=1+1", "rs4"]


def test_a_fit_without_snps_or_a_portable_form_still_has_its_tables(fit, read):
    run = fit(formula="b ~ gacm(snps, env=[a]) + I(w - w.mean())")
    assert run.code == 0 and "Wrote no model.json" in run.err and "model.json" not in run.out
    assert read("out/selected.tsv").empty and read("out/curves.tsv").empty


def test_the_mice(reference_data, fit, read):
    mice = reference_data / "mice"
    run = fit(
        f"--bfile {mice / 'mice'} --region 1",
        "hdl ~ gacm(snps) + C(sex)",
        genotypes=None,
        pheno=mice / "pheno.csv",
    )
    names = [*read("out/selected.tsv").index, *read("out/proxies.tsv").proxy]
    assert run.code == 0 and any(name.startswith("rs13476237") for name in names)


def test_the_bayesian_fit_is_reported_and_predicts_from_its_draws(files, gacm, read, tmp_path):
    flags = "--bayes --draws 100 --chains 2 --expected-snps 3 --seed 5 --out out"
    run = gacm(f"fit --bfile study --pheno pheno.csv --formula '{FORMULA}' {flags}")
    data, snps = make(n=20, p=8, seed=1)
    with quiet():
        res = model(*files, FORMULA).fit_bayes(100, 2, {"expected_snps": 3}, seed=5)
        expected = res.get_prediction(data, snps).summary_frame()
    assert run.code == 0 and ((res.pip > 0) & (res.pip < 0.5)).any()
    assert_effects(read("out/selected.tsv"), res)
    np.testing.assert_allclose(read("out/pip.tsv").pip, res.pip)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "--draws 400" in " ".join(run.out.split()) and "draws=" not in run.out + page
    assert "2 chains of 100 draws" in page and "inclusion probability" in page
    data.assign(IID=files[0].IID).to_csv("new.csv", index=False)
    write_bed(tmp_path, snps, name="new")
    assert gacm("predict --model out --bfile new --pheno new.csv --out out").code == 0
    np.testing.assert_allclose(read("out/predictions.tsv"), expected, atol=1e-6)
