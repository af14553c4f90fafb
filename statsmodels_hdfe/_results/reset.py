"""Ramsey's RESET, with the effects in the index and in the refit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev
from statsmodels.stats.contrast import ContrastResults

from .. import _progress
from .._estimation.fitting import fit_problem
from .._estimation.prepass import prepare
from .._estimation.problem import DesignCache, Problem
from .._estimation.record import Fit
from .._inference.inference import infer
from .._solver.blocks import Blocks
from .._solver.regressors import Regressors
from .._typing import Array
from ..exceptions import DataError, HDFEError, check_keywords, counted
from ..settings import check_count
from .unsupported import refuse_instruments

if TYPE_CHECKING:
    from .results import HDFEResults

# Papers use 2 to 4. Far beyond that, the polynomial fits the few most extreme rows.
_HIGHEST_POWER = 12
# The relative rounding error of a linear predictor, which is a sum of many steps. One that varies less is constant.
_INDEX_ROUNDING = 1e-13


def _polynomials(fit: Fit, power: int) -> list[Array]:
    """Columns that add to the model what η², ..., η^power do, and stay far from collinear however large η is.

    They are made of the Chebyshev polynomials T on the range of η. Those hold a constant and η itself, which is
    harmless only as far as the model spans these: it lacks η if it has an offset.
    """
    eta, constant, offset = fit.eta, fit.sample.has_constant, fit.sample.rows.source.offset is not None
    domain = [eta.min(), eta.max()]
    index, basis = Chebyshev.identity(domain), [Chebyshev.basis(k, domain) for k in range(power + 1)]
    if constant and not offset:
        chosen = basis[2:]
    elif constant:  # No slope at zero.
        chosen = [(index * t).integ(lbnd=np.mean(domain)) for t in basis[:-2]]
    elif not offset:  # No value at zero.
        chosen = [index * t for t in basis[1:-1]]
    else:
        chosen = [index * index * t for t in basis[:-2]]
    return [(polynomial / np.abs(polynomial.coef).max())(eta) for polynomial in chosen]


def _augmented(fit: Fit, power: int) -> Problem:
    """The problem of a fit, on its rows, with the powers after the regressors that it kept."""
    sample, rows, kept, eta = fit.sample, fit.sample.rows, fit.sample.selection.kept, fit.eta
    noise = _INDEX_ROUNDING * max(np.abs(eta).max(), np.finfo(float).tiny)
    if np.ptp(eta) <= noise:
        raise DataError("RESET has nothing to test: the linear index is the same on every row.")
    x, powers = rows.source.x.select(kept), _polynomials(fit, power)
    x = Regressors(np.r_[x.is_sparse, np.zeros(len(powers), bool)], [*x.dense, *powers], x.sparse)
    rounding = [sample.spec.rounding[j] if len(sample.spec.rounding) else 0.0 for j in kept]
    spec = replace(
        sample.spec,
        names=[*sample.names, *(f"(index ** {k})" for k in range(2, power + 1))],
        encoder=None,
        rounding=rounding + [noise / np.ptp(eta)] * len(powers),
    )
    source, estimator = replace(rows.source, x=x), replace(fit.estimator, drop_singletons=False)
    larger, design, _ = prepare(Blocks.split(source, estimator.demeaning.threads), spec, estimator, fit.run.control)
    if larger.nobs < sample.nobs:
        raise DataError(
            f"RESET does not exist here: the powers of the index separate {counted(sample.nobs - larger.nobs, 'row')}."
        )
    if max(larger.selection.kept, default=-1) < len(kept):
        raise DataError(
            "RESET has nothing to test: the powers of the index are collinear with the regressors and the effects, as "
            "in a model with a parameter for each cell."
        )
    stored = replace(rows, source=source, rest=source.take(np.zeros(0, int)))
    return Problem(estimator, replace(larger, stored=stored, constant=sample.constant_slope), DesignCache(design))


def reset(self: HDFEResults, power: int = 2, **unknown: object) -> ContrastResults:
    """Ramsey's test of the functional form of the mean.

    The model is fitted again with η², ..., η^power as further regressors, where η is the fitted linear index with the
    effects and the offset. The rows, weights, offsets, family and expectile stay. The test is Wald's, that the powers'
    slopes are zero, under the covariance of these results: chi-squared, or F with ``use_t``. A power that is collinear
    with the rest is left out, and takes no degree of freedom.

    Parameters
    ----------
    power : int
        The highest power, from 2 to 12.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        With ``statistic`` and ``pvalue``.

    References
    ----------
    * Ramsey, J. B. (1969). Tests for specification errors in classical linear least-squares regression analysis.
      Journal of the Royal Statistical Society B 31, 350-371.
    * Santos Silva, J. M. C. and S. Tenreyro (2006). The log of gravity. Review of Economics and Statistics 88, 641-658.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.reset().pvalue:.3f}")
    0.001
    """
    check_keywords(unknown, reset)
    check_count("power", power, 2)
    if power > _HIGHEST_POWER:
        raise HDFEError(f"power must be at most {_HIGHEST_POWER}; got {power}.")
    fit = self.record
    refuse_instruments(
        fit.problem, "RESET", "the powers of the index would be endogenous too. Add terms, and use wald_test."
    )
    fit.sample.require_rows()
    if not fit.converged:
        raise HDFEError("RESET needs a fit that converged. Raise maxiter, and fit again.")
    with _progress.showing("Fitting with the powers of the index", fit.run.disp is None):
        start = None if "start" in fit.run.control.changed() else self
        larger = fit_problem(_augmented(fit, power), replace(fit.run, disp=False), start)
        inference = infer(larger, self.inference.request, None, self.use_t)
    results = type(self)(self.model.with_problem(larger.problem), larger, replace(inference, use_t=self.use_t))
    tested = np.array(larger.sample.selection.kept) >= len(fit.params)
    return results.wald_test(np.eye(len(tested))[tested])
