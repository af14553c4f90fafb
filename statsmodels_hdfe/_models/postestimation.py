"""The results' effects, predictions and margins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._inference.variance import Variance
from .._post import effects, prediction
from .._post.delta import Points, Statistic, Target, averages, points_of
from .._post.margins import Margins, Request, by_column, mean_point
from .._post.through import Through
from .._solver.losses import Binomial, Logit
from .._solver.solution import Solution
from .._typing import Array
from ..exceptions import HDFEError, PredictionWarning, check_choice, check_keywords, warn
from .estimate import Estimate, warn_capped
from .profile import all_slopes
from .sample import Sample, listed


class PostEstimation:
    """What needs the estimated effects."""

    _model: Any
    _fit: Estimate
    _kept: dict[str, Any]
    _require: Any
    _linear_predictor: Any
    family: Any
    scale: float
    use_t: bool
    df_resid: float

    @property
    def _solution(self) -> Solution:
        raise NotImplementedError

    def _variance(self) -> Variance:
        raise NotImplementedError

    @property
    def _sample(self) -> Sample:
        return self._model._sample

    def _effects(self) -> effects.Coefficients:
        self._require("keep_effects", "the effects")
        if "effects" not in self._kept:
            levels, blocks = self._sample.spec.levels, self._solution.blocks
            slopes = all_slopes(self._sample, self._fit.params)
            fit = effects.coefficients(blocks, [len(index) for index in levels], slopes, self._fit.coef)
            effects.normalise(fit, blocks, levels)
            self._kept["effects"] = fit
        return self._kept["effects"]

    def _free(self) -> Sequence[effects.Coefficients | None]:
        if "free" not in self._kept:
            spec, design = self._sample.spec, self._solution.design
            sizes = [len(index) for index in spec.levels]
            self._kept["free"] = effects.free_directions(design, sizes, self._sample.selection.kept, len(spec.names))
        return self._kept["free"]

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """From each effect's name, and ``"a[t]"`` for each varying slope, to its values by level.

        The first effect carries the constant. Each later one is zero at the first level, in sorted order, of each
        connected component that it forms with an earlier one.
        """
        return effects.as_series(self._effects(), self._sample.spec)

    @property
    def fixed_effects_sum(self) -> Any:
        """Each row's sum of effects, which needs no normalisation."""
        self._require("keep_effects", "the effects")
        rows = self._sample.rows
        offset = 0.0 if rows.source.offset is None else rows.source.offset
        return rows.label(self._linear_predictor() - offset - self._model.exog @ self._fit.params, rows.used, "effects")

    @property
    def components(self) -> Any:
        """Each row's connected component, numbered from the largest. Effects compare only within one."""
        rows = self._sample.rows
        labels = effects.row_components([effect.codes for effect in rows.source.effects], self._sample.nobs)
        return rows.label(labels, rows.used, "component")

    def _new_rows(
        self, exog: Any, transform: bool, absorb: Any, given: dict[str, Any], quiet: bool = False
    ) -> tuple[Any, Array, Any]:
        """New rows, or None for the sample's; their linear predictor; and their labels."""
        sample = self._sample
        if exog is None and absorb is None:
            rows, eta = sample.rows, self._model._shifted(self._linear_predictor().copy(), given)
            return None, eta, rows.frame.index[rows.used] if rows.frame.labelled else None
        if given["exposure"] is not None and type(self.family.link).__name__.lower() != "log":
            raise HDFEError("exposure needs the log link. Use offset.")
        fit = self._effects() if sample.spec.terms else effects.Coefficients(all_slopes(sample, self._fit.params), [])
        new = prediction.read_rows(sample.spec, sample.selection.kept, exog, transform, absorb, given)
        free = self._free() if sample.spec.terms or sample.omitted else []
        return new, prediction.predict(new, fit, free, quiet), new.index

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        absorb: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        linear: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Predict the sample's rows, or new ones.

        A row with a missing value, an unseen level, or a combination of levels that the sample does not identify,
        is NaN, with one warning.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data with the formula's columns, or new regressors.
        transform : bool
            Pass ``exog`` through the formula.
        absorb : frame, Series, array or list of them, optional
            The new rows' effects, unless ``exog`` has columns of their names.
        offset, exposure : str or array_like, optional
            By default the column that the model named. If the model was given values, they are required.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the family's variance at the mean.
        linear : bool, optional
            statsmodels' older spelling of ``which="linear"``.

        Returns
        -------
        Series or ndarray
        """
        check_keywords(unknown, self.predict)
        _, eta, index = self._new_rows(exog, transform, absorb, {"offset": offset, "exposure": exposure})
        values = self._model._predict(eta, which, linear)
        return values if index is None else pd.Series(values, index)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        *,
        absorb: Any = None,
        **unknown: Any,
    ) -> prediction.Prediction:
        """Predict with standard errors that include the effects' uncertainty, under the fit's covariance type.

        Up to 5,000 levels outside the largest effect, and 2e9 rows used times predictions.

        Parameters
        ----------
        exog, exposure, offset, transform, absorb
            As for :meth:`predict`.
        which : {None, "mean", "linear"}
            What to predict; None is the mean.
        average : bool
            Predict the average over the rows.
        agg_weights : array_like, optional
            The weights of that average.
        row_labels : sequence, optional
            Labels for the summary frame.

        Returns
        -------
        Prediction
        """
        check_keywords(unknown, self.get_prediction)
        check_choice("which", which, (None, "mean", "linear"))
        if agg_weights is not None and not average:
            raise HDFEError("agg_weights would have no effect without average=True.")
        source, loss = self._sample.rows.source, None if which == "linear" else self._fit.loss
        new, value, index = self._new_rows(exog, transform, absorb, {"offset": offset, "exposure": exposure})
        known = np.isfinite(value)
        combine = sparse.eye_array(len(value), format="csr")[np.flatnonzero(known)]
        if average:
            shares = np.ones(len(value)) if agg_weights is None else np.asarray(agg_weights, float)
            if shares.shape != value.shape:
                raise HDFEError(f"agg_weights must have {len(value):,} values; got the shape {shares.shape}.")
            shares, known = shares / shares.sum(), np.array([known.all()])
            combine = sparse.csr_array((shares * (1.0 if loss is None else loss.slopes(value)[0]))[None][known])
            value, loss, index = np.array([shares @ (value if loss is None else loss.mean(value))]), None, None
        variance = np.full(len(value), np.nan)
        variance[known] = prediction.variances(self._variance(), source, self._sample.selection.kept, new, combine)
        df = getattr(self, "df_resid_inference", self.df_resid) if self.use_t else None
        column = "mean" if which is None and not average else "predicted"
        return prediction.Prediction(value, variance, loss, df, index if row_labels is None else row_labels, column)

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
        *,
        absorb: Any = None,
    ) -> Any:
        """The family's distribution at the means of :meth:`predict`, as a frozen SciPy distribution."""
        mean = np.asarray(self.predict(exog, offset=offset, exposure=exposure, absorb=absorb))
        trials = {"n_trials": n_trials} if np.any(n_trials != 1) else {}
        return self.family.get_distribution(mean, self.scale, var_weights=var_weights, **trials)

    def _dropped_points(self, request: Request) -> tuple[Points, Array] | None:
        """Separated rows and singletons, at the means that they have in the limit."""
        rest, loss, used = self._sample.rows.rest, self._fit.loss, self._sample.nobs
        if request.sample == "used" or not len(rest.y):
            return None
        binary, edge = isinstance(loss, Binomial), loss.side(rest.y) != 0
        if binary and not isinstance(loss, Logit) and request.method.startswith("ey") and edge.any():
            raise HDFEError("With this link the log of the mean has no limit on separated rows. Use sample='used'.")
        eta = loss.link(np.where(edge, np.clip(rest.y, 1e-200, 1 - 1e-16), rest.y))
        points = Points(eta, lambda j: rest.x[j], used + np.arange(len(eta)))
        return points, np.ones(len(eta)) if rest.weights is None else rest.weights

    def _unidentified(self, statistics: Sequence[Statistic], points: Points) -> Array:
        """Which statistics move an omitted regressor in a way that the sample says nothing about."""
        flags, omitted = np.zeros(len(statistics), bool), self._sample.selection.omitted
        free = self._free()[1] if omitted else None
        for r, statistic in enumerate(statistics if free else ()):
            for piece in statistic(points):
                for moves in ({j: v - points.column(j) for j, v in piece.values.items()}, piece.rates or {}):
                    if free and any(j in omitted and np.any(np.abs(moves[j] * free.slopes[j]) > 1e-9) for j in moves):
                        flags[r] |= np.max(np.abs(sum(free.slopes[j] * v for j, v in moves.items()))) > free.tolerance
        return flags

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        sample: str = "used",
        variables: str | Sequence[str] | None = None,
        **unknown: Any,
    ) -> Margins:
        """Marginal effects, with standard errors that include the effects' uncertainty.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The weighted average over rows; one point, with the effects and the offset at their means; or every row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        atexog : dict or array_like, optional
            Values at which to hold regressors, by name or position.
        dummy, count : bool
            Take the change from 0 to 1 for binary regressors, and half that from -1 to +1 for counts.
        sample : {"used", "all"}
            ``"all"`` also counts separated rows and singletons, at their limiting means.
        variables : str or list of str, optional
            Differentiate through the formula by these columns of the data. A categorical one gives contrasts.

        Returns
        -------
        Margins
        """
        check_keywords(unknown, self.get_margeff)
        request = Request(str(at).lower(), str(method).lower(), dummy, count, sample)
        plain, data = request == Request() and atexog is None and variables is None, self._sample
        if plain and "margins" in self._kept:
            return Margins(self, request, *self._kept["margins"])
        source = None if plain else data.rows.source
        if variables is None:
            named = by_column(request, atexog, source, data.names, data.selection.kept, data.constant)
        else:
            rows = data.rows
            weights = np.ones(data.nobs) if rows.source.weights is None else rows.source.weights
            through = Through(
                data.spec, rows.frame, rows.screened if sample == "all" else rows.used, request, atexog, weights
            )
            names = [variables] if isinstance(variables, str) else variables
            named = {label: found for name in names for label, found in through.statistics(name, data.nobs).items()}
        if not named:
            raise HDFEError("There is no regressor to take the marginal effect of.")
        return Margins(self, request, list(named), *self._margins(request, named, variables is not None))

    def _margins(self, request: Request, named: dict[Any, Statistic], check: bool) -> tuple[Array, Array | None]:
        data, statistics, covariance = self._sample, list(named.values()), None
        target = Target(statistics, self._fit.loss, all_slopes(data, self._fit.params), request.method.startswith("ey"))
        if request.at == "all":
            values = self._solution.blocks.collect(
                lambda b: np.array([target.evaluate(s, points_of(b))[0] for s in statistics])
            ).T
        else:
            point = None if request.at == "overall" else mean_point(data.rows.source, self._linear_predictor())
            fixed = self._dropped_points(request) if request.sample == "all" else None
            values, covariance, converged = averages(self._variance(), target, data.selection.kept, point, fixed)
            if not converged:
                warn_capped(self._model.demeaning)
        if check and data.omitted:
            source = data.rows.source
            loose = self._unidentified(statistics, Points(np.zeros(0), lambda j: source.x[j], np.arange(data.nobs)))
            if loose.any():
                names = listed([name for name, flag in zip(named, loose) if flag])
                warn(f"The effect of {names} is NaN, because it needs an omitted regressor.", PredictionWarning)
                blank = np.where(loose, np.nan, 1.0)
                values, covariance = values * blank, None if covariance is None else covariance * blank * blank[:, None]
        return values, covariance
