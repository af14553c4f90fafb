"""The frozen records as plain data, and back. The manual's page on saved files lists the same keys.

A key that is added later must be optional, so that older files of this format still open.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import sparse
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._data.frame import Frame
from .._data.specification import Specification
from .._estimation.estimator import Dispersion, Estimator, Run
from .._estimation.families import loss_of, own_family
from .._estimation.first_stage import FirstStages
from .._estimation.instrumented import Instrumented, first_stages_of
from .._estimation.problem import Problem
from .._estimation.record import Coefficients, Correction, Fit, Memo
from .._estimation.sample import Rows, Sample
from .._estimation.solution import Curvature
from .._inference.bootstrap import Plan
from .._inference.clusters import Way
from .._inference.inference import Estimates, Inference
from .._inference.registry import restore_request
from .._post.wild import Bootstrapped
from .._sample.dof import Absorbed
from .._sample.prepare import Screening, Selection
from .._solver.newton import Iteration
from .._solver.regressors import Regressors
from .._solver.source import Effect, Layout, Source
from .._typing import Array
from ..settings import Demeaning, FitControl, Separation

#: Built-in types, NumPy arrays and pandas objects by key.
Plain: TypeAlias = dict[str, Any]
Read: TypeAlias = Mapping[str, Any]
_In = TypeVar("_In")
_Out = TypeVar("_Out")

_LINKS = ("Log", "Identity", "InversePower", "InverseSquared", "Sqrt", "Power", "Probit", "CLogLog", "Logit")
_EFFECT = ("codes", "size", "intercept", "basis", "transform", "null")
_WAY = ("name", "size", "effect", "codes", "levels")
_SCREENING = ("separated", "singletons", "problem", "relu_log")
_SELECTION = ("kept", "omitted", "tainted")
_ABSORBED = ("levels", "parameters", "redundant", "exact")
_SAMPLE = ("nobs", "wnobs", "dropped", "constant", "why")
_STEP = ("deviance", "step", "length", "inner", "seconds")
_COEFFICIENTS = ("slopes", "tables", "tolerance")
_BOOTSTRAPPED = ("clusters", "slopes", "values", "errors", "plain_errors", "pvalues", "limits")
_ESTIMATES = ("names", "values", "covariance")


def optional(convert: Callable[[_In], _Out], value: _In | None) -> _Out | None:
    """Convert a value unless it is None."""
    return None if value is None else convert(value)


def _attributes(record: object, keys: Sequence[str]) -> Plain:
    return {key: getattr(record, key) for key in keys}


def _arguments(plain: Read, keys: Sequence[str]) -> Plain:
    return {key: plain[key] for key in keys}


def write_family(family: families.Family) -> Plain:
    """The names of statsmodels' family and link, and their parameters."""
    link = next(base.__name__ for base in type(family.link).__mro__ if base.__name__ in _LINKS)
    plain: Plain = {"name": type(family).__name__, "link": link}
    if link == "Power":
        plain["power"] = float(family.link.power)
    if isinstance(family, families.NegativeBinomial):
        plain["alpha"] = float(family.alpha)
    return plain


def read_family(plain: Read) -> families.Family:
    """A new family of those names."""
    link = links.Power(plain["power"]) if plain["link"] == "Power" else getattr(links, plain["link"])()
    dispersion = {"alpha": plain["alpha"]} if "alpha" in plain else {}
    return own_family(getattr(families, plain["name"])(link, check_link=False, **dispersion))


def _write_source(source: Source) -> Plain:
    x = source.x
    compressed = {"values": x.sparse.data, "columns": x.sparse.indices, "row_starts": x.sparse.indptr}
    return {
        **_attributes(source, ("y", "offset", "weights", "freq")),
        "is_sparse": x.is_sparse,
        "dense": list(x.dense),
        "sparse": compressed if x.is_sparse.any() else None,
        "effects": [_attributes(effect, _EFFECT) for effect in source.effects],
    }


def _read_source(plain: Read) -> Source:
    shape, stored = (len(plain["y"]), int(plain["is_sparse"].sum())), plain["sparse"]
    matrix = sparse.csr_array(shape)
    if stored is not None:
        matrix = sparse.csr_array((stored["values"], stored["columns"], stored["row_starts"]), shape)
    effects = [Effect(**_arguments(effect, _EFFECT)) for effect in plain["effects"]]
    x = Regressors(plain["is_sparse"], plain["dense"], matrix)
    return Source(plain["y"], x, effects, plain["offset"], plain["weights"], plain["freq"])


def write_rows(rows: Rows) -> Plain:
    """The rows, with only the columns of the frame that were read."""
    return {
        "frame": rows.frame.to_plain(),
        "status": rows.status,
        "used": _write_source(rows.source),
        "rest": _write_source(rows.rest),
        "extras": dict(rows.extras),
    }


def read_rows(plain: Read) -> Rows:
    """The inverse of ``write_rows``."""
    used, rest = _read_source(plain["used"]), _read_source(plain["rest"])
    return Rows(Frame.from_plain(plain["frame"]), plain["status"], used, rest, plain["extras"])


def write_screening(screening: Screening) -> Plain:
    """What the separation check found."""
    return _attributes(screening, _SCREENING)


def read_screening(plain: Read) -> Screening:
    """The inverse of ``write_screening``."""
    return Screening(**_arguments(plain, _SCREENING))


def _write_sample(sample: Sample) -> Plain:
    return {
        **_attributes(sample, _SAMPLE),
        "specification": sample.spec.to_plain(),
        "screening": write_screening(sample.screening),
        "selection": _attributes(sample.selection, _SELECTION),
        "absorbed": _attributes(sample.absorbed, _ABSORBED),
        "rows": optional(write_rows, sample.stored),
    }


def _read_sample(plain: Read) -> Sample:
    return Sample(
        Specification.from_plain(plain["specification"]),
        read_screening(plain["screening"]),
        Selection(**_arguments(plain["selection"], _SELECTION)),
        Absorbed(**_arguments(plain["absorbed"], _ABSORBED)),
        stored=optional(read_rows, plain["rows"]),
        **_arguments(plain, _SAMPLE),
    )


def write_problem(problem: Problem) -> Plain:
    """The estimator and the sample. The blocks are rebuilt when they are needed."""
    estimator = problem.estimator
    return {
        "family": write_family(estimator.family),
        "dispersion": optional(asdict, estimator.dispersion),
        "separation": optional(asdict, estimator.separation),
        "drop_singletons": estimator.drop_singletons,
        "demeaning": asdict(estimator.demeaning),
        "sample": _write_sample(problem.sample),
        "first_stages": optional(_write_first_stages, first_stages_of(problem)),
    }


def _write_first_stages(first: FirstStages) -> Plain:
    fits = [{"model": write_problem(fit.problem), "fit": write_fit(fit)} for fit in first.fits]
    return {"fits": fits, "instruments": first.instruments}


def _read_first_stages(plain: Read) -> FirstStages:
    fits = tuple(read_fit(own["fit"], read_problem(own["model"])) for own in plain["fits"])
    return FirstStages(fits, plain["instruments"])


def read_problem(plain: Read) -> Problem:
    """The inverse of ``write_problem``."""
    family = read_family(plain["family"])
    estimator = Estimator(
        family,
        loss_of(family),
        None if plain["separation"] is None else Separation(**plain["separation"]),
        plain["drop_singletons"],
        Demeaning(**plain["demeaning"]),
        None if plain["dispersion"] is None else Dispersion(**plain["dispersion"]),
    )
    sample, first = _read_sample(plain["sample"]), optional(_read_first_stages, plain.get("first_stages"))
    return Problem(estimator, sample) if first is None else Instrumented(estimator, sample, first=first)


def _write_coef(fit: Fit) -> dict[tuple[int, int], Array]:
    """The solver's one vector of coefficients, cut up by effect and column so that no file depends on its order."""
    if fit.sample.stored is None:
        return {}
    return {(term.effect, term.column): fit.coef[term.span] for term in Layout.of(fit.sample.rows.source.effects).terms}


def _read_coef(pieces: Mapping[tuple[int, int], Array], sample: Sample) -> Array:
    if sample.stored is None:
        return np.zeros(0)
    layout = Layout.of(sample.rows.source.effects)
    coef = np.zeros(layout.size)
    for term in layout.terms:
        coef[term.span] = pieces[term.effect, term.column]
    return coef


def _write_coefficients(found: Coefficients) -> Plain:
    return _attributes(found, _COEFFICIENTS)


def _read_coefficients(plain: Read) -> Coefficients:
    return Coefficients(**_arguments(plain, _COEFFICIENTS))


def write_fit(fit: Fit) -> Plain:
    """All but the problem, which the model saves."""
    memo, curvature = fit.memo, fit.curvature
    return {
        **_attributes(fit, ("params", "converged", "explained")),
        "run": asdict(fit.run),
        "history": [_attributes(step, _STEP) for step in fit.history],
        "eta": None if fit.sample.stored is None else fit.eta,
        "coef": _write_coef(fit),
        "hessian": None if curvature is None else curvature.hessian,
        "bread": None if curvature is None else curvature.bread,
        "statistics": dict(memo.statistics),
        "effects": optional(_write_coefficients, memo.effects),
        "free": None if memo.free is None else [optional(_write_coefficients, found) for found in memo.free],
        "correction": optional(asdict, fit.correction),
    }


def read_fit(plain: Read, problem: Problem) -> Fit:
    """The inverse of ``write_fit``, given the model's problem."""
    free = None if plain["free"] is None else [optional(_read_coefficients, found) for found in plain["free"]]
    return Fit(
        problem,
        Run(**plain["run"] | {"control": FitControl(**plain["run"]["control"])}),
        plain["params"],
        _read_coef(plain["coef"], problem.sample),
        plain["converged"],
        tuple(Iteration(**_arguments(step, _STEP)) for step in plain["history"]),
        plain["explained"],
        None if plain["hessian"] is None else Curvature(plain["hessian"], plain["bread"]),
        Memo(None, plain["eta"], dict(plain["statistics"]), optional(_read_coefficients, plain["effects"]), free),
        optional(lambda found: Correction(found["method"], found["uncorrected"]), plain.get("correction")),
    )


def write_estimates(estimates: Estimates) -> Plain:
    """Named statistics and their covariance."""
    return _attributes(estimates, _ESTIMATES)


def read_estimates(plain: Read) -> Estimates:
    """The inverse of ``write_estimates``."""
    return Estimates(**_arguments(plain, _ESTIMATES))


def write_bootstrapped(record: Bootstrapped) -> Plain:
    """The wild bootstrap's tests. The seed gives the draws again."""
    return _attributes(record, _BOOTSTRAPPED) | {"plan": asdict(record.plan), "way": _attributes(record.way, _WAY)}


def read_bootstrapped(plain: Read) -> Bootstrapped:
    """The inverse of ``write_bootstrapped``."""
    return Bootstrapped(
        Plan(**plain["plan"]), Way(**_arguments(plain["way"], _WAY)), **_arguments(plain, _BOOTSTRAPPED)
    )


def write_inference(inference: Inference) -> Plain:
    """The covariance, and its request as the keywords that a caller would write."""
    request = inference.request
    return {
        **_attributes(inference, ("covariance", "clusters", "use_t")),
        "cov_type": request.options.name,
        "cov_kwds": request.plain_keywords(),
        "small_sample": request.options.small_sample,
        "ways": [_attributes(way, _WAY) for way in request.ways],
        "columns": dict(request.columns),
        "margins": optional(write_estimates, inference.margins),
        "diagnostics": inference.diagnostics,
        "first_stages": [write_inference(own) for own in inference.first_stages],
    }


def read_inference(plain: Read) -> Inference:
    """The inverse of ``write_inference``."""
    ways = tuple(Way(**_arguments(way, _WAY)) for way in plain["ways"])
    request = restore_request(plain["cov_type"], plain["cov_kwds"], plain["small_sample"], ways, plain["columns"])
    margins = optional(read_estimates, plain["margins"])
    instruments = plain.get("diagnostics"), tuple(map(read_inference, plain.get("first_stages", ())))
    return Inference(request, plain["covariance"], plain["clusters"], plain["use_t"], margins, *instruments)
