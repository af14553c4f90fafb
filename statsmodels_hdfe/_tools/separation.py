"""The separation check alone."""

from __future__ import annotations

from statsmodels.genmod import families

from .._arguments import Groups, Matrix, Missing, SeparationLike, Values
from .._data.arrays import from_arrays
from .._data.complete import complete_rows
from .._data.size import MAX_DESIGN_SIZE
from .._estimation.families import check_outcome
from .._estimation.prepass import screen_only
from .._results.separation import Findings, SeparationResults
from .._solver.losses import Poisson
from ..exceptions import HDFEError, UndecidedSeparationWarning, check_keywords, warn
from ..settings import Separation


def find_separation(
    endog: Values,
    exog: Matrix | None = None,
    *,
    absorb: Groups | None = None,
    separation: SeparationLike = "exact",
    missing: Missing = "none",
    max_design_size: float = MAX_DESIGN_SIZE,
    **unknown: object,
) -> SeparationResults:
    """Find the rows of a Poisson model that no finite estimate fits.

    Parameters
    ----------
    endog : array_like
        The outcome. Only its pattern of zeros matters.
    exog : array_like, optional
        The regressors. No constant is added.
    absorb : frame, Series, array or list of them, optional
        The effects' labels.
    separation : str, list of str or Separation
        ``"exact"``, or some of ``"fe"``, ``"simplex"``, ``"relu"`` and ``"mu"``.
    missing : {"none", "drop", "raise"}
        Missing values are an error unless this is ``"drop"``.
    max_design_size : float
        The most cells of eight bytes that the regressors may need.

    Returns
    -------
    SeparationResults

    References
    ----------
    * Santos Silva, J. M. C. and S. Tenreyro (2010). On the existence of the maximum likelihood estimates in Poisson
      regression. Economics Letters 107, 310-312.
    * Correia, S., P. Guimarães and T. Zylkin (2021). Verifying the existence of maximum likelihood estimates for
      generalized linear models. arXiv:1903.01633.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> found = hdfe.find_separation([0, 0, 1, 3, 0, 2], absorb=["a", "a", "b", "b", "c", "c"])
    >>> found.separated.tolist()
    [True, True, False, False, False, False]
    """
    check_keywords(unknown, find_separation)
    settings, loss = Separation.of(separation), Poisson()
    variables = from_arrays(endog, exog, absorb, {}, max_design_size)
    if settings is None:
        raise HDFEError("separation=None would check nothing. Name a method.")
    status, source = complete_rows(variables, missing)
    check_outcome(source.y, variables.spec.outcome, loss, degenerate=True)
    rows, screening = screen_only(variables, status, source, loss, settings)
    if screening.problem:
        warn(
            f"The check could not decide whether more rows are separated: {screening.problem}.",
            UndecidedSeparationWarning,
        )
    return SeparationResults(Findings(variables.spec, rows, families.Poisson(), tuple(settings.methods), screening))
