import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import make, model, write_bed

import gacm_sm as gs
from gacm_sm._genotypes import source, standardized


def test_bed_holds_counts_of_a1_and_text_ids(tmp_path):
    snps = make(n=5)[1]
    snps.iloc[2, 3] = np.nan
    path = write_bed(tmp_path, snps, ids=["007", "7", "NA", "a", "b"])
    for given in (path, path.with_suffix(""), str(path.with_suffix(".bim"))):
        genotypes = gs.read_genotypes(given)
        assert_array_equal(genotypes.to_numpy(), snps)
    assert list(genotypes.samples) == ["007", "7", "NA", "a", "b"]
    assert list(genotypes.variants.loc["rs3", ["pos", "counted", "other"]]) == [103, "A", "G"]


def test_bed_equals_plinks_own_export(reference_data):
    folder = reference_data / "formats"
    genotypes = gs.read_genotypes(folder / "plink1" / "some_missing")
    raw = pd.read_csv(folder / "plink_made" / "some_missing_plink19.raw", sep=" ").iloc[:, 6:]
    same = genotypes.variants["counted"].to_numpy() == [c.rsplit("_", 1)[1] for c in raw.columns]
    assert_array_equal(genotypes.to_numpy(), np.where(same, raw, 2 - raw))


def test_individual_major_bed(reference_data):
    assert gs.read_genotypes(reference_data / "formats/plink1/smallmode0").to_numpy().size == 12


def test_damaged_file_sets_are_named(tmp_path):
    path = write_bed(tmp_path, make(n=8)[1])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"study.bed has 26 bytes.*need 27"):
        gs.read_genotypes(path)
    path.write_bytes(b"not a bed")
    with pytest.raises(ValueError, match="does not begin"):
        gs.read_genotypes(path)
    path.with_suffix(".bim").unlink()
    with pytest.raises(FileNotFoundError, match=r"study.bim"):
        gs.read_genotypes(path)


def test_subsetting_by_position_mask_and_label():
    snps = make(n=6)[1]
    part = gs.Genotypes(snps)[1:, ["rs4", "rs2", "rs9"]][[True, False, True, True, False], :2]
    assert_array_equal(part.to_numpy(), snps.loc[[1, 3, 4], ["rs4", "rs2"]])
    assert list(part.samples) == ["1", "3", "4"]
    with pytest.raises(KeyError, match="rs99"):
        part[:, ["rs99"]]


def test_repeated_names_are_numbered_without_a_clash():
    genotypes = gs.Genotypes(np.eye(4), variants=[".", ".", ".#2", "."])
    assert list(genotypes.variants.index) == [".", ".#3", ".#2", ".#4"]


def test_nullable_masked_and_text_values():
    table = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": ["2", "0"], "c": [True, False]})
    assert_array_equal(gs.Genotypes(table).to_numpy(), [[1, 2, 1], [np.nan, 0, 0]])
    assert_array_equal(gs.Genotypes(np.ma.masked_equal([[1, -9]], -9)).to_numpy(), [[1, np.nan]])
    with pytest.raises(ValueError, match=r"'b' holds 'A/G'"):
        gs.Genotypes(table.assign(b=["A/G", "0"]))


def test_streamed_blocks_give_the_fit_of_resident_ones(monkeypatch, tmp_path):
    data, snps = make(p=300)
    snps.iloc[::7, ::3] = np.nan
    resident = model(data, snps).fit()
    monkeypatch.setattr(standardized, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr(source, "_BLOCK_DOUBLES", 300 * 70)
    streamed = model(data, write_bed(tmp_path, snps)).fit()
    assert streamed.selected == resident.selected == ["rs1", "rs4"]
    assert_allclose(streamed.params, resident.params, atol=1e-8)
