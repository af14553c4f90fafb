"""Each public class as plain data, and back. A value may be another saved object, as results hold their model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData, handle_data
from statsmodels.base.wrapper import ResultsWrapper

from .._data.frame import Frame
from .._data.specification import Specification
from .._groups.model import GroupLikelihoodModel
from .._groups.results import GroupFit, GroupLikelihoodResults, GroupResultsWrapper
from .._inference.lookup import Lookup
from .._models.families import GLMHDFE, OLSHDFE, NegativeBinomialHDFE
from .._models.model import HDFEModel
from .._models.poisson import PoissonHDFE
from .._post.margins import Margins
from .._post.prediction import Predicted, Prediction
from .._post.render import Summary, Summary2, Table
from .._post.tables import MakeTablesAdapter
from .._post.wild import WildBootstrap
from .._results.families import NegativeBinomialHDFEResults, OLSHDFEResults, PoissonHDFEResults
from .._results.results import HDFEResults, HDFEResultsWrapper
from .._results.separation import Findings, SeparationResults
from .._tools.demean import DemeanResults
from ..did import ETWFE, ETWFEResults, TreatmentEffects
from ..distributed import DistributedResults
from ..formula._many import ManyResults
from . import _did
from . import _records as records
from ._records import Plain, Read, optional

# The members of a group likelihood model that its results need. Those that statsmodels adds go with the user's.
_GROUP_MEMBERS = ("endog", "exog", "groups", "group_labels", "n_groups", "df_model")
_GROUP_FIT = ("params", "bread", "converged", "cov_type", "covariance", "clusters", "df", "use_t", "llf")
_SUMMARY2 = ("tables", "settings", "extra_txt", "title")


@dataclass(frozen=True)
class Kind:
    """How a class is saved. ``read`` constructs a blank object in place; a class that cannot be blank has ``make``."""

    cls: type
    write: Callable[[Any], Plain]
    read: Callable[[Any, Read], None] = lambda saved, plain: None
    make: Callable[[Read], object] | None = None


def _write_model(model: HDFEModel[Any]) -> Plain:
    return records.write_problem(model.problem)


def _read_model(model: HDFEModel[Any], plain: Read) -> None:
    HDFEModel.__init__(model, records.read_problem(plain))


def _write_results(results: HDFEResults) -> Plain:
    inference = records.write_inference(replace(results.inference, use_t=results.use_t))
    return {"model": results.model, "fit": records.write_fit(results.record), "inference": inference}


def _read_results(results: HDFEResults, plain: Read) -> None:
    model = plain["model"]
    fit, inference = records.read_fit(plain["fit"], model.problem), records.read_inference(plain["inference"])
    if isinstance(results, DistributedResults):
        DistributedResults.__init__(results, model, fit, inference)
    else:
        HDFEResults.__init__(results, model, fit, inference)


def _write_did_results(results: ETWFEResults) -> Plain:
    return _write_results(results) | _did.write_averages(results)


def _read_did_results(results: ETWFEResults, plain: Read) -> None:
    _read_results(results, plain)
    _did.read_averages(results, plain)


def _write_wrapper(wrapper: HDFEResultsWrapper | GroupResultsWrapper) -> Plain:
    return {"results": wrapper.unwrapped}


def _read_wrapper(wrapper: HDFEResultsWrapper | GroupResultsWrapper, plain: Read) -> None:
    ResultsWrapper.__init__(wrapper, plain["results"])


def _write_margins(margins: Margins) -> Plain:
    return {"results": margins.results, "options": margins.margeff_options, **records.write_estimates(margins.record)}


def _read_margins(margins: Margins, plain: Read) -> None:
    Margins.__init__(margins, plain["results"], plain["options"], records.read_estimates(plain))


def _write_bootstrap(boot: WildBootstrap) -> Plain:
    return {"results": boot.results, **records.write_bootstrapped(boot.record)}


def _read_bootstrap(boot: WildBootstrap, plain: Read) -> None:
    WildBootstrap.__init__(boot, plain["results"], records.read_bootstrapped(plain))


def _write_prediction(prediction: Prediction) -> Plain:
    record = prediction.record
    return {
        "value": record.value,
        "variance": record.variance,
        "family": optional(records.write_family, record.family),
        "df": record.df,
        "column": record.column,
        "row_labels": prediction.row_labels,
    }


def _read_prediction(prediction: Prediction, plain: Read) -> None:
    family = optional(records.read_family, plain["family"])
    record = Predicted(plain["value"], plain["variance"], family, plain["df"], plain["column"])
    Prediction.__init__(prediction, record, plain["row_labels"])


def _write_separation(found: SeparationResults) -> Plain:
    record = found.record
    return {
        "specification": record.spec.to_plain(),
        "rows": records.write_rows(record.rows),
        "family": records.write_family(record.family),
        "methods": record.methods,
        "screening": records.write_screening(record.screening),
        "note": record.note,
    }


def _read_separation(found: SeparationResults, plain: Read) -> None:
    record = Findings(
        Specification.from_plain(plain["specification"]),
        records.read_rows(plain["rows"]),
        records.read_family(plain["family"]),
        plain["methods"],
        records.read_screening(plain["screening"]),
        plain["note"],
    )
    SeparationResults.__init__(found, record)


def _write_demeaned(found: DemeanResults) -> Plain:
    return {"values": found.values, "iterations": found.iterations, "converged": found.converged}


def _read_demeaned(found: DemeanResults, plain: Read) -> None:
    DemeanResults.__init__(found, plain["values"], plain["iterations"], plain["converged"])


def write_group_data(data: Any) -> Plain:
    """statsmodels' ``model.data``, whose rows ``remove_data`` may have freed."""
    return {
        "endog": data.orig_endog,
        "exog": data.orig_exog,
        "labelled": isinstance(data, PandasData),
        **{key: getattr(data, key) for key in ("xnames", "ynames", "k_constant", "const_idx")},
    }


def _write_group_model(model: GroupLikelihoodModel) -> Plain:
    lookup = model.row_lookup
    return {
        "members": {name: getattr(model, name) for name in _GROUP_MEMBERS},
        "data": write_group_data(model.data),
        "specification": lookup.spec.to_plain(),
        "frame": lookup.frame.to_plain(),
        "used": lookup.mask,
    }


def _read_group_model(model: GroupLikelihoodModel, plain: Read) -> None:
    # A subclass may have changed any member since its constructor ran, so none is computed again.
    for name, value in plain["members"].items():
        setattr(model, name, value)
    frame, spec = Frame.from_plain(plain["frame"]), Specification.from_plain(plain["specification"])
    model.row_lookup, data = Lookup(frame, spec, plain["used"]), plain["data"]
    if data["endog"] is None:
        model.data = handle_data(pd.Series([0.0]) if data["labelled"] else np.zeros(1), None, "none", False)
        model.data.endog = model.data.orig_endog = None
    else:
        model.data = handle_data(data["endog"], data["exog"], "none", False)
    for key in ("xnames", "ynames", "k_constant", "const_idx"):
        setattr(model.data, key, data[key])


def _write_group_results(results: GroupLikelihoodResults) -> Plain:
    record = replace(results.record, use_t=results.use_t)
    members = {key: getattr(results, key) for key in ("model", "endog", "exog")}
    return members | {key: getattr(record, key) for key in _GROUP_FIT}


def _read_group_results(results: GroupLikelihoodResults, plain: Read) -> None:
    GroupLikelihoodResults.__init__(results, plain["model"], GroupFit(**{key: plain[key] for key in _GROUP_FIT}))
    # statsmodels' remove_data frees these on the model alone.
    results.endog, results.exog = plain["endog"], plain["exog"]


def _write_table(table: Table) -> Plain:
    return {"cells": table.cells, "header": table.header, "title": table.title, "align": table.align}


def _make_table(plain: Read) -> Table:
    return Table(plain["cells"], plain["header"], plain["title"], plain["align"])


def _write_summary(summary: Summary) -> Plain:
    return {"tables": summary.tables, "notes": summary.extra_txt}


def _read_summary(summary: Summary, plain: Read) -> None:
    Summary.__init__(summary, plain["tables"], [plain["notes"] or ""])


def _write_summary2(summary: Summary2) -> Plain:
    return {key: getattr(summary, key) for key in _SUMMARY2}


def _read_summary2(summary: Summary2, plain: Read) -> None:
    Summary2.__init__(summary)
    for key in _SUMMARY2:
        setattr(summary, key, plain[key])


def _write_adapter(adapter: MakeTablesAdapter) -> Plain:
    return {
        "table": adapter.__maketables_coef_table__,
        "outcome": adapter.__maketables_depvar__,
        "effects": adapter.__maketables_fixef_string__,
        "vcov": adapter.__maketables_vcov_info__,
        "stats": adapter.stats,
    }


def _read_adapter(adapter: MakeTablesAdapter, plain: Read) -> None:
    MakeTablesAdapter.__init__(adapter, *(plain[key] for key in ("table", "outcome", "effects", "vcov", "stats")))


def _write_many(many: ManyResults) -> Plain:
    return {"results": list(many), "models": many.models}


def _read_many(many: ManyResults, plain: Read) -> None:
    ManyResults.__init__(many, plain["results"], plain["models"])


#: The classes by the names that they have in files. These names never change.
KINDS = {
    "PoissonHDFE": Kind(PoissonHDFE, _write_model, _read_model),
    "GLMHDFE": Kind(GLMHDFE, _write_model, _read_model),
    "OLSHDFE": Kind(OLSHDFE, _write_model, _read_model),
    "NegativeBinomialHDFE": Kind(NegativeBinomialHDFE, _write_model, _read_model),
    "HDFEResults": Kind(HDFEResults, _write_results, _read_results),
    "PoissonHDFEResults": Kind(PoissonHDFEResults, _write_results, _read_results),
    "OLSHDFEResults": Kind(OLSHDFEResults, _write_results, _read_results),
    "NegativeBinomialHDFEResults": Kind(NegativeBinomialHDFEResults, _write_results, _read_results),
    "DistributedResults": Kind(DistributedResults, _write_results, _read_results),
    "ETWFE": Kind(ETWFE, _did.write_model, _did.read_model),
    "ETWFEResults": Kind(ETWFEResults, _write_did_results, _read_did_results),
    "TreatmentEffects": Kind(TreatmentEffects, _write_margins, _read_margins),
    "HDFEResultsWrapper": Kind(HDFEResultsWrapper, _write_wrapper, _read_wrapper),
    "ManyResults": Kind(ManyResults, _write_many, _read_many),
    "Margins": Kind(Margins, _write_margins, _read_margins),
    "WildBootstrap": Kind(WildBootstrap, _write_bootstrap, _read_bootstrap),
    "Prediction": Kind(Prediction, _write_prediction, _read_prediction),
    "SeparationResults": Kind(SeparationResults, _write_separation, _read_separation),
    "DemeanResults": Kind(DemeanResults, _write_demeaned, _read_demeaned),
    "GroupLikelihoodModel": Kind(GroupLikelihoodModel, _write_group_model, _read_group_model),
    "GroupLikelihoodResults": Kind(GroupLikelihoodResults, _write_group_results, _read_group_results),
    "GroupResultsWrapper": Kind(GroupResultsWrapper, _write_wrapper, _read_wrapper),
    "Table": Kind(Table, _write_table, make=_make_table),
    "Summary": Kind(Summary, _write_summary, _read_summary),
    "Summary2": Kind(Summary2, _write_summary2, _read_summary2),
    "MakeTablesAdapter": Kind(MakeTablesAdapter, _write_adapter, _read_adapter),
}
