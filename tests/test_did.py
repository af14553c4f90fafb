"""Extended two-way fixed effects against published values, the oracle and explicit dummies."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import statsmodels_hdfe as hdfe
from statsmodels_hdfe._inference import registry
from statsmodels_hdfe.did import etwfe

import adoption
import oracle_inference as oracle
from helpers import close

PLAIN = {"use_correction": False}
LOG = sm.families.links.Log()
FAMILIES = {
    "y": sm.families.Poisson(),
    "real": sm.families.Gaussian(),
    "share": sm.families.Binomial(sm.families.links.Probit()),
    "positive": sm.families.Gamma(LOG),
}


def agrees(results, expected, rtol=1e-6):
    for (scale, by), table in expected.groupby(["scale", "by"]):
        found = results.att(by, scale)
        assert by == "overall" or found.index.tolist() == table.index.get_level_values("at").tolist()
        close(found[["att", "se"]], table, rtol, 1e-9)


# The published Poisson errors are those of fixest after 4 steps, whose weights lag, and are off by up to 1.04e-5.
# These are fixest 0.14.2's on the same explicit dummies with glm.tol = 1e-12, by event time.
CONVERGED_ERRORS = {
    "link": [0.0128505142, 0.01839678684, 0.02372539755, 0.02250071311],
    "response": [15.88632743, 40.29526846, 23.15417613, 27.0878275],
}


@pytest.mark.parametrize("name", ["etwfe_linear", "etwfe_linear_never", "etwfe_poisson"])
def test_the_published_values(shared, name):
    published = json.loads((shared / "published" / "reference.json").read_text())[name]
    data = pd.read_csv(shared / "published" / "mpdta.csv.gz").rename(columns={"first.treat": "first_treat"})
    poisson, control = "poisson" in name, "never" if "never" in name else "notyet"
    formula = f"{'np.exp(lemp)' if poisson else 'lemp'} ~ 1 | first_treat + year | countyreal"
    model = etwfe(formula, data, "first_treat", "year", None if poisson else FAMILIES["real"], control, ["lpop"])
    results = model.fit(cov_kwds={"small_sample": "fixest"})
    for scale in {"response", "link"} & set(published):
        for by, values in published[scale].items():
            found = results.att(by, scale)
            found = found if by == "overall" else found.loc[[int(key) for key in values]]
            expected = pd.DataFrame(values).T
            close(found.att, expected.att, 1e-6)
            close(found.se, CONVERGED_ERRORS[scale] if poisson else expected.se, 1e-6)
            close(found.se, expected.se, 1.1e-5)


@pytest.mark.parametrize("control", ["notyet", "never"])
@pytest.mark.parametrize("first", ["unit", "first"])
@pytest.mark.parametrize("outcome", FAMILIES)
def test_every_family_agrees_with_the_oracle(outcome, first, control):
    seed = len(outcome + first + control)
    data, covariates = adoption.unbalanced(seed), [[], ["size"], ["size", "age"]][seed % 3]
    formula = f"{outcome} ~ x | {first} + year | state"
    results = etwfe(formula, data, "first", "year", FAMILIES[outcome], control, covariates).fit(cov_kwds=PLAIN)
    design = data["first"], data.year, [data[first], data.year], [data.state], FAMILIES[outcome], control
    agrees(results, oracle.etwfe(data[outcome], *design, data[covariates] if covariates else None, data.x))


def test_both_kernels_and_few_cells(kernels):
    for cohorts in (2003, 2004, 2006, np.inf), (2006, np.inf):
        data = adoption.unbalanced(1, cohorts=cohorts)
        results = etwfe("y ~ x | unit + year", data, "first", "year", covariates="size").fit(cov_kwds=PLAIN)
        design = data["first"], data.year, [data.unit, data.year]
        agrees(results, oracle.etwfe(data.y, *design, covariates=data["size"], X=data.x))


def test_the_always_treated_and_the_periods_without_a_control_go():
    data = adoption.unbalanced(2, cohorts=(1999, 2001, 2003, 2004, 2006), units=60)
    always = data["first"] <= 2001
    late = ~always & (data.year >= 2006)
    message = f"{always.sum()} rows of units that are always treated.*{late.sum()} rows .* no control.*2006, 2007"
    with pytest.warns(hdfe.DataWarning, match=message):
        results = etwfe("y ~ x | unit + year | state", data, "first", "year", covariates="age").fit(cov_kwds=PLAIN)
    design = data["first"], data.year, [data.unit, data.year], [data.state]
    agrees(results, oracle.etwfe(data.y, *design, covariates=data.age, X=data.x))
    assert (results.dropped[data.index[always]] == "always treated").all() and not results.sample[always | late].any()
    assert (results.dropped[data.index[late]] == "no control").all()
    assert f"Rows dropped: {always.sum()} always treated, {late.sum()} no control" in str(results.summary())


def test_separated_units_and_singletons_leave_the_average():
    data = adoption.unbalanced(3).query("unit != 5 or year == 2005")
    data.loc[data.unit.isin([0, 3]), "y"] = 0
    with pytest.warns(hdfe.SeparationWarning, match="separated rows.$"):
        results = etwfe("y ~ x | unit + year | state", data, "first", "year", covariates="size").fit(cov_kwds=PLAIN)
    design = data["first"], data.year, [data.unit, data.year], [data.state]
    agrees(results, oracle.etwfe(data.y, *design, covariates=data["size"], X=data.x))
    assert results.att().nobs.item() == ((data.year >= data["first"]) & ~data.unit.isin([0, 3, 5])).sum()


def test_the_three_effects_of_gravity():
    flows = hdfe.datasets.gravity().query("exporter < 'C15' and importer < 'C15' and not 0 < rta_cohort <= 1986")
    flows = flows.assign(flow=flows.exporter + flows.importer)
    effects = [flows.exporter + flows.year.astype(str), flows.importer + flows.year.astype(str), flows.flow]
    formula = "trade ~ 1 | exporter:year + importer:year + exporter:importer | pair"
    results = etwfe(formula, flows, "rta_cohort", "year").fit(cov_kwds=PLAIN)
    agrees(results, oracle.etwfe(flows.trade, flows.rta_cohort.replace(0, np.inf), flows.year, effects, [flows.pair]))


class Explicit:
    """The Poisson fit on explicit cells and dummies, with the gradients of the effects by event time."""

    def __init__(self, data, scale, offset=0.0, weights=1.0, first="unit"):
        event, treated = (data.year - data["first"]).to_numpy(), (data.year >= data["first"]).to_numpy()
        cells = pd.get_dummies((10 * data["first"] + data.year / 1000).where(treated), dtype=float).to_numpy()
        self.fit = fit = oracle.glm(
            data.y, np.c_[cells, data.x], [data[first], data.year], offset=offset, weights=weights
        )
        assert fit.keep.all()
        untreated = fit.design * (np.arange(fit.coef.size) >= cells.shape[1])
        eta, eta0 = fit.eta, fit.offset + untreated @ fit.coef
        value, value0 = (np.exp(eta), np.exp(eta0)) if scale == "response" else (eta, eta0)
        rate, rate0 = (value[:, None], value0[:, None]) if scale == "response" else (1, 1)
        means = (event == np.unique(event[treated])[:, None]) * fit.weights
        means /= means.sum(axis=1, keepdims=True)
        self.att, self.gradient = means @ (value - value0), means @ (fit.design * rate - untreated * rate0)
        #: Rows by effects.
        self.influence = fit.scores @ fit.bread @ self.gradient.T

    def sandwich(self, kernel):
        return self.influence.T @ kernel @ self.influence

    def jackknife(self, clusters):
        """One Newton step without each cluster. What only that cluster determines is then fitted to it."""
        fit, moves = self.fit, []
        whole = fit.design.T * fit.w @ fit.design
        for out in (clusters.to_numpy() != label for label in clusters.unique()):
            information = fit.design[out].T * fit.w[out] @ fit.design[out]
            step = np.linalg.pinv(information, 1e-10, hermitian=True) @ fit.scores[out].sum(axis=0)
            own = linalg.null_space(information, 1e-10)
            step -= own @ np.linalg.pinv(own.T @ whole @ own, 1e-10) @ own.T @ whole @ step
            moves.append(self.gradient @ step)
        return (len(moves) - 1) / len(moves) * np.transpose(moves) @ moves


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def bartlett(data, lags):
    return (1 - np.abs(data.year.to_numpy()[:, None] - data.year.to_numpy()) / (lags + 1)).clip(0)


def within(data, cutoff):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(haversine)) <= cutoff


def leverage(fit):
    return fit.w * np.einsum("ij,jk,ik->i", fit.design, fit.bread, fit.design)


def dyads(data):
    a, b = data.state.to_numpy(), data["other"].to_numpy()
    return (a[:, None] == a) | (b[:, None] == b) | (a[:, None] == b) | (b[:, None] == a)


COVARIANCES = [
    ("nonrobust", {}, lambda e, d: e.gradient @ e.fit.bread @ e.gradient.T),
    ("HC0", {}, lambda e, d: e.sandwich(np.eye(len(d)))),
    ("robust", {}, lambda e, d: e.sandwich(np.eye(len(d))) * len(d) / (len(d) - 1)),
    ("HC1", {}, lambda e, d: e.sandwich(np.eye(len(d))) * len(d) / (len(d) - np.linalg.matrix_rank(e.fit.design))),
    ("HC0", {"information": "observed"}, lambda e, d: e.sandwich(np.eye(len(d)))),
    ("HC2", {}, lambda e, d: e.sandwich(np.diag(1 / (1 - leverage(e.fit))))),
    ("HC3", {}, lambda e, d: e.sandwich(np.diag(1 / (1 - leverage(e.fit)) ** 2))),
    ("cluster", {"groups": "state"}, lambda e, d: e.sandwich(same(d.state)) * 16 / 15),
    ("cluster", {"groups": "state + shift", **PLAIN}, lambda e, d: e.sandwich(same(d.state) | same(d["shift"]))),
    ("dyadic", {"groups": ["state", "other"], **PLAIN}, lambda e, d: e.sandwich(dyads(d))),
    (
        "hac-panel",
        {"groups": "unit", "time": "year", "maxlags": 2, **PLAIN},
        lambda e, d: e.sandwich(same(d.unit) * bartlett(d, 2)),
    ),
    ("HAC", {"maxlags": 2, **PLAIN}, lambda e, d: e.sandwich(bartlett(d.assign(year=np.arange(len(d))), 2))),
    ("hac-groupsum", {"time": "year", "maxlags": 1, **PLAIN}, lambda e, d: e.sandwich(bartlett(d, 1))),
    ("conley", {"lat": "lat", "lon": "lon", "cutoff": 60}, lambda e, d: e.sandwich(within(d, 60))),
    ("jackknife", {"groups": "shift"}, lambda e, d: e.jackknife(d["shift"])),
    ("jackknife", {"groups": "state"}, lambda e, d: e.jackknife(d.state)),
]


# Several of these leave the covariance of the cells indefinite, of which the fit warns.
@pytest.mark.filterwarnings("ignore::statsmodels_hdfe.CovarianceWarning")
@pytest.mark.parametrize("scale", ["response", "link"])
def test_every_covariance_type(scale):
    data = adoption.unbalanced(4, lost=0.05).assign(other=lambda d: 100 + d["shift"])
    results, explicit = etwfe("y ~ x | unit + year", data, "first", "year").fit(), Explicit(data, scale)
    assert {name for kind in registry.TYPES for name in kind.KEYWORDS} == {name for name, _, _ in COVARIANCES}
    for cov_type, keywords, expected in COVARIANCES:
        found = results.get_robustcov_results(cov_type, **keywords).treatment_effects("event", scale)
        close(found.margeff, explicit.att)
        np.testing.assert_allclose(found.margeff_cov, expected(explicit, data), 1e-5, 1e-10, err_msg=cov_type)


@pytest.mark.parametrize("refit", [False, True])
def test_the_jackknife_of_a_link_effect_is_that_of_its_cells(refit):
    data = adoption.unbalanced(5)
    model = etwfe("y ~ x | unit + year | state", data, "first", "year")
    results = model.fit(cov_type="jackknife", cov_kwds={"refit": refit}, use_t=True)
    counts = results.att("cell", "link").nobs.to_numpy()
    test, found = results.t_test(np.r_[0, counts / counts.sum()]), results.att(scale="link", alpha=0.1).iloc[0]
    close(found[["att", "se", "pvalue"]], [test.effect[0], test.sd.item(), test.pvalue], 1e-6)
    close(found.upper - found.att, stats.t(15).ppf(0.95) * found.se)


def test_an_effect_in_one_cluster_warns_of_its_clustered_error():
    data = adoption.unbalanced(5).assign(state=lambda d: d.state.where(d["first"] != 2003, 99))
    results = etwfe("y ~ x | unit + year | state", data, "first", "year").fit()
    assert results.att().se.item() > 0 and results.get_robustcov_results("robust").att("cohort").se.all()
    results.remove_data()
    with pytest.warns(hdfe.CovarianceWarning, match="error of first::2003 is unreliable"):
        results.att("cohort")
    with pytest.warns(hdfe.CovarianceWarning, match="error of event::4 is unreliable"):
        assert "The rows of event::4 lie in one cluster" in str(results.summary())


def test_a_cohort_in_one_cluster_has_no_jackknife_error():
    data = adoption.unbalanced(5).assign(state=lambda d: d.state.where(d["first"] != 2006, 99))
    with pytest.warns(hdfe.CovarianceWarning, match="without the cluster 99"):
        results = etwfe("y ~ x | unit + year | state", data, "first", "year", control="never").fit(cov_type="jackknife")
    for scale in ("response", "link"):
        assert results.att("cohort", scale).se.isna().tolist() == [False, False, True]
    assert "has no standard error if one of its cells" in str(results.summary())
    assert results.att().se.isna().all() and results.att().att.notna().all()
    with pytest.raises(hdfe.HDFEError, match="one cluster"):
        results.pretrend_test()


@pytest.mark.parametrize("first", ["unit", "first"])
@pytest.mark.parametrize("scale", ["response", "link"])
def test_the_effects_without_that_cohort_keep_their_jackknife_error(scale, first):
    data = adoption.unbalanced(5, lost=0.05).assign(state=lambda d: d.state.where(d["first"] != 2006, 99))
    with pytest.warns(hdfe.CovarianceWarning, match="without the cluster 99"):
        results = etwfe(f"y ~ x | {first} + year | state", data, "first", "year").fit(cov_type="jackknife")
    errors = results.att("event", scale).se
    assert errors.loc[:1].isna().all()
    close(errors.loc[2:] ** 2, np.diag(Explicit(data, scale, first=first).jackknife(data.state))[2:], 1e-6)


def test_corrected_slopes_give_corrected_effects():
    flows = hdfe.datasets.gravity().query("exporter < 'C25' and importer < 'C25' and rta_cohort in (0, 1998, 2002)")
    formula = "trade ~ 1 | exporter:year + importer:year + exporter:importer | pair"
    plain = etwfe(formula, flows, "rta_cohort", "year").fit()
    results = plain.bias_corrected(exporter="exporter", importer="importer", time="year")
    counts = results.att("cell", "link").nobs.to_numpy()
    test = results.t_test(counts / counts.sum())
    close(results.att(scale="link")[["att", "se"]], [[test.effect[0], test.sd.item()]], 1e-6)
    assert abs(test.effect[0] - plain.att(scale="link").att.item()) > 1e-5


def test_a_power_link_may_have_no_untreated_mean():
    """Unit 0 is seen only under the treatment, with a root of its mean of 2, to which the treatment has added 3."""
    data = adoption.unbalanced(0, lost=0).query("unit != 0 or year >= first")
    data = data.assign(y=(3 + 3 * (data.year >= data["first"]) - 4 * (data.unit == 0)) ** 2 + 0.1 * data.x)
    root = sm.families.Gaussian(sm.families.links.Sqrt(), check_link=False)
    results = etwfe("y ~ 1 | unit + year", data, "first", "year", root).fit()
    with pytest.raises(hdfe.HDFEError, match="no mean without the treatment"):
        results.att()
    results.remove_data()
    close(results.att(scale="link").att, 3, 0.01)


def test_exposure_and_sampling_weights():
    data = adoption.unbalanced(6, lost=0.05)
    model = etwfe("y ~ x | unit + year | state", data, "first", "year", exposure="people", var_weights="w")
    results = model.fit(cov_kwds=PLAIN)
    for scale in ("response", "link"):
        explicit, found = Explicit(data, scale, np.log(data.people), data.w), results.att("event", scale)
        close(found.att, explicit.att)
        close(found.se**2, np.diag(explicit.sandwich(same(data.state))), 1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_frequency_weights_repeat_rows(cov_type):
    data = adoption.unbalanced(7)
    options = {"cohort": "first", "time": "year", "covariates": ["age", "sector"], "control": "never"}
    weighted = etwfe("y ~ x | first + year | state", data, freq_weights="f", **options).fit(cov_type=cov_type)
    repeated = etwfe("y ~ x | first + year | state", data.loc[data.index.repeat(data.f)], **options).fit(
        cov_type=cov_type
    )
    close(weighted.params, repeated.params, 1e-6)
    close(weighted.att("event"), repeated.att("event"), 1e-5)


def test_a_categorical_covariate_is_its_dummies():
    data = adoption.unbalanced(8, units=64, lost=0.05)
    results = etwfe("y ~ x | unit + year | state", data, "first", "year", covariates="sector").fit(cov_kwds=PLAIN)
    design = data["first"], data.year, [data.unit, data.year], [data.state]
    agrees(results, oracle.etwfe(data.y, *design, covariates=data.sector == "farm", X=data.x))


def test_a_linear_effect_is_the_mean_gap_to_the_imputed_outcome():
    """This holds also for a cohort of one unit, whose cells cannot be interacted with a covariate."""
    data = adoption.unbalanced(9, lost=0)
    data.loc[data.unit == 3, "first"] = 2005
    treated = data.year >= data["first"]
    units, years = (pd.get_dummies(data[name], dtype=float).to_numpy() for name in ("unit", "year"))
    design = np.c_[units, years, years * data[["size"]].to_numpy()]
    imputed = design @ np.linalg.lstsq(design[~treated], data.real[~treated], 1e-10)[0]
    gaps = (data.real - imputed)[treated].groupby(data["first"]).mean()
    results = etwfe("real ~ 1 | unit + year | state", data, "first", "year", FAMILIES["real"], covariates="size").fit()
    with pytest.warns(hdfe.CovarianceWarning, match="first::2005"):
        close(results.att("cohort").att, gaps)


@pytest.mark.parametrize("by", ["event", "cell"])
@pytest.mark.parametrize("use_t", [False, True])
def test_the_pretrend_test_is_wald_s(by, use_t):
    data = adoption.unbalanced(10)
    results = etwfe("y ~ x | unit + year | unit", data, "first", "year", control="never").fit(use_t=use_t)
    cells = results.att("cell", "link").reset_index()
    event = (cells.year - cells["first"]).to_numpy()
    rows = np.eye(len(cells))[event < 0] if by == "cell" else (event == np.c_[-5:-1]) * cells.nobs.to_numpy()
    found, expected = results.pretrend_test(by), results.wald_test(np.c_[np.zeros(len(rows)), rows])
    close([found.statistic, found.pvalue], [expected.statistic, expected.pvalue], 1e-6)
    assert ("F test" if use_t else "chi2") in str(found)


def test_a_pretrend_is_found_and_the_truth_is_covered():
    panel = hdfe.datasets.staggered()
    results = etwfe("y ~ x | unit + year | state", panel, "cohort", "year", control="never").fit()
    treated = panel[panel.treated == 1]
    for scale, truth in {"link": treated.effect, "response": treated.baseline * np.expm1(treated.effect)}.items():
        found = results.att(scale=scale).iloc[0]
        assert found.lower < truth.mean() < found.upper
    drifting = panel.assign(y=panel.y * np.exp(0.05 * (panel.cohort > 0) * (panel.year - 2001)))
    other = etwfe("y ~ x | unit + year | state", drifting, "cohort", "year", control="never").fit()
    assert other.pretrend_test().pvalue < 1e-4 < 0.05 < results.pretrend_test().pvalue
