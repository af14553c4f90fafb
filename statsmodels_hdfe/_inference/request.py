"""A covariance request: ``cov_type`` and ``cov_kwds`` as one typed object, whose class does the computation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

from .._estimation.estimator import Run
from .._estimation.record import Fit
from .._estimation.sample import Counts, Sample
from .._typing import Array
from ..settings import check_flag
from .clusters import Way
from .meat import FEWER_WAYS, Meat, Sandwich
from .options import Keywords, Options
from .scores import Scores
from .variance import Variance, solution_under


@dataclass(frozen=True, eq=False)
class CovarianceRequest:
    """The base of the covariance types in ``covariances``.

    A request is parsed from the keywords, bound to a sample before the fit so that a mistake costs no time, and then
    applied to the fit. A type declares ``KEYWORDS`` and overrides ``meat``. If it has keywords of its own it overrides
    ``parse``; if it needs columns, ``bind``; and if it needs more of the fit than scores, ``variance`` or ``slopes``.

    Attributes
    ----------
    options : Options
        What all types share.
    ways, columns
        Once bound, the clusters and any other columns by name, on the rows used. Saved files keep both.
    """

    #: From each ``cov_type`` that the class serves to the keys of ``cov_kwds`` that it takes.
    KEYWORDS: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    #: Other spellings of those types, in lower case.
    ALIASES: ClassVar[Mapping[str, str]] = {}
    #: The keys whose values are columns of the data.
    COLUMN_KEYWORDS: ClassVar[tuple[str, ...]] = ()
    #: Whether the clusters that a formula names stand in for ``groups``.
    FORMULA_CLUSTERS: ClassVar[bool] = False
    #: Whether it works on rows that stay on Dask's workers.
    DISTRIBUTED: ClassVar[bool] = False
    #: Whether its t tests hold with few clusters.
    SUITS_FEW_CLUSTERS: ClassVar[bool] = False
    #: Whether it is a function of the rows' scores alone, so that it applies to those of two steps too.
    SUITS_INSTRUMENTS: ClassVar[bool] = True
    #: What to do about a covariance that is not positive semi-definite.
    INDEFINITE_REMEDY: ClassVar[str] = FEWER_WAYS

    options: Options
    ways: tuple[Way, ...] = ()
    columns: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def wants_correction(cls, name: str, given: Keywords) -> bool:
        """What ``use_correction`` says."""
        check_flag("use_correction", given.get("use_correction", True))
        return bool(given.get("use_correction", True))

    @classmethod
    def parse(cls, options: Options, given: Keywords) -> CovarianceRequest:
        """Check the type's own keywords. A saved request is parsed again, without its columns."""
        return cls(options)

    def check_complete(self) -> None:
        """Raise if the caller left out a keyword that the type needs."""

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        """The request with its columns looked up. Raises if the type has no meaning for this fit."""
        return self

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        """The variance of the summed scores, with its small-sample factor."""
        raise NotImplementedError

    def scaled_meat(self, scores: Scores, counts: Counts) -> Meat:
        """The meat times the caller's ``scaling_factor``."""
        meat = self.meat(scores, counts)
        return replace(meat, matrix=meat.matrix * self.options.scaling_factor)

    def variance(self, fit: Fit) -> Variance:
        """How this type gives the variance of any statistic of the fit, such as a margin or a prediction."""
        counts = fit.sample.counts()
        return Variance(solution_under(fit, self.options.observed), lambda scores: self.scaled_meat(scores, counts))

    def slopes(self, fit: Fit) -> Sandwich:
        """The covariance of the slopes."""
        return self.variance(fit).slopes(self.options.numerical)

    def note(self) -> str | None:
        """What a summary says beside the name of the type."""
        return None

    def plain_keywords(self) -> dict[str, object]:
        """The keywords for a saved file."""
        return dict(self.options.echo)

    def without_rows(self) -> CovarianceRequest:
        """The request with nothing that has a value for each row."""
        return replace(self, ways=(), columns={})
