"""The options that covariance types share, and the small-sample factors that they choose between."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

from .._estimation.sample import Counts
from ..exceptions import DataError, HDFEError, check_choice, counted
from ..settings import check_flag, check_positive

#: Whose small-sample factors to use.
SmallSample: TypeAlias = Literal["ppmlhdfe", "fixest", "statsmodels"]
#: ``cov_kwds`` without the entries that are None. Each covariance type checks the values of its own keys.
Keywords: TypeAlias = Mapping[str, Any]

# The keywords of every type, of every sandwich, of those with a small-sample factor, and of those with clusters.
COMMON = ("use_t", "scaling_factor", "information")
SANDWICH = (*COMMON, "scores")
CORRECTED = (*SANDWICH, "small_sample", "use_correction")
DEGREES = ("df_correction", "adjust_df")
GROUPED = (*CORRECTED, "groups", *DEGREES)


@dataclass(frozen=True)
class Options:
    """The shared part of a covariance request.

    Attributes
    ----------
    name : str
        The ``cov_type``, in its documented spelling.
    small_sample, corrected
        Whose small-sample factor to use, and whether to use it.
    cluster_df : bool
        Whether the clusters set the degrees of freedom of t and F tests.
    observed, numerical : bool
        Whether the bread is the observed information, and whether the scores are numerical, which implies that.
    scaling_factor : float
        Multiplies the covariance.
    use_t : bool or None
        What ``cov_kwds`` says about t and F tests.
    echo : dict
        The keywords as given, without columns, to show in ``results.cov_kwds`` and to save. Nothing reads them.
    """

    name: str
    small_sample: SmallSample
    corrected: bool = True
    cluster_df: bool = True
    observed: bool = False
    numerical: bool = False
    scaling_factor: float = 1.0
    use_t: bool | None = None
    echo: Keywords = field(default_factory=dict)

    @classmethod
    def parse(cls, name: str, given: Keywords, small_sample: SmallSample, corrected: bool, echo: Keywords) -> Options:
        """Check the shared keywords. ``small_sample`` is the model's default."""
        small_sample = given.get("small_sample") or small_sample
        check_choice("small_sample", small_sample, get_args(SmallSample))
        check_choice("scores", given.get("scores", "analytical"), ("analytical", "numerical"))
        check_choice("information", given.get("information", "observed"), ("expected", "observed"))
        check_positive("scaling_factor", given.get("scaling_factor", 1.0))
        for key in ("use_t", *DEGREES):
            check_flag(key, given.get(key, True))
        if given.get("small_sample") and not corrected:
            raise HDFEError(
                "small_sample would have no effect without a correction. Drop it, or pass use_correction=True."
            )
        numerical = given.get("scores") == "numerical"
        if numerical and given.get("information") == "expected":
            raise HDFEError("Numerical scores go with the observed information. Drop information='expected'.")
        return cls(
            name,
            small_sample,
            corrected,
            cluster_df=all(given.get(key, True) for key in DEGREES),
            observed=numerical or given.get("information") == "observed",
            numerical=numerical,
            scaling_factor=given.get("scaling_factor", 1.0),
            use_t=given.get("use_t"),
            echo=echo,
        )

    def parameters(self, counts: Counts, nested: Iterable[int] = ()) -> int:
        """K: all free parameters for statsmodels, and else fixest's count less the effects ``nested`` in clusters."""
        if self.small_sample == "statsmodels":
            return counts.rank
        return counts.fixest - sum(counts.nested.get(effect, 0) for effect in nested)

    def cluster_factor(self, groups: int, counts: Counts, nested: Iterable[int] = ()) -> float:
        """G / (G - 1), and except for ppmlhdfe times (N - 1) / (N - K)."""
        if not self.corrected:
            return 1.0
        if self.small_sample == "ppmlhdfe":
            return groups / (groups - 1)
        return groups / (groups - 1) * (counts.nobs - 1) / residual_df(counts, self.parameters(counts, nested))


def residual_df(counts: Counts, parameters: float) -> float:
    """N - K, which must be positive."""
    if counts.nobs <= parameters:
        raise DataError(
            f"The small-sample factor is undefined, with {counted(parameters, 'parameter')} for "
            f"{counted(counts.nobs, 'observation')}. Use fewer effects, or use_correction=False."
        )
    return counts.nobs - parameters
