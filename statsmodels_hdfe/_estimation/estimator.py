"""What a model's constructor and its ``fit`` say about how to estimate, checked."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from statsmodels.genmod import families

from .._arguments import SeparationLike
from .._solver.losses import Loss, NegativeBinomial, Power
from ..exceptions import HDFEError
from ..settings import Demeaning, FitControl, Separation, check_count, check_flag, check_positive
from .families import loss_of, own_family

# The settings that only an iteration has.
_ITERATION_SETTINGS = ("start", "stop", "step_factor", "max_halvings", "tighten")


@dataclass(frozen=True)
class Dispersion:
    """Says that the negative binomial's dispersion is estimated. Until it is ``known``, the family is Poisson."""

    init_theta: float | None = None
    known: bool = False


@dataclass(frozen=True)
class Estimator:
    """The family, as statsmodels and as the solver know it, and how the rows are chosen and the effects solved."""

    family: families.Family
    loss: Loss
    separation: Separation | None
    drop_singletons: bool
    demeaning: Demeaning
    dispersion: Dispersion | None = None

    @classmethod
    def of(
        cls,
        family: families.Family | None,
        separation: SeparationLike,
        drop_singletons: bool,
        demeaning: Demeaning | None,
    ) -> Estimator:
        """Check a constructor's arguments."""
        check_flag("drop_singletons", drop_singletons)
        if not isinstance(demeaning, Demeaning | None):
            raise HDFEError(f"demeaning must be like Demeaning(method='cg'); got {demeaning!r}.")
        family = own_family(family)
        estimator = cls(family, loss_of(family), Separation.of(separation), drop_singletons, demeaning or Demeaning())
        if (
            isinstance(estimator.loss, Power)
            and not estimator.log_link
            and estimator.separation not in (None, Separation())
        ):
            raise HDFEError("separation would have no effect: this family has no rows on a boundary.")
        return estimator

    @property
    def log_link(self) -> bool:
        """Whether the link is the log, which exposure needs."""
        return type(self.family.link).__name__.lower() == "log"

    @property
    def fixed_scale(self) -> bool:
        """Whether the family's variance is known from its mean, so that the scale is 1."""
        return not isinstance(self.loss, Power)

    def ending_with(self, loss: Loss) -> Estimator:
        """This estimator after a fit that ended with ``loss``, which differs only if the dispersion is estimated."""
        if self.dispersion is None:
            return self
        family = (
            families.NegativeBinomial(alpha=loss.alpha) if isinstance(loss, NegativeBinomial) else families.Poisson()
        )
        return replace(self, family=family, loss=loss, dispersion=replace(self.dispersion, known=True))


@dataclass(frozen=True)
class Run:
    """The arguments of ``fit`` that steer the iteration."""

    maxiter: int
    tol: float
    #: True prints each step, False is silent, and None shows a line of progress where someone may be watching.
    disp: bool | None = False
    control: FitControl = field(default_factory=FitControl)
    expectile: float | None = None

    def __post_init__(self) -> None:
        check_count("maxiter", self.maxiter)
        check_positive("tol", self.tol)
        if self.disp is not None:
            check_flag("disp", self.disp)
        if not isinstance(self.control, FitControl):
            raise HDFEError(f"control must be a FitControl; got {type(self.control).__name__}.")
        for name in self.control.changed():
            if name.startswith("expectile") and self.expectile is None:
                raise HDFEError(f"{name} would have no effect without PoissonHDFE.fit(expectile=...).")

    def check_against(self, estimator: Estimator) -> None:
        """Raise if a setting means nothing for this estimator."""
        for name in self.control.changed():
            if estimator.loss.quadratic and name in _ITERATION_SETTINGS:
                raise HDFEError(f"{name} would have no effect: a linear model takes one solve.")
