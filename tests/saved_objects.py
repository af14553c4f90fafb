"""One of everything that can be saved, and what each must still answer. It uses only the interface of 6bca058."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import panel

FORMULA = "y ~ np.log(x2) + g + standardize(x1) + level | a[t] + c:d | cl"
ROWS = 150


class Normal(hdfe.GroupLikelihoodModel):
    """A user's likelihood, with an attribute of its own."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.precision = 2.0

    def loglike_group(self, params, endog, exog):
        return -self.precision * np.sum((endog - exog @ params) ** 2) / 2


class Tagged(hdfe.PoissonHDFE):
    """A user's model, whose constructor needs more than a file has."""

    def __init__(self, endog, exog, absorb, tag):
        self.tag = tag
        super().__init__(endog, exog, absorb=absorb)


def sample():
    data = panel(rows=ROWS).assign(a=lambda d: d.a % 8, unused="a secret that the model never saw")
    data.loc[data.a == 0, "y"] = 0.0
    data.loc[5, "x1"] = np.nan
    return data.assign(level=data.a % 3).set_axis(data.index * 2 + 1)


def models(data):
    links, complete = sm.families.links, data.dropna()
    arrays = complete.y.to_numpy(), complete[["x1", "x2"]].to_numpy()
    return {
        "poisson": smh.poisson(FORMULA, data, exposure="pop", var_weights="w"),
        "three effects": smh.poisson("y ~ x1 + x2 | c:d + a:d + b", data, subset=data.t > 1990, offset="off"),
        "no effects": smh.poisson("y ~ x1 + g", data, freq_weights="f"),
        "arrays": hdfe.PoissonHDFE(*arrays, absorb=complete.a.to_numpy(), separation=["fe", "relu"]),
        "subclass": Tagged(*arrays, complete.c.to_numpy(), "mine"),
        "logit": smh.logit("binary ~ x1 | c + d", data),
        "probit": smh.probit("binary ~ x1 | c", data, demeaning=hdfe.Demeaning(method="cg")),
        "cloglog": smh.glm("binary ~ x1 | d", data, family=sm.families.Binomial(links.CLogLog())),
        "gamma": smh.glm("positive ~ x1 | c", data, family=sm.families.Gamma(links.Power(0.5), check_link=False)),
        "inverse gaussian": smh.glm("positive ~ x1 | c", data, family=sm.families.InverseGaussian(links.Log())),
        "ols": smh.ols("real ~ x1 + x2 | c + d", data),
        "ols without a constant": smh.ols("real ~ 0 + x1", data),
        "negative binomial": smh.negativebinomial("y ~ x1 | a + d", data, init_theta=2.0),
        "fixed dispersion": smh.negativebinomial("y ~ x1 | c", data, alpha=0.5),
        "group likelihood": Normal.from_formula("real ~ x1", data, groups="cl"),
    }


def in_memory():
    data = sample()
    built = models(data)
    objects = {f"model: {name}": model for name, model in built.items()}
    objects |= {f"results: {name}": model.fit() for name, model in built.items()}
    for name, model in built.items():
        thin = (models(data)[name] if name == "group likelihood" else model).fit()
        thin.summary()
        thin.remove_data()
        objects[f"thin: {name}"] = thin
    plain, results = smh.poisson("y ~ x1 + x2 | a + b", data), objects["results: poisson"]
    lags = {"maxlags": 2, "time": "t"}
    covariances = {
        "nonrobust": {"small_sample": "fixest"},
        "HC3": {},
        "cluster": {"groups": "a + cl", "small_sample": "fixest", "use_t": True},
        "dyadic": {"groups": "cl + cl2"},
        "HAC": {"maxlags": 2, "kernel": lambda lags: 1 / np.arange(1, lags + 2)},
        "hac-panel": {"groups": "cl", **lags},
        "hac-groupsum": lags,
    }
    objects |= {f"results: {name}": plain.fit(cov_type=name, cov_kwds=kwds) for name, kwds in covariances.items()}
    lean = hdfe.FitControl(keep_demeaned=False, keep_hessian=False, keep_effects=False)
    objects |= {
        "results: expectile": plain.fit(expectile=0.7),
        "results: lean": plain.fit(control=lean),
        "results: unwrapped": plain.fit()._results,
        "thin: keep_data": plain.fit(control=hdfe.FitControl(keep_data=False)),
        "margins": results.get_margeff(method="eydx"),
        "margins of each row": plain.fit().get_margeff(at="all"),
        "prediction": results.get_prediction(),
        "prediction with t": objects["results: ols"].get_prediction(),
        "prediction with a power link": objects["results: gamma"].get_prediction(),
        "prediction of the index": objects["results: probit"].get_prediction(which="linear"),
        "separation of a fit": objects["results: arrays"].separation,
        "separation": hdfe.find_separation(data.y, data[["x2"]], absorb=data.a),
        "demeaned": hdfe.demean(data[["x2", "real"]], data[["a", "b"]]),
        "summary": results.summary(),
        "summary2": results.summary2(),
        "table": hdfe.summary_col([results, objects["results: ols"]]),
        "adapter": results.to_maketables(),
    }
    objects["results: unwrapped"].note = "the user's own"
    return objects


def on_dask():
    import dask.dataframe as dd

    from statsmodels_hdfe import distributed

    frame = dd.from_pandas(sample().drop(columns=["g", "unused"]), npartitions=2)
    return {"thin: dask": distributed.poisson("y ~ x1 + np.log(x2) | a + b | cl", frame, exposure="pop").fit()}


def _new_rows(results):
    data = sample().dropna().query("a > 0")
    if hasattr(results.model, "formula"):
        return results.predict(data)
    return results.predict(data[["x1", "x2"]].to_numpy(), absorb=data["c" if hasattr(results.model, "tag") else "a"])


def _text(table):
    return [line for line in str(table).splitlines() if "Date:" not in line and "Iterations" not in line]


_MEMBERS = """params bse pvalues nobs df_model df_resid df_resid_inference scale llf llnull aic bic deviance
null_deviance pearson_chi2 rsquared rsquared_within alpha converged cov_type clusters omitted expectile use_t
fittedvalues resid_pearson sample dropped absorbed hessian demeaned fixed_effects fixed_effects_sum components
endog exog offset exposure freq_weights var_weights exog_names endog_names wnobs init_theta formula groups
margeff margeff_se margeff_options names predicted se row_labels separated certificate r2 methods decided relu_log
values iterations tag precision note __maketables_coef_table__ __maketables_fixef_string__""".split()  # noqa: SIM905
_CALLS = {
    "fit": lambda model: model.fit().params,
    "summary": lambda saved: _text(saved.summary()),
    "summary_frame": lambda saved: saved.summary_frame(),
    "text": lambda table: _text(table.as_text()) + _text(table.as_latex())[:3],
    "predict": lambda results: _new_rows(results) if hasattr(results, "wald_df") else None,
    "margins": lambda results: results.get_margeff().summary_frame() if hasattr(results, "wald_df") else None,
    "through the formula": lambda results: (
        results.get_margeff(variables="x1").margeff_se if hasattr(results, "wald_df") else None
    ),
    "another covariance": lambda results: results.get_robustcov_results("HC1").bse,
    "intervals": lambda results: results.get_prediction().conf_int()[:5] if hasattr(results, "wald_df") else None,
    "separation": lambda results: results.separation.separated,
}


def _simple(value):
    """A value as lists, dicts, text and arrays of numbers, which every version of pandas can read."""
    if isinstance(value, pd.DataFrame):
        return {str(name): _simple(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"labels": " ".join(map(str, value.index)), "values": _simple(np.asarray(value))}
    if isinstance(value, dict):
        return {str(key): _simple(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.Index | list | tuple):
        values = np.asarray(value)
        return values.astype(float) if values.dtype.kind in "biuf" else [str(item) for item in value]
    return value if isinstance(value, str | None) else float(value)


def answers(saved):
    """All that an object tells, by question. Questions that it lacks or refuses are left out."""
    questions = {name: lambda saved, name=name: getattr(saved, name) for name in _MEMBERS} | _CALLS
    found = {}
    for name, ask in questions.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                value = ask(saved)
            except (AttributeError, TypeError, hdfe.HDFEError):
                continue
        if not callable(value):
            found[name] = _simple(value)
    return found
