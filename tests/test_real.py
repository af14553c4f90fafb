"""Specifications on real trade data, against the values of sparse_oracle.py."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import real
from helpers import close, drops

pytestmark = [drops, pytest.mark.skipif(not real.FOLDER.is_dir(), reason="the real data in ../shared/data is absent")]
SPECS = {spec["name"]: spec for spec in real.specifications()} if real.FOLDER.is_dir() else {}
THREE_WAY = "exporter:year + importer:year"


def check(spec, data):
    results, params = smh.poisson(spec["formula"], data).fit(), pd.Series(spec["params"])
    assert results.converged and results.nobs == spec["nobs"] and list(results.omitted) == list(spec["omitted"])
    assert list(results.params.index) == list(params.index)
    close(results.params, params, 1e-7, 1e-7)
    close(results.bse, pd.Series(spec["bse"]), 1e-6)


@pytest.mark.parametrize("name", SPECS)
def test_specification(name):
    check(SPECS[name], real.load(SPECS[name]))


@pytest.mark.parametrize("unit", [1e-3, 1e6])
@pytest.mark.parametrize("name", ["globalisation", "pair_trends", "interval_trends", "blocs", "agreements"])
def test_order_and_units_do_not_matter(name, unit):
    data = real.load(SPECS[name]).sample(frac=1, random_state=0)
    check(SPECS[name], data.assign(trade=data.trade * unit))


def test_the_walk_through_meets_the_published_values(monkeypatch):
    page, names = (Path(__file__).parents[1] / "docs" / "gravity.md").read_text("utf-8"), {}
    monkeypatch.setattr(hdfe.datasets, "gravity", lambda: real.load(SPECS["phasing"]))
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    for name in ("traditional", "pairs", "phasing", "globalisation"):
        results, published = names[name], SPECS[name]["published"]
        shown = results.tidy().iloc[: len(published["params"])]
        close(shown[["estimate", "std_error"]].T, [published["params"], published["bse"]], 0, 5.1e-5)
        term, first = shown.index[0], shown.iloc[0]
        assert results.nobs == SPECS[name]["nobs"]
        assert f"`{name}` | {results.nobs:,} | `{term}` | {first.estimate:.4f} | {first.std_error:.4f} |" in page
    close(names["traditional"].reset().pvalue, 0.6416, 0, 5e-5)
    close(names["total"].estimate["log points"], sum(SPECS["phasing"]["params"].values()))
    assert "28482" in str(names["table"]) and names["corrected"].bse.notna().all() and 0 < names["loss"] < 1


def test_sparse_exog():
    data, params = real.load(SPECS["phasing"]), SPECS["phasing"]["params"]
    absorb = [data.groupby(keys).ngroup().to_numpy() for keys in (["exporter", "year"], ["importer", "year"], "pair")]
    exog = sparse.csr_array(data[list(params)].to_numpy(float))
    close(hdfe.PoissonHDFE(data.trade.to_numpy(), exog, absorb=absorb).fit().params, list(params.values()), 1e-7, 1e-7)


@pytest.mark.parametrize(("step", "first"), [(3, 0), (3, 2), (4, 1), (4, 3), (5, 0), (5, 1)])
def test_trends_meet_their_first_order_conditions_on_any_years(step, first):
    data = real.load(SPECS["annual"]).query(f"year % {step} == {first}")
    results = smh.poisson(f"I(trade / 1000) ~ rta | {THREE_WAY} + exporter:importer[year] | pair", data).fit()
    used = data[results.sample].assign(u=results.resid_response, size=results.fittedvalues, t=data.year - 1996)
    assert results.converged
    for keys, column in [("year", "rta"), (["exporter", "importer"], "t"), (["exporter", "year"], 1)]:
        x = used.get(column, 1)
        sums = used.assign(u=used.u * x, size=used["size"] * np.abs(x)).groupby(keys)[["u", "size"]].sum()
        sums = sums.sum() if column == "rta" else sums
        assert np.all(np.abs(sums.u) <= 1e-8 * sums["size"])


def test_the_origin_of_an_interacted_year_does_not_matter():
    """Raw years nearly cancel with the dummies, and the trend that is omitted is that of a tiny bloc."""
    data = real.load(SPECS["annual"]).query("year <= 1996 and year % 2 == 0")
    raw, centred = (
        smh.poisson(f"trade ~ C(rta_cohort) + C(rta_cohort):{year} | {THREE_WAY} + pair | pair", data).fit()
        for year in ("year", "I(year - 1991)")
    )
    slopes = raw.params.index.str.contains("year")
    assert raw.converged and slopes.sum() > 3
    close(raw.params[slopes], centred.params[slopes], 1e-7, 1e-7)
    close(raw.bse[slopes], centred.bse[slopes], 1e-6)


def test_indicators_lags_and_steps_give_the_guides_columns():
    annual, effects = real.load(SPECS["annual"]).sample(frac=1, random_state=0), f"{THREE_WAY} + pair | pair"
    lags = "rta + rta_lag4 + rta_lag8 + rta_lag12"
    fits = smh.fit_many(f"trade ~ {lags} + sw0(i(year, border, ref=2006)) | {effects}", annual.query("year % 4 == 2"))
    for results, spec in zip(fits, (SPECS["phasing"], SPECS["globalisation"]), strict=True):
        close(results.params, pd.Series(spec["params"]), 1e-7, 1e-7)
        close(results.bse, pd.Series(spec["bse"]), 1e-6)
    # The guide's own lag is known in the first years too, so those are left out of both.
    for data, lag in ((annual, "l(rta, 4)"), (annual.query("year % 4 == 2"), "l(rta)")):
        keywords = {"panel": ("exporter:importer", "year"), "subset": data.year.isin([1990, 1998, 2006])}
        ours, theirs = smh.fit_many(f"trade ~ rta + sw({lag}, rta_lag4) | {effects}", data, **keywords)
        close(ours.tidy(), theirs.tidy(), 1e-12)
