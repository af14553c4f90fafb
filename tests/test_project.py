"""The manual's code, the examples, the layers, and what happens without the extras."""

import ast
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import statsmodels_hdfe as hdfe

from helpers import fit

ROOT, PACKAGE = Path(__file__).parents[1], Path(hdfe.__file__).parent
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
NEEDS = {".plot_": "matplotlib", "stargazer": "stargazer", "import maketables": "maketables", "dask": "dask.dataframe"}


def stable(text):
    return [line.rstrip() for line in text.strip().splitlines() if not line.startswith("Date:")]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        for module in (module for sign, module in NEEDS.items() if sign in code):
            pytest.importorskip(module)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hdfe.HDFEWarning)
            exec(code, names)
        ours = [w.category.__name__ for w in caught if issubclass(w.category, hdfe.HDFEWarning)]
        assert ours == re.findall(r"# (\w+Warning)", code)
        printed = capsys.readouterr().out
        assert not shown or stable(printed) == stable(shown)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("example", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d{3}", printed) and "nan" not in printed and "False" not in printed


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = ((ROOT / path).read_text("utf-8") for path in ("README.md", "docs/api.rst"))
    pages = {page.name for page in (ROOT / "docs").glob("*.md")} - {"index.md"}
    assert {page for page in pages if f"(docs/{page})" not in readme} == set()
    names = {*hdfe.__all__, *hdfe.did.__all__} - set(vars(hdfe.exceptions))
    assert {name for name in names if not re.search(rf":: (\S+\.)?{name}\b", reference)} == set()


LAYERS = [
    "_typing",
    "_progress",
    "exceptions",
    "settings",
    "_kernels",
    "_solver",
    "_sample",
    "_arguments",
    "datasets",
    "_saved",
    "_data",
    "_estimation",
    "_inference",
    "_post",
    "_results",
    "_models",
    "_tools",
    "_groups",
    "formula",
    "distributed",
    "did",
    "saving",
    "__init__",
]


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    place = LAYERS.index(parts[0])
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            assert LAYERS.index((node.module or node.names[0].name).split(".")[0]) < place
        elif isinstance(node, ast.Import | ast.ImportFrom) and place <= LAYERS.index("_sample"):
            assert not re.search("pandas|statsmodels|patsy", ast.unparse(node))


def test_a_missing_extra_is_named(data, monkeypatch):
    results = fit(data)
    for module in ("numba", "matplotlib.pyplot", "dask.dataframe"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        results.plot_coefficients()
    from statsmodels_hdfe import distributed

    with pytest.raises(ImportError, match=r"\[dask\]"):
        distributed.poisson("y ~ x1 | a", data)
    monkeypatch.setenv("STATSMODELS_HDFE_KERNELS", "numba")
    with pytest.raises(ImportError, match=r"\[fast\]"):
        fit(data)
    monkeypatch.setenv("STATSMODELS_HDFE_KERNELS", "fortran")
    with pytest.raises(ValueError, match="STATSMODELS_HDFE_KERNELS"):
        fit(data)


def test_a_small_fit_loads_no_extra(monkeypatch):
    monkeypatch.delenv("STATSMODELS_HDFE_KERNELS", raising=False)
    code = (
        "import sys, statsmodels_hdfe as h; h.PoissonHDFE([1, 3, 2, 6], absorb=[0, 0, 1, 1]).fit().summary();"
        "print(sorted({'numba', 'dask', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert (PACKAGE / "py.typed").exists()


def test_a_fit_in_a_thread_that_outlives_the_main_one(monkeypatch):
    monkeypatch.setenv("STATSMODELS_HDFE_KERNELS", "numpy")
    code = """
import threading, numpy as np, statsmodels_hdfe as h
def work():
    threading.main_thread().join()
    rows = np.arange(120_000)
    print(h.PoissonHDFE(1 + rows % 7, np.sin(rows), absorb=rows // 8, demeaning=h.Demeaning(threads=2)).fit().converged)
threading.Thread(target=work).start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300).strip() == "True"
