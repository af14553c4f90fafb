"""Models from formulas of the form ``outcome ~ regressors | effects | clusters``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import patsy
from statsmodels.genmod import families

from .._arguments import Data, Groups, Missing, PanelNames, SeparationLike, Values
from .._data.size import MAX_DESIGN_SIZE
from .._models.families import GLMHDFE, OLSHDFE, NegativeBinomialHDFE
from .._models.model import HDFEModel
from .._models.poisson import PoissonHDFE
from .._results.results import HDFEResults
from ..exceptions import check_choice
from ..settings import Demeaning
from ._build import environment
from ._input import Input
from ._many import ManyResults, fit_each

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["fit_many", "glm", "logit", "negativebinomial", "ols", "poisson", "probit"]


class Keywords(TypedDict, total=False):
    """The keywords of every function here, for editors and type checkers."""

    absorb: Groups | None
    offset: Values | None
    exposure: Values | None
    freq_weights: Values | None
    var_weights: Values | None
    panel: PanelNames | None
    missing: Missing
    separation: SeparationLike
    drop_singletons: bool
    demeaning: Demeaning | None
    eval_env: int | dict[str, Any] | patsy.EvalEnvironment
    max_design_size: float


class GLMKeywords(Keywords, total=False):
    """Those of :func:`glm`."""

    family: families.Family | None


class DispersionKeywords(Keywords, total=False):
    """Those of :func:`negativebinomial`."""

    alpha: float | None
    theta: float | None
    init_theta: float | None


def poisson(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[Keywords],
) -> PoissonHDFE:
    """Poisson pseudo-maximum likelihood with absorbed fixed effects.

    The model is E(y | x) = exp(x'b + effects + offset). Only that mean must be right: the outcome need not be a count.

    Parameters
    ----------
    formula : str
        ``"y ~ x | a + b:c | cluster"``: a patsy formula, then the absorbed effects, then default clusters.
        ``a:b`` is an effect for each combination, and ``a[t]`` adds a slope on ``t`` for each level. Among the
        regressors, ``i(f, x, ref=)`` makes a column for each level of ``f``, and ``l(x, 2)`` is a lag.
        ``"y ~ x + [p ~ z] | a"`` or ``"y ~ x | a | p ~ z"`` instruments ``p`` by ``z``, through a control function.
    data : DataFrame
        A pandas or polars frame, or a dict of columns. Rows with missing values are dropped.
    subset : array_like, optional
        The rows to use, as for ``data.loc``.
    drop_cols : sequence of str, optional
        Regressors to leave out.
    **kwargs
        ``offset``, ``exposure``, ``freq_weights`` and ``var_weights``, as column names or values; ``panel``, the
        names of the unit and the time, which the terms ``l(x)``, ``f(x)`` and ``d(x)`` need; and the other
        keywords of :class:`~statsmodels_hdfe.PoissonHDFE` and its :meth:`~statsmodels_hdfe.PoissonHDFE.from_formula`.

    Returns
    -------
    PoissonHDFE

    References
    ----------
    * Gourieroux, C., A. Monfort and A. Trognon (1984). Pseudo maximum likelihood methods: applications to Poisson
      models. Econometrica 52, 701-720.
    * Santos Silva, J. M. C. and S. Tenreyro (2006). The log of gravity. Review of Economics and Statistics 88, 641-658.
    * Correia, S., P. Guimarães and T. Zylkin (2020). Fast Poisson estimation with high-dimensional fixed effects. Stata
      Journal 20, 95-115.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year | firm", data).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.579 (0.224)
    """
    return PoissonHDFE.from_formula(formula, data, subset, drop_cols, **kwargs)


def glm(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[GLMKeywords],
) -> GLMHDFE:
    """A generalised linear model, g(E(y | x)) = x'b + effects + offset, for the link g of ``family``.

    Parameters
    ----------
    formula, data, subset, drop_cols
        As for :func:`poisson`.
    **kwargs
        ``family``, as for :class:`~statsmodels_hdfe.GLMHDFE`, and the keywords of :func:`poisson`.

    Returns
    -------
    GLMHDFE

    References
    ----------
    * McCullagh, P. and J. A. Nelder (1989). Generalized Linear Models, 2nd edition. Chapman and Hall.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> gamma = sm.families.Gamma(sm.families.links.Log())
    >>> results = smh.glm("invest ~ np.log(value) | firm + year", data, family=gamma).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.495 (0.088)
    """
    return GLMHDFE.from_formula(formula, data, subset, drop_cols, **kwargs)


def ols(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[Keywords],
) -> OLSHDFE:
    """Least squares with absorbed fixed effects: E(y | x) = x'b + effects + offset.

    Parameters
    ----------
    formula, data, subset, drop_cols, **kwargs
        As for :func:`poisson`, without ``exposure`` and ``separation``. With instruments, as in
        ``"y ~ x + [p ~ z] | a"``, the fit is two-stage least squares.

    Returns
    -------
    OLSHDFE

    References
    ----------
    * Gaure, S. (2013). OLS with multiple high dimensional category variables. Computational Statistics & Data Analysis
      66, 8-18.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.ols("invest ~ value + capital | firm", data).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.110 (0.019)
    """
    return OLSHDFE.from_formula(formula, data, subset, drop_cols, **kwargs)


def negativebinomial(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[DispersionKeywords],
) -> NegativeBinomialHDFE:
    """The NB2 model, with the mean mu = exp(x'b + effects + offset) and the variance mu + alpha mu².

    Parameters
    ----------
    formula, data, subset, drop_cols
        As for :func:`poisson`.
    **kwargs
        ``alpha``, ``theta`` or ``init_theta``, as for :class:`~statsmodels_hdfe.NegativeBinomialHDFE`, and the keywords
        of :func:`poisson`.

    Returns
    -------
    NegativeBinomialHDFE

    References
    ----------
    * Cameron, A. C. and P. K. Trivedi (2013). Regression Analysis of Count Data, 2nd edition. Cambridge University
      Press.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.negativebinomial("np.round(invest) ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.alpha:.3f}")
    0.022
    """
    return NegativeBinomialHDFE.from_formula(formula, data, subset, drop_cols, **kwargs)


def logit(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[Keywords],
) -> GLMHDFE:
    """A binomial model with the logit link: P(y = 1 | x) = 1 / (1 + exp(-x'b - effects - offset)).

    The effects are estimated and not conditioned out, so with few rows for each level the slopes are biased.

    Parameters
    ----------
    formula, data, subset, drop_cols, **kwargs
        As for :func:`poisson`, without ``exposure``.

    Returns
    -------
    GLMHDFE

    References
    ----------
    * Fernández-Val, I. and M. Weidner (2016). Individual and time effects in nonlinear panel models with large N, T.
      Journal of Econometrics 192, 291-312.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["high"] = data.invest > data.groupby("firm").invest.transform("median")
    >>> results = smh.logit("high ~ np.log(value) | firm", data).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    3.794 (0.646)
    """
    return GLMHDFE.from_formula(formula, data, subset, drop_cols, family=families.Binomial(), **kwargs)


def probit(
    formula: str,
    data: Data,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[Keywords],
) -> GLMHDFE:
    """A binomial model with the probit link: P(y = 1 | x) = Φ(x'b + effects + offset).

    The effects are estimated, so with few rows for each level the slopes are biased.

    Parameters
    ----------
    formula, data, subset, drop_cols, **kwargs
        As for :func:`poisson`, without ``exposure``.

    Returns
    -------
    GLMHDFE

    References
    ----------
    * Fernández-Val, I. and M. Weidner (2016). Individual and time effects in nonlinear panel models with large N, T.
      Journal of Econometrics 192, 291-312.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["high"] = data.invest > data.groupby("firm").invest.transform("median")
    >>> results = smh.probit("high ~ np.log(value) | firm", data).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    2.340 (0.361)
    """
    family = families.Binomial(families.links.Probit())
    return GLMHDFE.from_formula(formula, data, subset, drop_cols, family=family, **kwargs)


_MODELS: dict[str, Callable[..., HDFEModel[Any]]] = {
    function.__name__: function for function in (poisson, ols, glm, negativebinomial, logit, probit)
}


def fit_many(
    formula: str,
    data: Data,
    model: Literal["poisson", "ols", "glm", "negativebinomial", "logit", "probit"] = "poisson",
    split: str | Values | None = None,
    **keywords: Any,
) -> ManyResults:
    """Fit a model for each step of a formula, and for each level of a column.

    Each result equals that of the separate fit, on the rows that its own variables leave. Labels are coded once for
    all. A warning or an error starts with the model that it is about.

    Parameters
    ----------
    formula : str
        As for :func:`poisson`. Among the regressors and the effects, ``sw(a, b)`` takes a and then b, and ``csw(a, b)``
        takes a and then a + b. ``sw0`` and ``csw0`` begin with neither. ``sw(y1, y2)`` lists outcomes. Several such
        calls give every combination, and the last varies fastest.
    data : DataFrame
        As for :func:`poisson`.
    model : str
        The name of a function of this module.
    split : str or array_like, optional
        A column, or a combination as ``"a:b"``. All formulas are fitted on each of its levels in turn.
    **keywords
        Those of that function, such as ``subset``, ``exposure`` and ``panel``, and those of its model's ``fit``, such
        as ``cov_type``.

    Returns
    -------
    ManyResults
        A sequence of the results, with ``summary()`` and ``tidy()``.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> flows = hdfe.datasets.gravity()
    >>> fits = smh.fit_many("trade ~ csw(rta, rta_lag4) | exporter:year + importer:year + pair | pair", flows)
    >>> [len(results.params) for results in fits]
    [1, 2]
    """
    check_choice("model", model, _MODELS)
    env = keywords["eval_env"] = environment(keywords.get("eval_env", 0))
    of_fit = {name: keywords.pop(name) for name in inspect.signature(PoissonHDFE.fit).parameters if name in keywords}
    given = Input.of(data, keywords.pop("subset", None), keywords.pop("panel", None), shared=True)

    def fit(text: str, rows: Input) -> HDFEResults:
        return _MODELS[model](text, rows, **keywords).fit(**of_fit)

    drop, limit = keywords.get("missing", "drop") == "drop", keywords.get("max_design_size", MAX_DESIGN_SIZE)
    return fit_each(formula, given, split, fit, env, drop, limit)
