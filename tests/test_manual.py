"""The code in the README, the docs and the examples runs, and the README's output is real."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from studies import make, quiet, write_bed

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(p, "python")]


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    """With the files that the page on files reads."""
    data, snps = make()
    ids = [f"p{i}" for i in data.index]
    for chromosome in (1, 2):
        write_bed(tmp_path, snps.iloc[:, chromosome - 1 :: 2], name=f"chr{chromosome}")
    (tmp_path / "unrelated.txt").write_text("\n".join(ids[:250]))
    table = data.assign(IID=ids, bmi=data.y, sleep=data.a)[["IID", "bmi", "sleep", "sex"]]
    table.to_excel(tmp_path / "phenotypes.xlsx", index=False)
    monkeypatch.chdir(tmp_path)
    with quiet():
        yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert {"res", "model"} & set(names)
    if page.name == "README.md":
        assert blocks(page, "text")[0].split() == capsys.readouterr().out.split()


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, capsys):
    runpy.run_path(str(script))
    assert capsys.readouterr().out and pyplot.get_fignums()
