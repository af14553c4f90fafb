import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import oracle
from helpers import FORMULA, X, close, drops, explicit, fit

NAMES = ["x1", "x2", "dummy", "count"]
RIGHT = " + ".join(NAMES)


@pytest.mark.parametrize("clusters", [[], ["cl"], ["cl", "a"]])
def test_average_slopes_equal_the_oracle(kernels, data, clusters):
    expected = oracle.poisson(data.y, data[X], [data.a, data.b], data.off).average_slopes(*(data[c] for c in clusters))
    options = {"use_correction": False} | ({"groups": clusters} if clusters else {})
    results = smh.poisson(FORMULA, data, offset="off").fit(
        cov_type="cluster" if clusters else "robust", cov_kwds=options
    )
    margins = results.get_margeff()
    close([margins.margeff, margins.margeff_se], expected)


ARGUMENTS = [{"at": at, "method": m} for at in ("overall", "mean", "all") for m in ("dydx", "eyex", "dyex", "eydx")]
ARGUMENTS += [
    {"at": at, "method": m, "dummy": True, "count": True} for at in ("overall", "mean") for m in ("dydx", "eydx")
]


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
@pytest.mark.parametrize("arguments", ARGUMENTS, ids=str)
def test_arguments_equal_statsmodels_on_dummies(data, arguments, kind):
    expected = smf.poisson(f"y ~ {RIGHT} + C(a) + C(b)", data).fit(disp=False, tol=1e-12, cov_type=kind)
    expected, margins = (
        expected.get_margeff(**arguments),
        smh.poisson(f"y ~ {RIGHT} | a + b", data).fit(cov_type=kind).get_margeff(**arguments),
    )
    close(margins.margeff, expected.margeff[..., -4:], 1e-6)
    # statsmodels' variance of a discrete change in the log is that of the change in the mean.
    if arguments["at"] != "all" and not (arguments.get("dummy") and arguments["method"] == "eydx"):
        close(
            margins.summary_frame().iloc[:, [0, 1, 2, 4, 5]], expected.summary_frame().iloc[-4:, [0, 1, 2, 4, 5]], 1e-6
        )
        assert list(margins.summary_frame()) == list(expected.summary_frame()) and "x2" in str(margins.summary())


@pytest.mark.parametrize("at", ["median", "zero", "mean"])
def test_points_equal_statsmodels_with_nothing_absorbed(data, at):
    expected = explicit(data, f"y ~ {RIGHT}").get_margeff(at=at)
    margins = smh.poisson(f"y ~ {RIGHT}", data).fit(cov_type="nonrobust").get_margeff(at=at)
    close([margins.margeff, margins.margeff_se], [expected.margeff, expected.margeff_se], 1e-6)


def delta(results, statistic):
    """A statistic of an explicit fit's coefficients and its error, by a complex step."""
    params = results.params.to_numpy()
    gradient = np.array([statistic(params + 1e-20j * step).imag * 1e20 for step in np.eye(len(params))])
    return statistic(params), np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)


def means(formula, data, **changes):
    info = patsy.dmatrix(formula.split("~")[1], data).design_info
    design = np.asarray(patsy.dmatrix(info, data.assign(**changes)))
    return lambda params: np.exp(design @ params)


def test_weights_exposure_and_atexog(kernels, data):
    columns, formula = {"var_weights": "w", "exposure": "pop"}, "y ~ C(a) + C(b) + x1 + x2"
    expected, results = (
        explicit(data, formula, fit={"cov_type": "HC0"}, **columns),
        smh.poisson(FORMULA, data, **columns).fit(cov_type="HC0"),
    )
    mean = means(formula, data, x2=1.5)
    wanted = delta(expected, lambda b: b[-2] * np.average(mean(b) * data["pop"], weights=data.w))
    for atexog in ({1: 1.5}, {"x2": 1.5}, data[X].assign(x2=1.5).to_numpy()):
        margins = results.get_margeff(atexog=atexog)
        close([margins.margeff[0], margins.margeff_se[0]], wanted)


@pytest.mark.parametrize(
    "right", ["x2 + I(x2 ** 2) + x2:dummy + dummy", "np.log(x2) * g", "cr(x2, df=3, constraints='center') + x1"]
)
def test_variables_differentiate_through_the_formula(kernels, data, right):
    formula = f"y ~ {right} + C(a) + C(b)"
    expected, results = (
        explicit(data, formula, fit={"cov_type": "HC0"}),
        smh.poisson(f"y ~ {right} | a + b", data).fit(cov_type="HC0"),
    )
    up, down = (means(formula, data, x2=data.x2 + step) for step in (1e-5, -1e-5))
    margins = results.get_margeff(variables=["x2"])
    assert margins.summary_frame().index.tolist() == ["x2"]
    close([*margins.margeff, *margins.margeff_se], delta(expected, lambda b: np.mean(up(b) - down(b)) / 2e-5), 1e-6)


def test_log_of_a_variable_that_spans_many_orders(data):
    data["size"] = np.exp(6 * data.x1)
    results = fit(data, "y ~ np.log(size) | a + b")
    margins = results.get_margeff(variables="size", method="eyex")
    close([margins.margeff, margins.margeff_se], [results.params, results.bse], 1e-6)


def test_a_categorical_gives_contrasts(kernels, data):
    right = "x1 * C(g, Treatment('south')) + dummy"
    formula = f"y ~ {right} + C(a) + C(b)"
    expected, results = explicit(data, formula), smh.poisson(f"y ~ {right} | a + b", data).fit(cov_type="nonrobust")
    frame = results.get_margeff(variables=["g", "dummy"], dummy=True).summary_frame()
    assert frame.index.tolist() == ["g[T.north]", "g[T.west]", "dummy"]
    for name, high, low in (("g[T.west]", {"g": "west"}, {"g": "south"}), ("dummy", {"dummy": 1}, {"dummy": 0})):
        up, down = means(formula, data, **high), means(formula, data, **low)
        close(frame.loc[name].iloc[:2], delta(expected, lambda b, up=up, down=down: np.mean(up(b) - down(b))))


def test_variables_at_a_point(data):
    results = fit(data, "y ~ x2 + I(x2 ** 2) | a + b")
    (first, second), at = results.params, data.x2.mean()
    mean = np.exp(results.fixed_effects_sum.mean() + first * at + second * at**2)
    close(results.get_margeff(variables="x2", at="mean").margeff, [(first + 2 * second * at) * mean])
    close(results.get_margeff(variables="x2", method="eydx", atexog={"x2": 2}).margeff, [first + 4 * second])


@drops
@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_sample_all_counts_dropped_rows_at_their_limits(data, kind):
    data.loc[:3, ["a", "y"]] = [[50, 0], [50, 0], [51, 7], [52, 2]]
    margins = smh.poisson(FORMULA, data).fit(cov_type=kind).get_margeff(sample="all")
    expected = explicit(data[2:], fit={"cov_type": kind}).get_margeff()
    close(
        [margins.margeff, margins.margeff_se],
        np.array([expected.margeff[-2:], expected.margeff_se[-2:]]) * 598 / 600,
        1e-6,
    )


@drops
def test_an_effect_that_needs_an_omitted_regressor_is_nan(data):
    data["level"] = data.a % 5
    results = fit(data, "y ~ x1 * level | a + b")
    with pytest.warns(hdfe.PredictionWarning, match="level is NaN"):
        margins = results.get_margeff(variables=["x1", "level"])
    assert pd.isna(margins.margeff).tolist() == pd.isna(margins.margeff_se).tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": "middle"}, "at must be"),
        ({"variables": ["x11"]}, "Did you mean 'x1'"),
        ({"variables": ["x2"]}, "neither a derivative nor contrasts"),
        ({"variables": ["t"]}, "varying slope"),
        ({"variables": ["w"]}, "depends on other rows"),
        ({"dummy": True, "method": "eyex"}, "dummy and count"),
        ({"atexog": {"x9": 1}}, "x9"),
        ({"sample": "all", "at": "mean"}, "overall"),
        ({"dummies": True}, "Did you mean 'dummy'"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(data, "y ~ x1 + I(x2 > 1) + t:x1 + I(w - w.mean()) | a[t] + b").get_margeff(**arguments)
