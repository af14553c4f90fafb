"""What the separation check found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from .._arguments import Vector
from .._data.complete import SEPARATED
from .._data.specification import Specification
from .._estimation.families import loss_of
from .._estimation.sample import Rows, listed
from .._post.render import Summary, two_column_table
from .._sample import certificate
from .._sample.prepare import Screening
from .._sample.workspace import Tolerance
from .._saved import Saved
from .._typing import Array
from ..exceptions import HDFEError, counted

# The certificate is of the order of 1, so a sum of squares about its mean below this says that it is constant.
_CONSTANT = 1e-20
# The summary names this many regressors or effects at most.
_MOST_NAMED = 50


@dataclass(frozen=True, eq=False)
class Findings:
    """The rows that ``methods`` checked, and what became of them. ``note`` says what an omission did to the slopes."""

    spec: Specification
    rows: Rows
    family: Family
    methods: tuple[str, ...]
    screening: Screening
    note: str | None = None


class SeparationResults(Saved):
    """Which rows are separated, and why. The certificate is computed when it is first asked for.

    Attributes
    ----------
    methods : tuple of str
        The methods that ran.
    decided : bool
        Whether they ran to their end. For ``"exact"``, that proves that no other row is separated.
    relu_log : DataFrame
        For each ReLU iteration the positive and negative fitted values, the least one, and the squared residuals.

    References
    ----------
    * Correia, S., P. Guimarães and T. Zylkin (2021). Verifying the existence of maximum likelihood estimates for
      generalized linear models. arXiv:1903.01633.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> found = hdfe.find_separation([0, 0, 1, 3, 0, 2], absorb=["a", "a", "b", "b", "c", "c"])
    >>> found.decided
    True
    >>> (found.certificate > 0).tolist()
    [True, True, False, False, False, False]
    """

    def __init__(self, record: Findings) -> None:
        self.record, self.methods = record, record.methods
        self.decided = bool(record.methods) and record.screening.problem is None
        log = record.screening.relu_log
        self.relu_log = pd.DataFrame(
            log, pd.RangeIndex(1, len(log) + 1, name="iteration"), ["positive", "negative", "least", "squares"]
        )

    def __repr__(self) -> str:
        if not self.methods:
            return "<SeparationResults: not checked>"
        rows, verdict = self.record.rows, "" if self.decided else "; undecided"
        found = f"{(rows.status == SEPARATED).sum():,} of {counted(len(rows.screened), 'row')} separated"
        return f"<SeparationResults: {found}; methods: {listed(self.methods)}{verdict}>"

    @property
    def separated(self) -> Vector:
        """A Boolean for each input row."""
        return self.record.rows.label(self.record.rows.status == SEPARATED, name="separated")

    @property
    def _tolerance(self) -> Tolerance:
        return Tolerance(rounding=self.record.spec.rounding)

    @cached_property
    def _z(self) -> Array:
        source = self.record.rows.everything()
        z = certificate.certificate(
            source,
            loss_of(self.record.family).side(source.y)
            * (self.record.rows.status[self.record.rows.screened] == SEPARATED),
            self._tolerance,
        )
        if z is None:
            advice = "Rescale the regressors." if self.methods == ("exact",) else "Use separation='exact'."
            raise HDFEError(
                f"No certificate was found for exactly the rows that {listed(self.methods)} flagged. {advice}"
            )
        return z

    @property
    def certificate(self) -> Vector:
        """A combination of regressors and effects that is positive on the separated rows and zero on all others.

        For a binary outcome it is negative on the separated ones.
        """
        z = np.zeros(len(self.record.rows.status))
        z[self.record.rows.screened] = self._z
        return self.record.rows.label(z, name="certificate")

    @cached_property
    def r2(self) -> float:
        """R² of the certificate on the regressors and effects, by its own regression. NaN if no row is separated."""
        if not self._z.any():
            return np.nan
        total = np.sum((self._z - self._z.mean()) ** 2)
        return 1 - certificate.regress(self.record.rows.everything(), self._z, self._tolerance)[0] / (
            total if total > _CONSTANT else self._z @ self._z
        )

    def summary(self) -> Summary:
        """What was found, with the regressors and effects that the certificate needs.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> found = hdfe.find_separation([0, 0, 1, 3, 0, 2], absorb=["a", "a", "b", "b", "c", "c"])
        >>> print(found.summary().extra_txt)
        Regressors responsible: none.
        Effects responsible: effect1.
        It is proved that no other row is separated.
        """
        count, notes = int((self.record.rows.status == SEPARATED).sum()), []
        left = [("Methods:", ", ".join(self.methods) or "none"), ("Rows Checked:", len(self.record.rows.screened))]
        right: list[tuple[str, object]] = [("Separated Rows:", count)]
        if count:
            columns, effects = certificate.responsible(self.record.rows.everything(), self._z, self._tolerance)
            right.append(("R-squared of Certificate:", f"{self.r2:.6f}"))
            names = [self.record.spec.names[j] for j in columns]
            notes.append(f"Regressors responsible: {listed(names, _MOST_NAMED) or 'none'}.")
            notes.append(
                f"Effects responsible: {listed([self.record.spec.terms[k] for k in effects], _MOST_NAMED) or 'none'}."
            )
        if self.record.screening.problem:
            notes.append(f"Undecided: {self.record.screening.problem}.")
        elif self.methods == ("exact",):
            notes.append(f"It is proved that no {'other ' * bool(count)}row is separated.")
        else:
            notes.append("Only separation='exact' proves that no other row is separated.")
        return Summary([two_column_table(left, right, "Separation")], [*notes, *filter(None, [self.record.note])])
