"""The simulated panels have the effects that their docstrings state."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import close

TIME = "exporter:year + importer:year"


@pytest.mark.parametrize("make", [hdfe.datasets.gravity, hdfe.datasets.staggered])
def test_a_seed_gives_one_complete_frame(make):
    data = make()
    pd.testing.assert_frame_equal(data, make(0))
    assert not data.equals(make(1)) and data.notna().all().all()
    assert all(f"``{name}``" in make.__doc__ for name in data.columns if name != "rta_lag8")
    with pytest.raises(hdfe.HDFEError, match="seed"):
        make(None)


def test_the_columns_of_gravity_agree():
    flows = hdfe.datasets.gravity()
    assert not flows.duplicated(["exporter", "importer", "year"]).any() and (flows.trade == 0).any()
    assert (flows.groupby("pair")[["dist", "cntg", "lang", "clny", "rta_cohort"]].nunique() == 1).all().all()
    assert (flows.border == (flows.exporter != flows.importer)).all() and not flows.rta[flows.border == 0].any()
    for name, age in {"rta": 0, "rta_lag4": 4, "rta_lag8": 8, "rta_lag12": 12}.items():
        assert (flows[name] == ((flows.rta_cohort > 0) & (flows.year - age >= flows.rta_cohort))).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_gravity_has_the_stated_slopes(seed):
    flows, rta = hdfe.datasets.gravity(seed), "rta + rta_lag4 + rta_lag8 + rta_lag12"
    within = smh.poisson(f"trade ~ {rta} | {TIME} + pair | pair", flows).fit()
    assert np.all(np.abs(within.params - [0.25, 0.15, 0.1, 0]) < 3 * within.bse)
    costs = smh.poisson(f"trade ~ log(dist) + cntg + lang + clny | {TIME} | pair", flows.query("border == 1")).fit()
    assert np.all(np.abs(costs.params - [-0.8, 0.4, 0.3, 0.2]) < 3 * costs.bse)
    naive = smh.poisson(f"trade ~ {rta} + log(dist) + cntg + lang + clny + border | {TIME} | pair", flows).fit()
    assert naive.params.iloc[:4].sum() > 0.7 and abs(naive.params["border"] + 2.5) < 0.3


def test_staggered_has_the_stated_effects_and_one_dummy_misses_them():
    panel = hdfe.datasets.staggered()
    growth = panel.cohort.map({2004: 0.1, 2007: 0.06, 2010: 0.03, 0: 0})
    assert (panel.treated == ((panel.cohort > 0) & (panel.year >= panel.cohort))).all()
    close(panel.effect, panel.treated * growth * (panel.year - panel.cohort + 1))
    assert panel.groupby("cohort").state.nunique().to_dict() == {0: 10, 2004: 15, 2007: 15, 2010: 10}
    right = smh.poisson("y ~ log(baseline) + effect | state | state", panel).fit()
    assert np.all(np.abs(right.params - 1) < 3 * right.bse)
    single = smh.poisson("y ~ treated + x | unit + year | state", panel).fit()
    assert single.conf_int().loc["treated", 1] < panel.effect[panel.treated == 1].mean() / 2
