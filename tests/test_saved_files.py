"""Every kind of object, in files of every format."""

import copy
import functools
import lzma
import pickle
import pickletools
import re
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import saved_objects
from helpers import close, fit, same_fit
from saved_objects import answers

TESTS = Path(__file__).parent
FILES = {path.name.split(".")[0]: path for path in sorted((TESTS / "saved").glob("*.xz"))}


@functools.cache
def contents(file):
    return pickle.loads(lzma.decompress(FILES[file].read_bytes()))


@functools.cache
def current():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdfe.HDFEWarning)
        return saved_objects.in_memory()


NAMES = list(contents("format-1-memory"))


def agree(actual, expected, path=""):
    if isinstance(expected, dict):
        assert set(expected) <= set(actual), path
        for key, value in expected.items():
            agree(actual[key], value, f"{path}/{key}")
    elif isinstance(expected, float | np.ndarray):
        size = np.max(np.abs(np.nan_to_num(expected)), initial=0)
        np.testing.assert_allclose(actual, expected, 1e-6, 1e-7 * size + 1e-13, err_msg=path)
    else:
        assert actual == expected, path


@pytest.mark.parametrize(("file", "name"), [(file, name) for file in FILES for name in contents(file)])
def test_a_file_gives_the_answers_of_the_release_that_wrote_it(file, name):
    saved, expected = contents(file)[name]
    loaded = pickle.loads(saved)
    assert len(expected) > 0 and loaded.format_version == int(file.split("-")[1])
    agree(answers(loaded), expected)
    again = pickle.loads(pickle.dumps(loaded))
    assert again.format_version == 2
    agree(answers(again), expected)


@pytest.mark.parametrize("name", NAMES)
def test_saving_and_copying_lose_nothing(name):
    original = current()[name]
    others = [pickle.loads(pickle.dumps(original)), copy.copy(original), copy.deepcopy(original)]
    expected = answers(original)
    for other in others:
        assert type(other) is type(original)
        agree(answers(other), expected)


def globals_in(saved):
    """The classes and functions that a file names. Protocol 2 spells each out in one instruction."""
    return {text for op, text, _ in pickletools.genops(pickle.dumps(saved, 2)) if op.name == "GLOBAL"}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_is_plain_data_and_one_public_loader(name):
    saved = current()[name]
    plain = ("numpy", "pandas", "pyarrow", "__builtin__", "_codecs", "saved_objects")
    others = {text for text in globals_in(saved) if re.split("[. ]", text)[0] not in plain}
    others -= {"statsmodels.base.model LikelihoodResultsWrapper"}
    assert others == {"statsmodels_hdfe.saving from_plain"}
    file = pickle.dumps(saved)
    assert b"statsmodels_hdfe._" not in file and b"secret" not in file


def keys_of(value):
    """The keys of a saved object and of all within it, but for the mappings whose keys are the user's names."""
    users = {"attributes", "factors", "spans", "captured", "modules", "transforms", "cov_kwds", "clusters", "extras"}
    users |= {"dropped", "omitted", "coef", "demeaning", "separation", "control", "settings", "vcov", "stats"}
    if hasattr(value, "format_version") and not isinstance(value, type):
        value = value.__getstate__()
    if isinstance(value, dict):
        return set(value).union(*(keys_of(item) for key, item in value.items() if key not in users))
    return set().union(*map(keys_of, value)) if isinstance(value, list) else set()


def test_the_manual_lists_every_key():
    page = (TESTS.parent / "docs" / "saving.md").read_text("utf-8")
    keys = set().union(*(keys_of(getattr(saved, "_results", saved)) for saved in current().values()))
    assert len(keys) > 100 and {key for key in keys if f"`{key}`" not in page} == set()


def test_format_1_opens_when_the_private_classes_have_moved():
    code = """
import lzma, pickle, sys, types
from statsmodels_hdfe.saving import _format1
for path in _format1.PRIVATE:  # As if each module had another name. The package keeps what it has imported.
    if path.startswith(("_solver", "_sample", "_inference", "_data.frame", "_data.terms")):
        sys.modules["statsmodels_hdfe." + path] = types.ModuleType(path)
_format1.provide_old_paths()
saved, expected = pickle.loads(lzma.decompress(open(sys.argv[1], "rb").read()))["results: poisson"]
print(abs(pickle.loads(saved).get_robustcov_results("HC1").bse - expected["another covariance"]["values"]).max())
"""
    assert float(subprocess.check_output([sys.executable, "-c", code, FILES["format-1-memory"]])) < 1e-7


def test_a_copy_keeps_the_columns_that_a_file_leaves_out(data):
    results = fit(data)
    copies, loaded = [copy.copy(results), copy.deepcopy(results)], pickle.loads(pickle.dumps(results))
    assert set(loaded.model.data.frame) == {"y", "x1", "x2", "a", "b"}
    for other in copies:
        same_fit(other.get_robustcov_results("cluster", groups="cl"), fit(data, cluster="cl"))
    with pytest.raises(hdfe.DataError, match="no column 'cl'"):
        loaded.get_robustcov_results("cluster", groups="cl")


def test_thin_binary_results_say_that_residuals_need_rows():
    with pytest.raises(hdfe.NotKeptError, match="remove_data"):
        _ = current()["thin: logit"].resid_pearson


def test_shared_models_and_cycles_survive(data):
    model = smh.poisson("y ~ x1 | a", data)
    model.best = model.fit()
    first, second = pickle.loads(pickle.dumps([model.best, model.fit(cov_type="HC0")]))
    assert first.model is second.model
    same_fit(first.model.best, model.best)


def test_sparse_regressors_are_saved_and_used_without_a_dense_matrix():
    rng, rows, levels = np.random.default_rng(0), 6000, 150
    data = pd.DataFrame({"g": rng.integers(0, levels, rows), "a": rng.integers(0, 10, rows)})
    data["y"] = rng.poisson(3.0, rows)
    results = fit(data, "y ~ C(g) | a")
    results.summary(), results.get_margeff(), results.fixed_effects_sum, results.predict(data)
    file, dense = pickle.dumps(results), 8 * rows * levels
    assert len(file) < dense / 4 and not any("scipy" in text for text in globals_in(results))
    tracemalloc.start()
    loaded = pickle.loads(file)
    fitted, peak = loaded.fittedvalues, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dense / 2 and "exog" not in vars(results.model.data)
    close(fitted, results.predict(data))
    dummies = pd.get_dummies(data.g, drop_first=True, dtype=float).to_numpy()
    for model in (results.model, loaded.model):
        assert type(model.exog) is np.ndarray and model.exog is model.data.exog and np.array_equal(model.exog, dummies)
        assert list(model.data.orig_exog) == model.exog_names and model.data.orig_exog.index.equals(data.index)
