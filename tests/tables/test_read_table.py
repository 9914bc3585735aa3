import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import gacm_sm as gs

CLEAN = "IID,y,bmi,site\n007,1,21.5,Zürich\n7,0,NA,Köln\n12,1,-1.25,Köln\n"
EXPECTED = pd.DataFrame(
    {
        "IID": pd.Series(["007", "7", "12"], dtype=object),
        "y": [1, 0, 1],
        "bmi": [21.5, nan, -1.25],
        "site": pd.Series(["Zürich", "Köln", "Köln"], dtype=object),
    }
)
SPACED = CLEAN.replace(",", " ")
SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  " + SPACED.replace(" ", "   "),
    "tabs under spaces": CLEAN.replace(",", "\t").replace("\t", " ", 3),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("21.5", '"21,5"').replace("-1.25", '"-1,25"'),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "title": "Cohort export, wave 2\n\n" + CLEAN,
    "padded title": "Cohort export,,,\n" + CLEAN,
    "title of four words": "Cohort export wave two\n" + SPACED,
    "rule": CLEAN.replace("\n", "\n---,-,,-\n", 1),
    "total": CLEAN + "Total,2,20.25,\n",
    "repeated header": CLEAN.replace("\n12", "\nIID,y,bmi,site\n12"),
    "stray spaces": CLEAN.replace(",", " , ").replace("Köln", '"Köln" '),
    "hash": "#" + CLEAN,
    "dot": CLEAN.replace("NA", "."),
    "nan": CLEAN.replace("NA", "NaN"),
    "spreadsheet error": CLEAN.replace("NA", "#DIV/0!"),
    "typography": CLEAN.replace("-", "\u2212").replace("21", "\uff12\uff11"),
    "decomposed": CLEAN.replace("ö", "o\u0308", 1),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return gs.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("name", SPELLINGS)
def test_one_table_however_it_is_saved(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]), EXPECTED)


def test_what_was_skipped_is_noted(read):
    assert read("Title\n" + SPELLINGS["total"]).attrs["notes"] == [
        "Skipped 1 line above the table in a.txt.",
        "Skipped the last row of a.txt, which begins with 'Total'.",
    ]


def test_code_pages(read):
    mixed = CLEAN.encode().replace("ö".encode(), b"\xf6", 1)
    for content in (CLEAN.encode("cp1252"), mixed):
        with pytest.warns(UserWarning, match="read as Windows-1252"):
            pd.testing.assert_frame_equal(read(content), EXPECTED)
    assert read("id,city\na,Łódź\n".encode("cp1250"), encoding="cp1250")["city"][0] == "Łódź"


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("id,x\na,1.234\nb,2.500\n", {}, [1.234, 2.5]),
        ("id;x\na;1.234,5\nb;2.500\n", {}, [1234.5, 2500]),
        ("id\tx\na\t1,234.5\nb\t2,500\n", {}, [1234.5, 2500]),
        ("id;x;z\na;1,234;0,5\nb;2;1\n", {}, [1.234, 2]),
        ("id;x\na;1,234\nb;2\n", {"decimal": "."}, [1234, 2]),
        ("id,x\na,-99.0\nb,?\nc,k.A.\nd,1e3\n", {"na_values": [-99, "k.A."]}, [nan] * 3 + [1000]),
        ("state,x\nID,1\nWA,2\n", {}, [1, 2]),
        ("id,x\na,01\nb,12\nc,01\n", {}, [1, 12, 1]),
        ("id,x,drugs\na,1,p;q\nb,2,r;s\n", {}, [1, 2]),
        ('"x" "z"\n"a" 5 1\n"b" 6 2\n', {}, [5, 6]),
        ("FID IID\tx\nf a\t5\nf b\t6\n", {}, [5, 6]),
    ],
)
def test_numbers(read, text, options, values):
    assert_array_equal(read(text, **options)["x"], values)


def test_text_stays_text(read):
    table = read(
        "animal,key,IID,smoker,flag,=1+1\n007,1.10,NA,None,TRUE,<b>\n7,1.1,1e3,NA,,=A1\n", id="key"
    )
    assert table.iloc[0].tolist() == ["007", "1.10", "NA", "None", True, "<b>"]
    assert table.iloc[1].isna().tolist() == [False] * 3 + [True] * 2 + [False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;x\na;1,234\nb;2\n", "'1,234' on line 2.*decimal="),
        ("id;x;z\na;1.234;0,5\nb;2;1\n", "'1.234' on line 2.*decimal="),
        ("id;x\na;1,5\nb;2.5\n", "'1,5' on line 2 and '2.5' on line 3"),
        ("id,x\na,1,5\nb,2,5\n", "Line 2.*3 cells"),
        ("id x z\na 1 2\nb 3\nc 4 5\n", "Line 3.*2 cells"),
        ("id x\n1 5 2\n2 6 3\n", "Line 2.*3 cells"),
        ('id,x\na,1\nb,"2\nc,3\n', "quotation mark.*line 3"),
        ("id,x,x\na,1,2\n", "two columns named 'x'"),
        ("a 1 2.5\nb 2 3.5\n", "no header"),
        ("id,x\n,kg\na,1\nb,2\n", "Lines 1 and 2"),
        ("FID IID t\n0 a -9\n0 b -8.5\n", "plink=True"),
        ("id,x\n", "no rows"),
        ("\n", "is empty"),
        (b"\x00\x01\x02\x03" * 9, "not a text file"),
        (b"\xd0\xcf\x11\xe0", "Excel"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("id,x\na,1\nb,<0.5\nc,2\n", "kept as text, because of line 3", ["1", "<0.5", "2"]),
        ("id,x\na,Male\nb,male\n", "upper and lower case", ["Male", "male"]),
        ("id,x\na,-9\nb,1\nc,2\n", r"na_values=\[-9\]", [-9, 1, 2]),
        ("FID IID x\n0 a 1\n", "may or may not be", [1]),
    ],
)
def test_doubtful_values_are_kept_with_a_warning(read, text, message, values):
    with pytest.warns(UserWarning, match=message):
        assert read(text)["x"].tolist() == values


class TestPlinkCodes:
    TEXT = "#FID IID y sex bmi\n0 a 1 1 20\n0 b 2 2 -9\n0 c -9 2 30\n0 d 2 1 25\n"

    def test_a_phenotype_file(self, read):
        with pytest.warns(UserWarning, match="in 2 cells.*1 control and 2 cases") as caught:
            table = read(self.TEXT)
        assert_array_equal(table.iloc[:, 2:].T, [[0, 1, nan, 1], [1, 2, 2, 1], [20, nan, 30, 25]])
        assert " ".join(table.attrs["notes"]) == str(caught[0].message)

    def test_they_can_be_turned_off(self, read):
        assert read(self.TEXT, plink=False)["y"].tolist() == [1, 2, -9, 2]
        for options in ({"case_control": []}, {"name": "covariates.txt"}):
            with pytest.warns(UserWarning, match="Read -9 as missing"):
                assert_array_equal(read(self.TEXT, **options)["y"], [1, 2, nan, 2])

    @pytest.mark.parametrize(
        ("name", "parents", "column"), [("a.fam", "0 0 1", "PHENOTYPE"), ("a.pheno", "", "PHENO1")]
    )
    def test_files_without_a_header(self, read, name, parents, column):
        text = "".join(f"f 0{i} {parents} {code}\n" for i, code in enumerate([2, 1, 0, -9]))
        with pytest.warns(UserWarning, match="1 zero read as missing"):
            table = read(text, name)
        assert_array_equal(table[column], [1, 0, nan, nan])
        assert table["IID"].tolist() == ["00", "01", "02", "03"]

    def test_a_count_keeps_its_zeros(self, read):
        table = read("FID IID children\n0 a 0\n0 b 1\n0 c 2\n")
        assert table["children"].tolist() == [0, 1, 2]
        assert "case_control=" in table.attrs["notes"][0]

    def test_a_named_column(self, read):
        with pytest.warns(UserWarning, match="Recoded 'y'"):
            assert read("id,y\na,2\nb,1\n", case_control="y")["y"].tolist() == [1, 0]
        assert read("id,y\na,1\nb,0\n", case_control="y")["y"].tolist() == [1, 0]
        with pytest.raises(ValueError, match="holds '3'"):
            read("id,y\na,2\nb,3\n", case_control="y")


def test_the_types_of_a_sample_file_are_no_person(read):
    assert read("ID_1 ID_2 x\n0 0 C\nf a 1.5\n", "a.sample")["x"].tolist() == [1.5]


class TestWorkbooks:
    def save(self, folder, **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
            page["A3"].number_format = "000"
        book.save(folder / "a.xlsx")
        return folder / "a.xlsx"

    ROWS = (["Export"], ["IID", "x", "z"], [7, 1.234, "0,5"], ["7", None, "1,5"])

    def test_cells_are_read_as_they_are_shown(self, tmp_path):
        table = gs.read_table(self.save(tmp_path, data=self.ROWS))
        assert table["IID"].tolist() == ["007", "7"]
        assert_array_equal(table[["x", "z"]], np.array([[1.234, 0.5], [nan, 1.5]]))

    def test_several_sheets(self, tmp_path):
        with pytest.warns(UserWarning, match="the sheet 'data'"):
            assert len(gs.read_table(self.save(tmp_path, about=[["Hello"]], data=self.ROWS))) == 2
        path = self.save(tmp_path, old=self.ROWS, new=[*self.ROWS, [9, 1, 1]])
        with pytest.raises(ValueError, match="'old', 'new'"):
            gs.read_table(path)
        assert len(gs.read_table(path, sheet="new")) == 3

    def test_an_uncomputed_formula_is_not_a_missing_value(self, tmp_path):
        with pytest.raises(ValueError, match=r"B5.*formula"):
            gs.read_table(self.save(tmp_path, data=[*self.ROWS, [9, "=1+1", 1]]))

    def test_a_missing_reader_names_its_extra(self, tmp_path, monkeypatch):
        path = self.save(tmp_path, data=self.ROWS)
        monkeypatch.setitem(sys.modules, "openpyxl", None)
        with pytest.raises(ImportError, match=r"gacm_sm\[excel\]"):
            gs.read_table(path)
