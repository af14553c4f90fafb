"""The separation check alone, and what it found."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.variables import SEPARATED, Specification, complete_rows, from_arrays
from .._post.render import Summary, two_column_table
from .._sample import certificate
from .._sample.prepare import Screening, screen
from .._sample.rank import Workspace
from .._solver.blocks import Blocks
from .._solver.losses import Loss, Poisson
from .._typing import Array
from ..exceptions import HDFEError, UndecidedSeparationWarning, check_keywords, warn
from ..settings import FitControl, Separation
from .outcomes import check_outcome
from .sample import Rows, listed, mark_dropped


class SeparationResults:
    """Which rows are separated, and why. The certificate is computed when it is first asked for.

    Attributes
    ----------
    methods : tuple of str
        The methods that ran.
    decided : bool
        Whether they ran to their end. For ``"exact"``, that proves that no other row is separated.
    relu_log : DataFrame
        For each ReLU iteration the positive and negative fitted values, the least one, and the squared residuals.
    """

    def __init__(
        self,
        spec: Specification,
        rows: Rows,
        loss: Loss,
        settings: Separation | None,
        screening: Screening,
        note: Any = None,
    ) -> None:
        self._spec, self._rows, self._loss, self._problem, self._note = spec, rows, loss, screening.problem, note
        self.methods = () if settings is None else tuple(settings.methods)
        self.decided = settings is not None and screening.problem is None
        log = screening.relu_log
        self.relu_log = pd.DataFrame(
            log, pd.RangeIndex(1, len(log) + 1, name="iteration"), ["positive", "negative", "least", "squares"]
        )

    @property
    def separated(self) -> Any:
        """A Boolean for each input row."""
        return self._rows.label(self._rows.status == SEPARATED, name="separated")

    @cached_property
    def _z(self) -> Array:
        source = self._rows.everything()
        z = certificate.certificate(
            source, self._loss.side(source.y) * (self._rows.status[self._rows.screened] == SEPARATED)
        )
        if z is None:
            advice = "Rescale the regressors." if self.methods == ("exact",) else "Use separation='exact'."
            raise HDFEError(
                f"No certificate was found for exactly the rows that {listed(self.methods)} flagged. {advice}"
            )
        return z

    @property
    def certificate(self) -> Any:
        """A combination of regressors and effects that is positive on the separated rows and zero on all others.

        For a binary outcome it is negative on the separated ones.
        """
        z = np.zeros(len(self._rows.status))
        z[self._rows.screened] = self._z
        return self._rows.label(z, name="certificate")

    @cached_property
    def r2(self) -> float:
        """R² of the certificate on the regressors and effects, by its own regression. NaN if no row is separated."""
        if not self._z.any():
            return np.nan
        total = np.sum((self._z - self._z.mean()) ** 2)
        return 1 - certificate.regress(self._rows.everything(), self._z)[0] / (
            total if total > 1e-20 else self._z @ self._z
        )

    def summary(self) -> Summary:
        """What was found, with the regressors and effects that the certificate needs."""
        count, notes = int((self._rows.status == SEPARATED).sum()), []
        left = [("Methods:", ", ".join(self.methods) or "none"), ("Rows Checked:", len(self._rows.screened))]
        right: list[tuple[str, Any]] = [("Separated Rows:", count)]
        if count:
            columns, effects = certificate.responsible(self._rows.everything(), self._z)
            right.append(("R-squared of Certificate:", f"{self.r2:.6f}"))
            notes.append(f"Regressors responsible: {listed([self._spec.names[j] for j in columns], 50) or 'none'}.")
            notes.append(f"Effects responsible: {listed([self._spec.terms[k] for k in effects], 50) or 'none'}.")
        if self._problem:
            notes.append(f"Undecided: {self._problem}.")
        elif self.methods == ("exact",):
            notes.append(f"It is proved that no {'other ' * bool(count)}row is separated.")
        else:
            notes.append("Only separation='exact' proves that no other row is separated.")
        return Summary([two_column_table(left, right, "Separation")], [*notes, *filter(None, [self._note])])


def find_separation(
    endog: Any,
    exog: Any = None,
    *,
    absorb: Any = None,
    separation: Any = "exact",
    missing: str = "none",
    **unknown: Any,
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
    blocks = Blocks.split(source)
    screening, _ = screen(Workspace(blocks, range(len(source.x)), FitControl().collinear_tol), loss, settings, False)
    if screening.problem:
        warn(
            f"The check could not decide whether more rows are separated: {screening.problem}.",
            UndecidedSeparationWarning,
        )
    keep = mark_dropped(status, blocks)
    used, rest = (source.take(mask) for mask in (keep, ~keep))
    return SeparationResults(variables.spec, Rows(variables.frame, status, used, rest), loss, settings, screening)
