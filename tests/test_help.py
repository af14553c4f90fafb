"""What help() and an editor show: examples that run, sources that the manual lists, and real types."""

import doctest
import importlib
import inspect
import pkgutil
import re
import sys
import typing
from pathlib import Path

import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe import did, distributed
from statsmodels_hdfe._inference import registry

NEEDS = {".plot_": "matplotlib", "import maketables": "maketables", "import dask": "dask.dataframe"}
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(hdfe.__path__, "statsmodels_hdfe.")
    if "_kernels." not in found.name
]
# A method that is defined beside its class is found twice.
EXAMPLES = {
    test.docstring: test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
}.values()

PUBLIC = [getattr(module, name) for module in (hdfe, smh, distributed, did, hdfe.datasets) for name in module.__all__]
CLASSES = [item for item in PUBLIC if inspect.isclass(item) and not issubclass(item, Exception)]
FUNCTIONS = [item for item in PUBLIC if inspect.isfunction(item)]
METHODS = {
    method
    for owner in CLASSES
    for name, member in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_")
    and inspect.isfunction(method := getattr(member, "__func__", member))
    and method.__module__.startswith("statsmodels_hdfe")
    and not method.__doc__.startswith("Not available")
}
# What subclasses override and what the package calls itself.
HOOKS = {"initialize", "with_problem", "problem_at", "measures_of_fit", "of", "changed"}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.removeprefix("statsmodels_hdfe."))
def test_an_example_runs_alone_and_prints_what_it_shows(example):
    for module in (module for sign, module in NEEDS.items() if sign in example.docstring):
        pytest.importorskip(module)
    example.globs, report = {"__name__": "example"}, []
    failed = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(
        example, out=report.append
    )[0]
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    assert not failed, "".join(report)


def test_every_public_name_has_an_example():
    likelihood = {"loglike_group", "loglikeobs", "score_obs", "score", "hessian"}
    overridden = {getattr(hdfe.GroupLikelihoodModel, name) for name in likelihood}
    methods = [method for method in METHODS - overridden if method.__name__ not in HOOKS]
    assert len(methods) > 30
    assert [item.__qualname__ for item in (*CLASSES, *FUNCTIONS, *methods) if ">>>" not in item.__doc__] == []


def test_the_manual_lists_every_source():
    page = " ".join((Path(__file__).parents[1] / "docs" / "references.md").read_text("utf-8").split())
    cited = [
        " ".join(entry.split())
        for example in EXAMPLES
        for section in re.findall(r"References\n *-+\n(.*?)\n\n", example.docstring, re.DOTALL)
        for entry in section.split("* ")[1:]
    ]
    assert len(cited) > 30 and [entry for entry in cited if entry not in page] == []


def test_public_functions_name_what_they_return():
    vague = [f.__qualname__ for f in (*FUNCTIONS, *METHODS) if f.__annotations__["return"] == "Any"]
    assert vague == ["get_distribution"]  # SciPy's frozen distributions have no public class.


def test_an_editor_offers_every_covariance_type():
    offered = typing.get_args(typing.get_args(registry.CovType)[0])
    assert list(offered) == [name for kind in registry.TYPES for name in kind.KEYWORDS]
