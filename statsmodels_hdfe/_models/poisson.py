"""Poisson pseudo-maximum likelihood."""

from __future__ import annotations

from statsmodels.genmod import families

from .._arguments import Groups, Matrix, Missing, SeparationLike, Values
from .._data.size import MAX_DESIGN_SIZE
from .._estimation.estimator import Run
from .._estimation.fitting import StartParams
from .._estimation.problem import Problem
from .._inference.options import Keywords
from .._inference.registry import CovType
from .._results.families import PoissonHDFEResults
from ..exceptions import check_keywords
from ..settings import Demeaning, FitControl, check_fraction
from .model import HDFEModel


class PoissonHDFE(HDFEModel[PoissonHDFEResults]):
    """Poisson pseudo-maximum likelihood with absorbed fixed effects.

    The mean is mu = exp(x'b + effects + offset), and the estimates solve sum w (y - mu) z = 0 for each regressor and
    each level's dummy z. They are consistent if that mean is right, whatever the distribution of y.

    The constructor drops separated rows, singletons and regressors that cannot be estimated.

    Parameters
    ----------
    endog : array_like
        The outcome, any non-negative real.
    exog : array_like, optional
        The regressors. Absorbed effects include the constant; with none, add it yourself.
    absorb : frame, Series, array or list of them, optional
        A column of labels, of any type, for each effect.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its log is added to the linear predictor.
    freq_weights : array_like, optional
        How many observations each row stands for.
    var_weights : array_like, optional
        Variance or sampling weights.
    missing : {"none", "drop", "raise"}
        Missing values are an error unless this is ``"drop"``.
    separation : str, list of str, Separation or None
        ``"exact"``, some of ppmlhdfe's ``"fe"``, ``"simplex"``, ``"relu"`` and ``"mu"``, or None for no check.
    drop_singletons : bool
        Drop rows that are alone in a level, until none is left.
    demeaning : Demeaning, optional
        How the effects are projected out.
    max_design_size : float
        The most cells of eight bytes that the regressors may need.
    endogenous, instruments : array_like, optional
        Further regressors that are correlated with the error, and the excluded instruments for them. The residual of
        each one's linear first stage joins the regressors as a control function, and the covariance covers both steps.

    References
    ----------
    * Gourieroux, C., A. Monfort and A. Trognon (1984). Pseudo maximum likelihood methods: applications to Poisson
      models. Econometrica 52, 701-720.
    * Santos Silva, J. M. C. and S. Tenreyro (2006). The log of gravity. Review of Economics and Statistics 88, 641-658.
    * Correia, S., P. Guimarães and T. Zylkin (2020). Fast Poisson estimation with high-dimensional fixed effects. Stata
      Journal 20, 95-115.
    * Correia, S., P. Guimarães and T. Zylkin (2021). Verifying the existence of maximum likelihood estimates for
      generalized linear models. arXiv:1903.01633.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> x, effects = np.log(data[["value"]]), data[["firm", "year"]]
    >>> results = hdfe.PoissonHDFE(data.invest, x, absorb=effects).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.579 (0.104)
    """

    results_class = PoissonHDFEResults
    implies_family = True

    def __init__(
        self,
        endog: Values | Problem,
        exog: Matrix | None = None,
        *,
        absorb: Groups | None = None,
        offset: Values | None = None,
        exposure: Values | None = None,
        freq_weights: Values | None = None,
        var_weights: Values | None = None,
        missing: Missing = "none",
        separation: SeparationLike = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        max_design_size: float = MAX_DESIGN_SIZE,
        endogenous: Matrix | None = None,
        instruments: Matrix | None = None,
        **unknown: object,
    ) -> None:
        check_keywords(unknown, PoissonHDFE.__init__)
        super().__init__(
            endog,
            exog,
            families.Poisson(),
            absorb=absorb,
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
            var_weights=var_weights,
            missing=missing,
            separation=separation,
            drop_singletons=drop_singletons,
            demeaning=demeaning,
            max_design_size=max_design_size,
            endogenous=endogenous,
            instruments=instruments,
        )

    def fit(  # type: ignore[override]
        self,
        start_params: StartParams | None = None,
        maxiter: int = 100,
        tol: float = 1e-8,
        cov_type: CovType | None = None,
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        disp: bool | None = None,
        control: FitControl | None = None,
        *,
        expectile: float | None = None,
        **unknown: object,
    ) -> PoissonHDFEResults:
        """Estimate the model.

        Parameters
        ----------
        start_params, maxiter, tol, cov_type, cov_kwds, use_t, disp, control
            As for :meth:`GLMHDFE.fit`.
        expectile : float, optional
            Fit this conditional expectile by asymmetric PPML. 0.5 is the mean.

        Returns
        -------
        PoissonHDFEResults

        References
        ----------
        * Newey, W. K. and J. L. Powell (1987). Asymmetric least squares estimation and testing. Econometrica 55,
          819-847.
        * Efron, B. (1992). Poisson overdispersion estimates based on the method of asymmetric maximum likelihood.
          Journal of the American Statistical Association 87, 98-107.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
        >>> results = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
        0.579 (0.224)
        >>> print(f"{model.fit(expectile=0.9).params.iloc[0]:.3f}")
        0.503
        """
        check_keywords(unknown, self.fit)
        if expectile is not None:
            check_fraction("expectile", expectile)
        run = Run(maxiter, tol, disp, FitControl() if control is None else control, expectile)
        return self._fit(run, start_params, cov_type, cov_kwds, use_t)
