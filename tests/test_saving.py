import copy
import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import close, drops, fit, panel, same_fit

SAVED = Path(__file__).parent / "saved"
FORMULA = "y ~ np.log(x2) + g + standardize(x1) + level | a[t] + c:d | cl"


def sample():
    data = panel(rows=300)
    data.loc[data.a == 0, "y"] = 0.0
    return data.assign(level=data.a % 3)


def fits():
    """What saved/format-1.pickle.gz holds. A new format adds a file, and never rewrites that one."""
    data = sample()
    thin = fit(data, FORMULA, exposure="pop")
    thin.remove_data()
    return {
        "poisson": fit(data, FORMULA, exposure="pop"),
        "thin": thin,
        "logit": smh.logit("binary ~ x1 | c + d", data).fit(),
        "ols": smh.ols("real ~ x1 | c + d", data).fit(),
        "negative binomial": smh.negativebinomial("y ~ x1 | c + d", data).fit(),
    }


def without_date(results):
    return [line for line in str(results.summary()).splitlines() if not line.startswith(("Date", "No. Iter"))]


@drops
def test_a_file_of_format_1_opens_whole():
    saved, new = pickle.loads(gzip.decompress((SAVED / "format-1.pickle.gz").read_bytes())), sample().query("a > 0")
    for name, expected in fits().items():
        results = saved[name]
        same_fit(results, expected)
        close(results.predict(new), expected.predict(new))
        assert results.format_version == 1 and without_date(results) == without_date(expected)
        if name != "thin":
            close(results.get_margeff(variables="x1").margeff_se, expected.get_margeff(variables="x1").margeff_se)
            same_fit(results.get_robustcov_results("HC1"), expected.get_robustcov_results("HC1"))
    assert saved["poisson"].separation.certificate.gt(0).equals(sample().a.eq(0).rename("certificate"))


@drops
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_loads_and_predicts(tmp_path, remove_data):
    data = sample().assign(unused="a secret that the model never saw")
    results = fit(data, FORMULA, exposure="pop")
    expected, new = results.fittedvalues.sum(), data[results.sample]
    results.save(tmp_path / "results", remove_data=remove_data)
    new.to_pickle(tmp_path / "new")
    code = (
        "import pandas, statsmodels.api as sm; r = sm.load('results'); r.summary();"
        "print(r.predict(pandas.read_pickle('new')).sum())"
    )
    close(float(subprocess.check_output([sys.executable, "-W", "error", "-c", code], cwd=tmp_path)), expected)
    assert b"secret" not in (tmp_path / "results").read_bytes()
    same_fit(hdfe.PoissonHDFEResults.load(tmp_path / "results"), results)


def test_remove_data_keeps_nothing_by_row():
    sizes = []
    for rows in (1000, 20_000):
        results = fit(panel(rows=rows), cluster="cl")
        before = str(results.summary())
        results.remove_data()
        assert str(results.summary()) == before and results.model.exog is None
        sizes.append(len(pickle.dumps(results)))
    assert sizes[1] < 1.05 * sizes[0]
    for call in (lambda: results.resid_pearson, results.get_margeff, lambda: results.get_robustcov_results("HC0")):
        with pytest.raises(hdfe.NotKeptError, match="remove_data"):
            call()


def test_local_functions_cost_only_prediction(data):
    results = smh.poisson("y ~ local(x1) | a", data, eval_env={"local": lambda v: v**2})
    results = results.fit(cov_type="HAC", cov_kwds={"maxlags": 2, "kernel": lambda lags: np.ones(lags + 1)})
    loaded = pickle.loads(pickle.dumps(results))
    close(loaded.get_margeff().margeff_se, results.get_margeff().margeff_se)
    with pytest.raises(ValueError, match="'local', which could not be saved"):
        loaded.predict(data)


def test_models_expectiles_and_copies(data):
    model = smh.poisson("y ~ x1 | a + b", data)
    results = model.fit(expectile=0.8)
    same_fit(pickle.loads(pickle.dumps(model)).fit(expectile=0.8), results)
    close(copy.deepcopy(results).get_margeff().margeff_se, results.get_margeff().margeff_se)


def test_a_later_format_is_refused(data):
    state = fit(data)._results.__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        object.__new__(hdfe.PoissonHDFEResults).__setstate__(state)
