"""A model's likelihood as a function of the slopes alone, with the effects solved for each value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._post.effects import coefficients, free_directions
from .._post.prediction import offset_values, predict, read_rows
from .._solver.losses import Loss
from .._solver.solution import Design, Solution
from .._typing import Array
from ..exceptions import HDFEError, check_choice, check_keywords
from ..settings import Demeaning
from .estimate import at_slopes
from .sample import Sample


def all_slopes(sample: Sample, params: Array) -> Array:
    """A slope for every regressor that was given, with zero for the omitted."""
    slopes = np.zeros(len(sample.spec.names))
    slopes[sample.selection.kept] = params
    return slopes


class ProfileLikelihood:
    """The methods of ``GLM`` that take ``params``."""

    _sample: Sample
    _loss: Loss
    demeaning: Demeaning
    family: Any
    endog: Array
    freq_weights: Array
    var_weights: Array
    estimate_scale: Any

    def _blocks(self) -> Design:
        raise NotImplementedError

    def _vector(self, params: Any, name: str = "params") -> Array:
        names = self._sample.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise HDFEError(f"{name} must hold a finite number for each of {names}; got the shape {values.shape}.")
        return values

    def _at(self, params: Any) -> tuple[Design, Array]:
        """Blocks at these slopes and the effects' coefficients. The last are remembered."""
        params, last = self._vector(params), getattr(self, "_profiled", None)
        if last is None or not np.array_equal(last[0], params):
            design = self._blocks()
            self._profiled = last = (params, design, at_slopes(design, self._loss, self.demeaning, params))
        return last[1].fork(), last[2]

    def _predict(self, eta: Array, which: str, linear: bool | None) -> Array:
        check_choice("which", which, ("mean", "linear", "var_unscaled"))
        if which == "linear" or linear:
            return eta
        with np.errstate(all="ignore"):
            return self._loss.mean(eta) if which == "mean" else self.family.variance(self._loss.mean(eta))

    def _shifted(self, eta: Array, given: dict[str, Any]) -> Array:
        """The sample's linear predictor with another offset or exposure."""
        rows = self._sample.rows
        for name, value in given.items():
            if value is not None:
                new = offset_values(rows.frame, value, name, rows.used)
                eta = eta + new - (0.0 if getattr(self, name) is None else getattr(self, name))
        return eta

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        linear: bool | None = None,
        *,
        absorb: Any = None,
        **unknown: Any,
    ) -> Array:
        """Predict at any slopes, with the effects that are best for them.

        Parameters
        ----------
        params : array_like
            The slopes.
        exog, exposure, offset, which, linear, absorb
            As for :meth:`HDFEResults.predict`, but ``exog`` holds the regressors themselves.

        Returns
        -------
        ndarray
        """
        check_keywords(unknown, self.predict)
        sample, given = self._sample, {"offset": offset, "exposure": exposure}
        if exog is None and absorb is None:
            return self._predict(
                self._shifted(self._at(params)[0].blocks.collect(lambda b: b.eta), given), which, linear
            )
        kept, sizes = sample.selection.kept, [len(levels) for levels in sample.spec.levels]
        rows, (design, coef) = read_rows(sample.spec, kept, exog, False, absorb, given), self._at(params)
        fit = coefficients(design.blocks, sizes, all_slopes(sample, self._vector(params)), coef)
        return self._predict(predict(rows, fit, free_directions(design, sizes, kept, len(fit.slopes))), which, linear)

    def _scale(self, params: Any, scale: float | None) -> float:
        return float(self.estimate_scale(self.predict(params)) if scale is None else scale)

    def loglikeobs(self, params: Any, scale: float | None = None) -> Array:
        """Each row's term of the profile log-likelihood at ``params``, with the scale estimated unless given."""
        mean = np.maximum(self.predict(params), 1e-300) if self._loss.side(np.zeros(1))[0] else self.predict(params)
        return self.freq_weights * self.family.loglike_obs(
            self.endog, mean, self.var_weights, self._scale(params, scale)
        )

    def loglike(self, params: Any, scale: float | None = None) -> float:
        """The profile log-likelihood at ``params``, with the scale estimated unless given."""
        return float(self.loglikeobs(params, scale).sum())

    def score_obs(self, params: Any, scale: float | None = None) -> Array:
        """The derivatives of :meth:`loglikeobs` at a fixed scale, rows by parameters."""
        solution = Solution(self._at(params)[0], self._loss, self.demeaning, observed=True)
        scores = solution.blocks.collect(lambda block: solution.demeaned(block) * block.score)
        return np.linalg.solve(solution.transform, scores).T / self._scale(params, scale)

    def score(self, params: Any, scale: float | None = None) -> Array:
        """The gradient of :meth:`loglike` at a fixed scale."""
        design = self._at(params)[0]
        loss = self._loss
        total = design.blocks.total(lambda b: b.x @ b.times_prior(loss.derivatives(b.y, b.eta, b.mean)[0]))
        return np.linalg.solve(design.columns.transform, total) / self._scale(params, scale)

    def hessian(self, params: Any, scale: float | None = None, observed: bool | None = None) -> Array:
        """The second derivatives of :meth:`loglike` at a fixed scale; their expectation if ``observed`` is false."""
        solution = Solution(self._at(params)[0], self._loss, self.demeaning, observed is None or observed)
        return solution.hessian() / self._scale(params, scale)
