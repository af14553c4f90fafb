"""The records behind models and results, and the seam for a new covariance type."""

import dataclasses
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import registry
from statsmodels_hdfe._inference.lookup import Lookup
from statsmodels_hdfe._inference.meat import Meat
from statsmodels_hdfe._inference.options import COMMON
from statsmodels_hdfe._inference.request import CovarianceRequest

from helpers import FORMULA, close, fit


@dataclasses.dataclass(frozen=True, eq=False)
class Bands(CovarianceRequest):
    """Rows are dependent if their places lie in one band of this width."""

    KEYWORDS = {"bands": (*COMMON, "place", "width")}
    COLUMN_KEYWORDS = ("place",)

    place: object = None
    width: int = 1

    @classmethod
    def parse(cls, options, given):
        return cls(options, place=given.get("place"), width=given.get("width", 1))

    def bind(self, sample, run):
        return dataclasses.replace(self, columns={"place": Lookup.of(sample).time(self.place)}, place=None)

    def meat(self, scores, counts):
        sums = np.array([np.bincount(self.columns["place"] // self.width, row) for row in scores.collect()])
        return Meat(sums @ sums.T)


def test_a_new_covariance_type_is_a_class_and_a_line(data, monkeypatch):
    monkeypatch.setattr(registry, "TYPES", (*registry.TYPES, Bands))
    model = smh.poisson(FORMULA, data)
    results = model.fit(cov_type="bands", cov_kwds={"place": "cl", "width": 2})
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": data.cl // 2, "use_correction": False})
    for ours in (results, pickle.loads(pickle.dumps(results))):
        close(ours.bse, expected.bse)
        close(ours.get_margeff().margeff_se, expected.get_margeff().margeff_se)
        assert "bands" in str(ours.summary()) and "place" not in ours.cov_kwds
    with pytest.raises(hdfe.HDFEError, match="'width' would have no effect.*It is for bands"):
        model.fit(cov_kwds={"width": 2})


def test_results_of_one_fit_share_its_record_and_lose_their_rows_alone(data):
    results = fit(data)
    other = results.get_robustcov_results("HC0")
    assert other.record is results.record
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.record.params = None
    other.remove_data()
    close(results.fittedvalues.sum(), data.y.sum())
    assert other.model.exog is None and results.model.exog.shape == (len(data), 2)


def test_the_scaling_factor_reaches_the_margins_of_singletons(data):
    data.loc[:2, ["a", "y"]] = [[100, 3.0], [101, 5.0], [102, 2.0]]
    model = smh.poisson(FORMULA, data)
    plain, scaled = (model.fit(cov_type="nonrobust", cov_kwds={"scaling_factor": factor}) for factor in (1, 4))
    close(scaled.get_margeff(sample="all").margeff_se, 2 * plain.get_margeff(sample="all").margeff_se)


@pytest.mark.parametrize("disp", [None, False, True])
def test_disp_reaches_the_run_unchanged(data, disp, capsys):
    for make in (smh.poisson, smh.ols, smh.negativebinomial):
        assert make(FORMULA, data).fit(disp=disp).record.run.disp is disp
        assert bool(capsys.readouterr().out) is bool(disp)
    for model in (hdfe.PoissonHDFE, hdfe.GLMHDFE):
        assert inspect.signature(model.fit).parameters["disp"].default is None


def test_new_rows_may_be_sparse(data):
    dummies = pd.get_dummies(data.cl, drop_first=True, dtype=float)
    expected = hdfe.PoissonHDFE(data.y, dummies, absorb=data.a).fit()
    close(expected.predict(dummies.astype(pd.SparseDtype(float, 0)), absorb=data.a), expected.fittedvalues)
    matrix = sparse.csr_array(dummies.to_numpy())
    results = hdfe.PoissonHDFE(data.y.to_numpy(), matrix, absorb=data.a.to_numpy()).fit()
    close(results.predict(matrix, absorb=data.a.to_numpy()), expected.fittedvalues)
    close(results.get_prediction(matrix[:5], absorb=data.a.to_numpy()[:5]).se, expected.get_prediction().se[:5], 1e-6)
