import ast
import doctest
import graphlib
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import gacm_sm as gs
from gacm_sm import _runtime

ROOT = Path(gs.__file__).parent
LAYERS = [
    "_typing", "_messages", "_runtime", "_tables", "_genotypes", "_design", "_fitting",
    "_inference", "_bayes", "_plots", "_portable", "_results", "_model", "datasets", "_cli",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.name.startswith("__")
}


def imports(module):
    """What a module imports when it runs, inside functions too."""
    tree = ast.parse(MODULES[module].read_text())
    tree.body = [node for node in tree.body if "if TYPE_CHECKING" not in ast.unparse(node)]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gacm_sm."):
            source = node.module.removeprefix("gacm_sm.")
            yield source
            yield from {f"{source}.{alias.name}" for alias in node.names} & set(MODULES)


def test_imports_point_one_way():
    graph = {module: set(imports(module)) for module in MODULES}
    for module, sources in graph.items():
        layers = [LAYERS.index(name.split(".")[0]) for name in (module, *sources)]
        assert layers[0] == max(layers), module
    # This raises on a cycle within a layer.
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_importing_the_package_is_light():
    code = "import sys, gacm_sm._cli.main; print({'statsmodels', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", gs.__all__)
def test_public_names_are_documented(name):
    assert getattr(gs, name).__doc__


def test_docstring_examples():
    outcome = doctest.testmod(sys.modules[gs.Genotypes.__module__])
    assert outcome.attempted and not outcome.failed


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    njit = numba.njit
    # numba compiles helpers of its own on first use, and those must not meet the refusal.
    njit(lambda x: x)(1)

    def refusing(cache=False, **options):
        if cache:
            raise RuntimeError("no locator available")
        return njit(**options)

    monkeypatch.setattr(numba, "njit", refusing)
    assert _runtime.kernel(lambda x: x + 1)(1) == 2


@pytest.mark.parametrize(("terminal", "show"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(monkeypatch, capsys, terminal, show):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with _runtime.progress_bar(show, "Working", "steps", 2) as bar:
        bar.refresh()
    assert ("Working" in capsys.readouterr().err) == (terminal and show)
