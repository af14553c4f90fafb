"""``get_margeff``: which statistics its arguments ask for, and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.discrete.discrete_margins import DiscreteMargins

from .._solver.source import Source
from .._typing import Array
from ..exceptions import HDFEError, check_choice, suggest
from ..settings import check_flag, check_fraction
from .delta import Piece, Points, Statistic, moved
from .render import Summary, coefficient_table, two_column_table

_NAMES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class Request:
    """The arguments of ``get_margeff``."""

    at: str = "overall"
    method: str = "dydx"
    dummy: bool = False
    count: bool = False
    sample: str = "used"

    def __post_init__(self) -> None:
        check_choice("at", self.at, ("overall", "mean", "median", "zero", "all"))
        check_choice("method", self.method, _NAMES)
        check_choice("sample", self.sample, ("used", "all"))
        check_flag("dummy", self.dummy)
        check_flag("count", self.count)
        if (self.dummy or self.count) and (self.method.endswith("ex") or self.at in ("median", "zero")):
            raise HDFEError("dummy and count need method 'dydx' or 'eydx', and at 'overall', 'mean' or 'all'.")
        if self.sample == "all" and self.at != "overall":
            raise HDFEError("sample='all' needs at='overall', because separated rows have no finite linear predictor.")

    def kind(self, values: Array) -> str:
        """How a variable with these values changes: "dummy", "count" or "continuous"."""
        if not (self.dummy or self.count):
            return "continuous"
        whole = values.min() >= 0 and values.min() < values.max() and (values == np.rint(values)).all()
        if whole and values.max() == 1:
            return "dummy" if self.dummy else "continuous"
        return "count" if whole and self.count else "continuous"

    def typical(self, values: Array, weights: Array) -> float:
        """The value at which a variable is held."""
        if self.at != "median":
            return float(np.average(values, weights=weights)) if self.at == "mean" else 0.0
        order = np.argsort(values)
        cumulative = np.cumsum(weights[order])
        middle = [np.searchsorted(cumulative, cumulative[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
        return float(values[order[middle]].mean())


def _statistic(j: int, kind: str, elasticity: bool) -> Statistic:
    if kind == "dummy":
        return lambda points: [Piece({j: 1.0}), Piece({j: 0.0}, factor=-1.0)]
    if kind == "count":
        return lambda points: [Piece({j: points.column(j) + step}, factor=step / 2) for step in (1, -1)]
    return lambda points: [Piece(rates={j: points.column(j) if elasticity else 1.0})]


def _fixed_values(atexog: Any, names: Sequence[Any], kept: Sequence[int], rows: int) -> dict[int, Any]:
    """``atexog`` as values by the position of the regressor."""
    if atexog is None:
        return {}
    if isinstance(atexog, pd.Series | pd.DataFrame) and not isinstance(atexog.keys(), pd.RangeIndex):
        atexog = dict(atexog.items())
    if not isinstance(atexog, Mapping):
        table = np.atleast_2d(np.asarray(atexog, float))
        if table.shape[1:] != (len(kept),):
            raise HDFEError(f"atexog must have a column for each of {len(kept)} parameters; got {table.shape}.")
        atexog = dict(enumerate(table.T))
    values = {}
    for key, value in atexog.items():
        if key not in names and not (isinstance(key, int | np.integer) and -len(kept) <= key < len(kept)):
            raise HDFEError(
                f"atexog has the key {key!r}, which is no parameter's name or position.{suggest(key, names)}"
            )
        value = np.squeeze(np.asarray(value, float))
        if value.shape not in ((), (rows,)) or not np.isfinite(value).all():
            raise HDFEError(f"atexog[{key!r}] must be one finite number, or one for each of the {rows:,} rows used.")
        values[kept[list(names).index(key) if key in names else key]] = value
    return values


def by_column(
    request: Request,
    atexog: Any,
    source: Source | None,
    names: Sequence[Any],
    kept: Sequence[int],
    constant: int | None,
) -> dict[Any, Statistic]:
    """One statistic for each regressor but the constant, as in statsmodels. Plain averages need no ``source``."""
    values: dict[int, Any] = {}
    if source is not None:
        values = _fixed_values(atexog, names, kept, len(source.y))
        if request.sample == "all" and any(np.ndim(value) for value in values.values()):
            raise HDFEError("With sample='all', atexog must hold one number for each regressor.")
        weights = np.ones(len(source.y)) if source.weights is None else source.weights
        for j in (j for j in kept if j != constant and request.at in ("median", "zero")):
            if np.ndim(values.get(j, source.x[j])):
                values[j] = request.typical(values.get(j, source.x[j]), weights)
    kinds = {j: "continuous" if source is None else request.kind(source.x[j]) for j in kept}
    elasticity = request.method.endswith("ex")
    return {name: moved(_statistic(j, kinds[j], elasticity), values) for name, j in zip(names, kept) if j != constant}


def mean_point(source: Source, eta: Array) -> Points:
    """The one point at which the regressors, the effects and the offset have their means."""

    def mean(values: Array) -> Array:
        return np.atleast_1d(np.average(values, weights=source.weights))

    return Points(mean(eta), lambda j: mean(source.x[j]), np.arange(len(eta)), mean)


class Margins(DiscreteMargins):
    """Marginal effects, with statsmodels' interface. Inference is normal.

    Attributes
    ----------
    margeff : ndarray
        The effects; with ``at="all"`` a row for each observation, and no inference.
    margeff_se, margeff_cov, tvalues, pvalues : ndarray
        Their standard errors, covariance, z statistics and p-values.
    names : list
        What each effect is of.
    results : HDFEResults
        The fit.
    """

    def __init__(
        self, results: Any, request: Request, names: list[Any], values: Array, covariance: Array | None
    ) -> None:
        self._cache: dict[str, Any] = {}
        self.results, self.names, self.margeff = results, names, values
        self.margeff_options = {"at": request.at, "method": request.method, "sample": request.sample}
        if covariance is not None:
            self.margeff_cov, self.margeff_se = covariance, np.sqrt(np.diag(covariance))

    def _errors(self) -> Array:
        if self.margeff_options["at"] == "all":
            raise HDFEError("at='all' has no inference. Use margeff, or another value of at.")
        return self.margeff_se

    @property
    def tvalues(self) -> Array:
        """The z statistics."""
        return self.margeff / np.where(self._errors() > 0, self._errors(), np.nan)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return 2 * stats.norm.sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at the level ``1 - alpha``, a row for each effect."""
        check_fraction("alpha", alpha)
        return self._errors()[:, None] * stats.norm.ppf([alpha / 2, 1 - alpha / 2]) + self.margeff[:, None]

    def get_margeff(self, *args: Any, **kwargs: Any) -> None:
        """Replace these effects with those for other arguments of the results' ``get_margeff``."""
        self.__dict__ = self.results.get_margeff(*args, **kwargs).__dict__

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, under statsmodels' column names."""
        tests = self.tvalues, self.pvalues, self.conf_int(alpha)
        columns = [
            _NAMES[self.margeff_options["method"]],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return pd.DataFrame(np.column_stack([self.margeff, self.margeff_se, *tests]), self.names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table, with intervals at the level ``1 - alpha``."""
        model, options = self.results.model, self.margeff_options
        left = [("Dep. Variable:", model.endog_names), ("Method:", options["method"]), ("At:", options["at"])]
        right = [("Covariance Type:", self.results.cov_type), ("Rows:", options["sample"])]
        top = two_column_table(left, right, f"{type(model).__name__} Marginal Effects")
        return Summary([top, coefficient_table(self.summary_frame(alpha), _NAMES[options["method"]], "z", alpha)])
