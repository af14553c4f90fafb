"""Files of format 1, which pickled private classes by their paths. No other module knows those paths or layouts.

``pickle.load`` imports each path, makes a blank object and hands it its old attributes. So every old path must
resolve, and ``provide_old_paths`` sees to that. A public class resolves to today's, whose ``__setstate__`` has
``upgrade`` turn the old attributes into plain data. A private class needs only to hold attributes, which are read
here with ``vars`` and never through the class. It resolves to a stand-in, unless the package still has something of
that name in that module. The one rule for the rest of the code is therefore: a class that keeps a path in
``PRIVATE`` must be one that can be blank (no slots, tuple or enum), and if it has a ``__setstate__``, that must read
the old attributes and ``to_plain`` must give them back. To be free of the rule, rename the class or its module.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from types import ModuleType
from typing import Any

import numpy as np

from .._typing import Array
from ._objects import KINDS, write_group_data
from ._records import Plain, Read, optional, write_family

_PACKAGE = __name__.partition(".")[0]

#: The old modules of the classes that have a name in format 2.
PUBLIC = {
    "_models.demean": ("DemeanResults",),
    "_models.families": ("GLMHDFE", "OLSHDFE", "NegativeBinomialHDFE", "OLSHDFEResults", "NegativeBinomialHDFEResults"),
    "_models.group": ("GroupLikelihoodModel", "GroupLikelihoodResults"),
    "_models.poisson": ("PoissonHDFE", "PoissonHDFEResults"),
    "_models.results": ("HDFEResults", "HDFEResultsWrapper"),
    "_models.separation": ("SeparationResults",),
    "_post.margins": ("Margins",),
    "_post.prediction": ("Prediction",),
    "_post.render": ("Summary", "Summary2", "Table"),
    "_post.tables": ("MakeTablesAdapter",),
    "distributed._model": ("DistributedResults",),
}
#: The old modules of the classes that only hold attributes.
PRIVATE = {
    "_data.frame": ("Frame",),
    "_data.terms": ("Term",),
    "_data.variables": ("Specification",),
    "_inference.clusters": ("Way",),
    "_inference.options": ("Options",),
    "_inference.sandwich": ("Counts", "Sandwich"),
    "_models.estimate": ("Estimate", "Run"),
    "_models.sample": ("Rows", "Sample"),
    "_post.effects": ("Coefficients",),
    "_sample.dof": ("Absorbed",),
    "_sample.prepare": ("Screening", "Selection"),
    "_solver.losses": ("Poisson", "NegativeBinomial", "Power", "Logit", "Probit", "CLogLog"),
    "_solver.newton": ("Iteration",),
    "_solver.source": ("Effect", "Source"),
    "formula._encoder": ("FormulaEncoder",),
    "formula._factors": ("Factor",),
}


def _module(path: str) -> ModuleType:
    """Today's module at this path, or an empty one in its place."""
    name = f"{_PACKAGE}.{path}"
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    return sys.modules.setdefault(name, ModuleType(name, "A module of saved format 1."))


def provide_old_paths() -> None:
    """Make every path of format 1 resolve."""
    for table in (PUBLIC, PRIVATE):
        for path, names in table.items():
            module = _module(path)
            for name in (name for name in names if not hasattr(module, name)):
                setattr(module, name, KINDS[name].cls if table is PUBLIC else type(name, (), {}))


def _state(old: object) -> Plain:
    """The attributes that a private object was saved with."""
    if hasattr(old, "__setstate__"):
        return old.to_plain()  # type: ignore[attr-defined]
    return dict(vars(old))


def _plain(old: object) -> Plain:
    """The same, for a part that its owner's ``to_plain`` may have converted already."""
    return old if isinstance(old, dict) else _state(old)


def _specification(old: object) -> Plain:
    spec = _state(old)
    encoder = optional(_plain, spec["encoder"])
    if encoder is not None:
        encoder["factors"] = {code: _plain(factor) for code, factor in encoder["factors"].items()}
    return spec | {key: [_plain(term) for term in spec[key]] for key in ("terms", "clusters")} | {"encoder": encoder}


def _source(old: object) -> Plain:
    source = _state(old)
    dense, effects = list(source.pop("x")), [_state(effect) for effect in source["effects"]]
    return source | {"is_sparse": np.zeros(len(dense), bool), "dense": dense, "sparse": None, "effects": effects}


def _rows(old: object, extras: Mapping[str, Array]) -> Plain:
    rows = _state(old)
    used, rest = _source(rows["source"]), _source(rows["rest"])
    return {"frame": _state(rows["frame"]), "status": rows["status"], "used": used, "rest": rest, "extras": extras}


def _family_of(loss: object) -> Plain:
    name, parameters = type(loss).__name__, _state(loss)
    if name in ("Logit", "Probit", "CLogLog"):
        return {"name": "Binomial", "link": name}
    if name != "Power":
        return {"name": name, "link": "Log", **parameters}
    family = {0: "Gaussian", 2: "Gamma", 3: "InverseGaussian"}[parameters["variance"]]
    return {"name": family, "link": "Power" if parameters["power"] else "Log", "power": parameters["power"]}


def _model(old: Plain) -> Plain:
    sample, extras = _state(old.pop("_sample")), old.pop("_extras")
    stored = sample.pop("stored")
    sample |= {key: _state(sample[key]) for key in ("screening", "selection", "absorbed")}
    sample["specification"] = _specification(sample.pop("spec"))
    sample["rows"] = None if stored is None else _rows(stored, extras)
    dispersion = {"init_theta": old.pop("init_theta", None), "known": not old.pop("_pending", False)}
    del old["_loss"]
    return {
        "family": write_family(old.pop("_family")),
        "dispersion": dispersion if old.pop("_extra_params", 0) else None,
        "separation": optional(asdict, old.pop("separation")),
        "drop_singletons": old.pop("drop_singletons"),
        "demeaning": asdict(old.pop("demeaning")),
        "sample": sample,
    }


def _coef(coef: Array, model: Any) -> dict[tuple[int, int], Array]:
    """Format 1 had one vector: effect by effect and column by column, without the first effect of the largest size."""
    rows = model.problem.sample.stored
    effects = [] if rows is None else rows.source.effects
    lead, pieces, start = np.argmax([effect.size * effect.width for effect in effects] or [0]), {}, 0
    for index, effect in enumerate(effects):
        for column in range(0 if index == lead else effect.width):
            pieces[index, column], start = coef[start : start + effect.size], start + effect.size
    return pieces


def _results(old: Plain) -> Plain:
    model, estimate, kept = old.pop("_model"), _state(old.pop("_fit")), dict(old.pop("_kept"))
    run, free, margins = _state(estimate["run"]), kept.pop("free", None), kept.pop("margins", None)
    fit = {
        "params": estimate["params"],
        "converged": estimate["converged"],
        "run": run | {"control": asdict(run["control"])},
        "history": [_state(step) for step in estimate["history"]],
        "eta": old.pop("_eta"),
        "coef": _coef(estimate["coef"], model),
        **{key: kept.pop(key, None) for key in ("explained", "hessian", "bread")},
        "effects": optional(_state, kept.pop("effects", None)),
        "free": None if free is None else [optional(_state, direction) for direction in free],
        "statistics": kept,
    }
    sandwich = _state(old.pop("_sandwich"))
    options = _state(sandwich["options"])
    inference = {
        "covariance": old.pop("_covariance"),
        "clusters": sandwich["sizes"],
        "use_t": old.pop("_t"),
        "cov_type": options["kind"],
        "cov_kwds": options["given"],
        "small_sample": options["small_sample"],
        "ways": [_state(way) for way in sandwich["ways"]],
        "columns": {} if sandwich["time"] is None else {"time": sandwich["time"]},
        "margins": None if margins is None else dict(zip(("names", "values", "covariance"), margins)),
    }
    return {"model": model, "fit": fit, "inference": inference}


def _take(old: Plain, **names: str) -> Plain:
    """Move old attributes, which may be absent, to their new keys."""
    return {key: old.pop(name, None) for key, name in names.items()}


def _drop(old: Plain, *names: str) -> None:
    for name in names:
        old.pop(name, None)


def _wrapper(old: Plain) -> Plain:
    _drop(old, "__doc__")
    return _take(old, results="_results")


def _margins(old: Plain) -> Plain:
    _drop(old, "margeff_se")
    return _take(
        old, results="results", options="margeff_options", names="names", values="margeff", covariance="margeff_cov"
    )


def _prediction(old: Plain) -> Plain:
    _drop(old, "predicted", "predicted_mean", "se", "se_mean", "var_pred", "var_pred_mean")
    t_arguments = old.pop("_distribution").args
    return _take(old, value="_value", column="_column", row_labels="row_labels") | {
        "variance": old.pop("_se") ** 2,
        "family": optional(_family_of, old.pop("_loss")),
        "df": t_arguments[0] if t_arguments else None,
    }


def _separation(old: Plain) -> Plain:
    _drop(old, "decided", "_z", "r2")
    rows, log = _rows(old.pop("_rows"), {}), old.pop("relu_log").to_dict("records")
    separated, singletons = (int((rows["status"] == code).sum()) for code in (3, 4))
    return _take(old, methods="methods", note="_note") | {
        "specification": _specification(old.pop("_spec")),
        "rows": rows,
        "family": _family_of(old.pop("_loss")),
        "screening": {
            "separated": separated,
            "singletons": singletons,
            "problem": old.pop("_problem"),
            "relu_log": log,
        },
    }


def _demeaned(old: Plain) -> Plain:
    return _take(old, values="values", iterations="iterations", converged="converged")


def _group_model(old: Plain) -> Plain:
    _drop(old, "_pieces")
    return {
        "members": {
            name: old.pop(name) for name in ("endog", "exog", "groups", "group_labels", "n_groups", "df_model")
        },
        "data": write_group_data(old.pop("data")),
        "specification": _specification(old.pop("_spec")),
        "frame": _state(old.pop("_frame")),
        "used": old.pop("_rows"),
    }


def _group_results(old: Plain) -> Plain:
    names = {"bread": "normalized_cov_params", "covariance": "cov_params_default", "df": "df_resid_inference"}
    same = {key: key for key in ("model", "endog", "exog", "params", "converged", "cov_type", "clusters")}
    return _take(old, use_t="_use_t", **names, **same) | {"llf": old.pop("_cache", {}).get("llf")}


def _summary(old: Plain) -> Plain:
    return _take(old, tables="tables", notes="extra_txt")


def _summary2(old: Plain) -> Plain:
    return _take(old, tables="tables", settings="settings", extra_txt="extra_txt", title="title")


def _adapter(old: Plain) -> Plain:
    names = {"table": "coef_table", "outcome": "depvar", "effects": "fixef_string", "vcov": "vcov_info"}
    return _take(old, stats="_stats", **{key: f"__maketables_{name}__" for key, name in names.items()})


_UPGRADES: dict[str, Callable[[Plain], Plain]] = {
    **dict.fromkeys(("PoissonHDFE", "GLMHDFE", "OLSHDFE", "NegativeBinomialHDFE"), _model),
    **dict.fromkeys(("HDFEResults", "PoissonHDFEResults", "OLSHDFEResults"), _results),
    **dict.fromkeys(("NegativeBinomialHDFEResults", "DistributedResults"), _results),
    "HDFEResultsWrapper": _wrapper,
    "Margins": _margins,
    "Prediction": _prediction,
    "SeparationResults": _separation,
    "DemeanResults": _demeaned,
    "GroupLikelihoodModel": _group_model,
    "GroupLikelihoodResults": _group_results,
    "Summary": _summary,
    "Summary2": _summary2,
    "MakeTablesAdapter": _adapter,
}


def upgrade(name: str, state: Read) -> Plain:
    """The plain data for an object of this class. Attributes that format 2 has no key for are the user's."""
    old = dict(state)
    plain = _UPGRADES[name](old)
    _drop(old, "format_version", "_cache")
    return plain | {"attributes": old}
