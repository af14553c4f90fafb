"""Regressors that are mostly zero stay sparse from the formula or the matrix, and equal the dense ones."""

import pickle
import pickletools
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import sparse

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._data.arrays import from_arrays
from statsmodels_hdfe._data.frame import Frame
from statsmodels_hdfe._data.specification import Specification
from statsmodels_hdfe._solver.regressors import SparseColumn, as_dense
from statsmodels_hdfe.formula._build import from_formula

from helpers import close, fit, same_fit


def read(formula, data, **keywords):
    return from_formula(formula, data, None, None, None, {}, **keywords)


def matrix(columns):
    return np.column_stack([as_dense(column) for column in columns])


def dummies(data, dtype=float):
    return pd.get_dummies(data.cl, prefix="cl", drop_first=True).astype(dtype)


@pytest.mark.parametrize(
    ("right", "thin"),
    [
        ("C(a)", 19),
        ("0 + C(a):C(d)", 80),
        ("C(a) * g * x1", 118),
        ("C(a, Treatment(3)) * bs(x2, df=4)", 95),
        ("C(a, Sum):C(b, Sum)", 239),
        ("0 + C(a, Sum)", 19),
        ("C(a, Helmert) + C(b, Poly) + C(c, Diff)", 0),
        ("g:C(b, Helmert)", 24),
    ],
)
def test_codings_equal_patsys(data, right, thin):
    variables, expected = read(f"y ~ {right}", data), patsy.dmatrix(right, data)
    assert variables.spec.names == expected.design_info.column_names
    close(matrix(variables.x), expected, 1e-12, 1e-14)
    columns = [column for column in variables.x if isinstance(column, SparseColumn)]
    assert len(columns) == thin and all((np.diff(column.rows) > 0).all() for column in columns)


def test_a_gap_is_stored_once_for_a_term(data):
    spoiled = data.assign(cl=data.cl.where(data.index >= 5), x1=data.x1.where(data.index != 9))
    assert np.isnan(matrix(read("y ~ C(cl):x1 | a", spoiled).x)).sum() <= 7
    results = fit(spoiled, "y ~ C(cl):x1 | a")
    same_fit(results, fit(spoiled.dropna(), "y ~ C(cl):x1 | a"))
    with pytest.warns(hdfe.PredictionWarning, match="7 rows"):
        predicted = results.predict(spoiled.assign(cl=spoiled.cl.where(data.index != 20, 99)))
    assert list(np.flatnonzero(predicted.isna())) == [0, 1, 2, 3, 4, 9, 20]
    with pytest.raises(hdfe.DataError, match=r"'C\(cl\)\[T.1.0\]' is missing in 5 rows"):
        fit(spoiled, "y ~ C(cl) | a", missing="raise")


def repeated_entries(values):
    half = sparse.coo_array(values.to_numpy() / 2)
    return sparse.coo_array((np.tile(half.data, 2), (np.tile(half.row, 2), np.tile(half.col, 2))), half.shape)


FORMS = {
    **{name: getattr(sparse, name) for name in ("csr_array", "csc_matrix", "lil_array", "dok_matrix", "bsr_array")},
    "repeated entries": repeated_entries,
    **{f"fill {fill}": lambda x, fill=fill: x.astype(pd.SparseDtype(float, fill)) for fill in (0, 1, np.nan)},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [3, 25])
def test_sparse_exog(data, form, columns):
    x = pd.concat([data.x1, dummies(data)], axis=1).iloc[:, :columns]
    given, expected = FORMS[form](x), hdfe.PoissonHDFE(data.y, x, absorb=data.a).fit()
    results = hdfe.PoissonHDFE(data.y, given, absorb=data.a).fit()
    same_fit(results, expected)
    close(results.model.exog, x)
    close(hdfe.demean(given, data.a).values, hdfe.demean(x, data.a).values, atol=1e-12)
    separated = hdfe.find_separation(data.y * (data.cl != 1), given, absorb=data.a).separated
    assert np.array_equal(separated, data.cl == 1)


def test_sparse_exog_with_a_constant_or_a_fault(data):
    x = dummies(data).assign(one=1.0)
    assert hdfe.PoissonHDFE(data.y, sparse.csr_array(x)).exog_names[-2:] == ["x24", "const"]
    x.iloc[3, 2] = np.nan
    assert hdfe.PoissonHDFE(data.y, sparse.csr_array(x), missing="drop").nobs == 599
    for exog, message in ((x, "'x3' is missing in 1 row"), (x[:10], "exog has 10 rows"), (x * 1j, "real numbers")):
        with pytest.raises(hdfe.DataError, match=message):
            hdfe.PoissonHDFE(data.y, sparse.csr_array(exog))


@pytest.mark.parametrize("dtype", [bool, "int8", float, "boolean", "Int8", "Sparse[bool]", pd.SparseDtype(int, 0)])
def test_dummies_made_by_hand(data, dtype):
    made = dummies(data, dtype)
    frame, formula = pd.concat([data, made], axis=1), f"y ~ x1 + {' + '.join(made)} + cl_1:x2 | a"
    assert sum(isinstance(column, SparseColumn) for column in read(formula, frame).x) >= 25
    results = fit(frame, formula)
    expected = patsy.dmatrix(formula[4:-4], frame.astype(dict.fromkeys(made, bool if "bool" in str(dtype) else float)))
    assert results.model.exog_names == expected.design_info.column_names[1:]
    close(results.model.exog, expected[:, 1:])
    close(results.predict(frame), results.fittedvalues)


@pytest.mark.parametrize("dtype", [bool, "int8", "float32"])
def test_a_long_formula_is_never_dense(dtype):
    rows, columns = 20_000, 1200
    data = pd.get_dummies(np.arange(rows) % columns, prefix="d", dtype=dtype).assign(y=1.0)
    tracemalloc.start()
    variables = read(f"y ~ 0 + {' + '.join(data.columns[:-1])} + 1 - d_7", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * columns and len(variables.x) == columns and variables.spec.names[0] == "Intercept"


def test_the_size_limit_counts_what_is_stored():
    index = np.arange(1_000_000)
    data = pd.DataFrame({"y": 1.0, "g": index % 2000, "unit": index // 10, "other": index % 99_991})
    assert sum(len(column.rows) for column in read("y ~ C(g) | unit", data).x) == 999_500
    for formula in ("y ~ C(g, Helmert) | unit", "y ~ C(g) | unit + other"):
        with pytest.raises(hdfe.SizeError, match="makes 1,999"):
            read(formula, data)
    for exog in (np.ones((20, 30_000)), sparse.eye_array(20, 30_000)):
        with pytest.raises(hdfe.SizeError, match="30,000 columns"):
            hdfe.PoissonHDFE(np.ones(20), exog)


@pytest.mark.parametrize("build", [hdfe.PoissonHDFE, hdfe.OLSHDFE, hdfe.NegativeBinomialHDFE, hdfe.find_separation])
def test_arrays_take_the_limit_too(data, build):
    build(data.y, dummies(data), absorb=data.a, max_design_size=np.inf)
    with pytest.raises(hdfe.SizeError, match="max_design_size above 11,520"):
        build(data.y, dummies(data), absorb=data.a, max_design_size=1000)


def test_plain_data_names_no_class_of_ours(data):
    variables = read("y ~ C(cl, Sum):center(x1) + C(d, Poly) + np.log(x2) | a[t] + b:c | cl", data.assign(secret=1))
    saved = pickle.dumps([variables.spec.to_plain(), variables.frame.to_plain()])
    assert not [text for _, text, _ in pickletools.genops(saved) if "hdfe" in str(text) or text == "secret"]
    spec, frame = (kind.from_plain(plain) for kind, plain in zip((Specification, Frame), pickle.loads(saved)))
    assert (spec.terms, spec.clusters) == (variables.spec.terms, variables.spec.clusters)
    close(matrix(spec.encoder.columns(frame).values()), matrix(variables.x))


def test_sparse_columns_in_every_role(data):
    thin = data.astype({name: pd.SparseDtype(data[name].dtype, 0) for name in ("y", "dummy", "x2", "a", "d", "off")})
    formula = "y ~ dummy + np.log(x2) + C(d) | a | a"
    same_fit(smh.poisson(formula, thin, offset="off").fit(), fit(data, formula, offset="off"))


def test_a_tall_dense_array_is_never_too_wide():
    exog = np.eye(5300, 5200, dtype=bool)
    assert len(from_arrays(np.ones(5300), exog, None, {}).x) == 5200
    with pytest.raises(hdfe.SizeError):
        from_arrays(np.ones(5300), sparse.csr_array(exog), None, {})
