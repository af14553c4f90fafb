"""The separation check alone."""

from __future__ import annotations

from statsmodels.genmod import families

from .._arguments import Groups, Matrix, Missing, SeparationLike, Values
from .._data.variables import complete_rows, from_arrays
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

    Returns
    -------
    SeparationResults
    """
    check_keywords(unknown, find_separation)
    settings, loss, variables = Separation.of(separation), Poisson(), from_arrays(endog, exog, absorb, {})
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
