"""Frames as people have them, formulas, bad input, and what must not matter."""

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._data.terms import Term, parse

import cases
from helpers import FORMULA, X, close, drops, fit, same_fit

RICH = "y ~ x1 + np.log(x2) + dummy + g | a + b:d | cl"


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def polars(data):
    return pytest.importorskip("polars").DataFrame({name: column.tolist() for name, column in data.items()})


def unused(data):
    return data.assign(
        a=pd.Categorical(data.a, range(30, -1, -1), ordered=True),
        g=pd.Categorical(data.g, ["east", "north", "south", "west"]),
    )


FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "polars": polars,
    "dict": lambda d: d.to_dict("list"),
    "objects": lambda d: d.astype(object),
    "unused categories": unused,
    "booleans": lambda d: d.astype({"dummy": bool}),
    "small integers": lambda d: d.astype({"a": "int8", "b": "uint8", "y": "int16"}),
    "huge ids": lambda d: d.assign(a=d.a * 2**58 - 2**62, b=d.b.astype("uint64") + np.uint64(2**63)),
    "dates": lambda d: d.assign(
        a=pd.to_datetime(d.a, unit="D", utc=True), b=pd.to_datetime(d.b, unit="D").dt.to_period("D")
    ),
    "accents and mixed": lambda d: d.assign(a=[f"é{v}ß" if v % 2 else v for v in d.a], b=[(v, "x") for v in d.b]),
    "multiindex": lambda d: d.set_index(["a", "b", "cl"]),
    "duplicated index": lambda d: d.set_axis(d.a.to_numpy()),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_give_the_clean_result(data, name):
    data.loc[3, "x1"], data.loc[4, "g"], data.loc[5, "x2"] = np.nan, None, np.nan
    expected = fit(data.dropna(), RICH, exposure="pop")
    frame = FRAMES[name](data.astype({"g": object}).where(data.notna(), None) if name in ("polars", "dict") else data)
    results = fit(frame, RICH, exposure="pop")
    close(np.sort(results.params), np.sort(expected.params))
    close(np.sort(results.bse), np.sort(expected.bse))
    with pytest.warns(hdfe.PredictionWarning):
        close(results.predict(frame).to_numpy()[results.sample], expected.fittedvalues)
    assert [len(values) for values in results.fixed_effects.values()] == [20, 48]
    close(results.get_margeff(variables=["x2", "g"]).margeff, expected.get_margeff(variables=["x2", "g"]).margeff)


@pytest.mark.parametrize("kind", ["stata", "parquet", "float32"])
def test_files(data, tmp_path, kind):
    data = data.astype({"x1": "float32", "x2": "float32", "g": "category"})
    clean = data.astype({"x1": float, "x2": float})
    if kind == "stata":
        data.to_stata(tmp_path / "file.dta")
    elif kind == "parquet":
        pytest.importorskip("pyarrow")
        data.to_parquet(tmp_path / "file.dta")
    same_fit(
        fit(data if kind == "float32" else getattr(pd, f"read_{kind}")(tmp_path / "file.dta"), RICH),
        fit(clean, RICH),
        1e-12,
    )


def test_names_with_spaces(data):
    odd = data.rename(columns={"y": "my y", "x1": "x | 1", "a": "the a", "cl": "a + b", "pop": "the pop"})
    results = fit(odd, 'Q("my y") ~ Q("x | 1") + x2 | Q("the a") + b', "a + b", exposure="the pop")
    same_fit(results, fit(data, cluster="cl", exposure="pop"))
    same_fit(fit(odd, 'Q("my y") ~ Q("x | 1") + x2', absorb=["the a", "b"]), fit(data))
    assert results.model.endog_names == "my y" and list(results.fixed_effects) == ["the a", "b"]


@pytest.mark.parametrize(
    "right",
    [
        "g * x1 + C(d, Sum)",
        "0 + g:C(d) + I(x1 > 0)",
        "bs(x2, df=4):dummy + standardize(x1) + double(w)",
        "C(g, levels=['west', 'north', 'south']) / x1 + C(c, Poly)",
        "outside + np.power(x2, exponent) + I((a > 3) | (b < 2))",
    ],
)
def test_designs_equal_patsys(data, right):
    def double(values):
        return 2 * values

    outside, exponent = np.cos(np.arange(600)), 3  # noqa: F841
    expected, model = patsy.dmatrix(right, data), smh.poisson(f"y ~ {right}", data)
    assert model.exog_names == expected.design_info.column_names
    close(model.exog, expected, 1e-12, 1e-14)


def test_missing_values_inside_expressions(data):
    data.loc[:4, "x2"] = np.nan
    same_fit(
        fit(data, "y ~ standardize(x2) + I(x2 > 1) | a"), fit(data.dropna(), "y ~ standardize(x2) + I(x2 > 1) | a")
    )
    assert fit(data, "y ~ x2.fillna(0) | a").nobs == 600


def test_drop_cols_and_eval_env(data):
    results = fit(data, "y ~ g + f(x1) | a", drop_cols=["g[T.west]"], eval_env={"f": np.abs})
    assert results.model.exog_names == ["g[T.south]", "f(x1)"]
    close(results.predict(data), results.fittedvalues)


def spoil(name, value):
    return lambda data: data.assign(**{name: data[name].where(data.index > 1, value)})


@pytest.mark.parametrize(
    ("change", "formula", "keywords", "message"),
    [
        (spoil("y", -1), FORMULA, {}, "'y' is negative in 2 rows. Drop"),
        (spoil("y", np.inf), FORMULA, {}, "'y' is infinite in 2 rows"),
        (spoil("x2", 0), "y ~ np.log(x2) | a", {}, r"'np.log\(x2\)' is infinite in 2 rows. log\(0\)"),
        (spoil("pop", 0), FORMULA, {"exposure": "pop"}, "exposure 'pop' is not positive in 2 rows"),
        (spoil("w", -1), FORMULA, {"var_weights": "w"}, "var_weights 'w' is negative in 2 rows"),
        (spoil("a", np.nan), FORMULA, {"missing": "raise"}, "'a' is missing in 2 rows.*missing='drop'"),
        (None, FORMULA, {"freq_weights": "w"}, "freq_weights 'w' is not whole in 600 rows"),
        (None, FORMULA, {"offset": np.zeros(5)}, "offset has 5 rows, but the data has 600"),
        (None, FORMULA, {"offset": pd.Series(np.zeros(590))}, "offset lacks 10 rows"),
        (None, FORMULA, {"offset": "of"}, "Did you mean 'off'"),
        (None, FORMULA, {"ofset": "off"}, "Did you mean 'offset'"),
        (None, FORMULA, {"separation": "exactly"}, "must be one of"),
        (None, FORMULA, {"demeaning": "cg"}, "Demeaning"),
        (None, FORMULA, {"subset": np.zeros(600, bool)}, "no rows"),
        (None, FORMULA, {"subset": [True, False]}, "subset"),
        (None, "y ~ dumy | a", {}, "Did you mean 'dummy'"),
        (None, "y ~ np.log(popp) | a", {}, "Did you mean 'pop'"),
        (None, "y ~ x1 | a:cl3", {}, "no column 'cl3'"),
        (None, "y ~ x1 + | a", {}, "Cannot read"),
        (None, "y ~ np.log(x1 | a", {}, "Cannot read"),
        (None, "y x1 | a", {}, "Cannot read"),
        (None, "y ~ x1 | a * b", {}, "expected '\\+'"),
        (None, "y ~ x1 |", {}, "expected a column name"),
        (None, "y ~ x1 | a | b | c", {}, "Cannot read"),
        (None, "y + x2 ~ x1 | a", {}, "exactly one outcome"),
        (None, "g ~ x1 | a", {}, "'g' holds text in 600 rows"),
        (None, "y ~ x1 | a[g]", {}, "'g' holds text"),
        (lambda d: d.assign(x1=np.nan), FORMULA, {}, "'x1' is missing in 600 rows"),
        (lambda d: d.assign(x1=np.nan), "y ~ x1 + g | a", {}, "'x1' is missing in 600 rows"),
        (lambda d: d.assign(x1=pd.Timestamp("2020")), FORMULA, {}, "'x1' has the type datetime"),
        (lambda d: d.rename(columns={"x2": "x1"}), "y ~ x1 | a", {}, "2 columns named 'x1'"),
        (lambda d: d.to_numpy(), FORMULA, {}, "must be a pandas or polars frame"),
    ],
)
def test_bad_input(data, change, formula, keywords, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        fit(change(data) if change else data, formula, **keywords)


def test_bad_arrays(data):
    for arguments, message in (
        ({"exog": data[X][:10].to_numpy()}, "exog has 10 rows"),
        ({"absorb": [data.a, data.b.to_numpy()[:7]]}, "'effect2' has 7 rows"),
        ({"absorb": "a + b"}, "from_formula"),
        ({"exog": data[["x1", "g"]]}, "'g' holds text"),
        ({"exog": data[X].where(data.a > 0)}, "'x1' is missing"),
    ):
        with pytest.raises(hdfe.HDFEError, match=message):
            hdfe.PoissonHDFE(data.y, **arguments)
    with pytest.raises(ValueError, match="Did you mean 'maxiter'"):
        smh.poisson(FORMULA, data).fit(max_iter=3)


def test_the_parser():
    assert parse('a^b + C(Q("c d"))#e[t, u] + f[[t]] + b:a') == [
        Term(("a", "b")),
        Term(("c d", "e"), ("t", "u")),
        Term(("f",), ("t",), False),
    ]


def test_the_parser_returns_or_raises_our_error():
    pieces = [*"ab1 +:^#[](),|~\"'`\\\n\0é", "C(", "Q(", '"a b"', "[[", "]]", "C(" * 2000, '"\\N{"']
    rng, parsed = np.random.default_rng(0), 0
    for _ in range(20_000):
        text = "".join(pieces[k] for k in rng.integers(len(pieces), size=rng.integers(0, 7)))
        try:
            parsed += all(term.parts for term in parse(text))
        except hdfe.FormulaError as error:
            assert "expected" in str(error)
    assert parsed > 500


@drops
@pytest.mark.parametrize("kind", ["three_way", "thin", "cone", "skewed"])
@pytest.mark.parametrize("seed", range(10, 13))
def test_what_must_not_matter(kernels, kind, seed):
    frame, rng = cases.make(kind, seed), np.random.default_rng(seed)
    frame["f"] = rng.integers(1, 3, len(frame))
    x, ids = list(frame.filter(regex="^x")), list(frame.filter(regex="^id"))

    def run(data, effects=ids, **keywords):
        return fit(data, f"y ~ {' + '.join(x)} | {' + '.join(effects)}", **keywords)

    expected = run(frame)
    relabelled = frame.assign(**{name: rng.permutation(99).astype(str)[frame[name]] for name in ids})
    for results in (run(frame.sample(frac=1, random_state=seed)), run(relabelled), run(frame, ids[::-1])):
        same_fit(results, expected)
        close(results.fittedvalues.sort_index(), expected.fittedvalues)
    scaled = run(frame.assign(y=frame.y * 1e5, **{name: frame[name] / 1e4 for name in x}))
    close([scaled.params / 1e4, scaled.bse / 1e4], [expected.params, expected.bse])
    same_fit(run(frame, freq_weights="f"), run(frame.loc[frame.index.repeat(frame.f)]))
