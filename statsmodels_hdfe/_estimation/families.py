"""statsmodels' families as losses, and the outcomes that each allows."""

from __future__ import annotations

import copy

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._data.complete import refuse
from .._solver import losses
from .._typing import Array
from ..exceptions import DataError, HDFEError

_BINOMIAL = {links.CLogLog: losses.CLogLog, links.Probit: losses.Probit}
_VARIANCES = {families.Gaussian: 0, families.Gamma: 2, families.InverseGaussian: 3}


def own_family(family: families.Family | None) -> families.Family:
    """A copy of the family, because GLM writes to it. Gaussian by default, as in statsmodels."""
    if not isinstance(family, families.Family | None):
        raise HDFEError(f"family must be an instance such as sm.families.Binomial(); got {family!r}.")
    family = families.Gaussian() if family is None else copy.copy(family)
    family.safe_links = [*family.safe_links, type(family.link)]  # The line search keeps the means in their domain.
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


def loss_of(family: families.Family) -> losses.Loss:
    """The loss for a family and its link."""
    link, kind = family.link, type(family)
    if kind is families.Binomial:
        # statsmodels derives every binomial link from Logit.
        if type(link).__name__ in ("Logit", "logit"):
            return losses.Logit()
        for parent, loss in _BINOMIAL.items():
            if isinstance(link, parent):
                return loss()
    elif kind is families.Poisson and isinstance(link, links.Log):
        return losses.Poisson()
    elif kind is families.NegativeBinomial and isinstance(link, links.Log):
        return losses.NegativeBinomial(float(family.alpha))
    elif kind in _VARIANCES and isinstance(link, links.Log | links.Power):
        return losses.Power(_VARIANCES[kind], float(getattr(link, "power", 0)))
    raise HDFEError(
        f"{kind.__name__} with the link {type(link).__name__} is not supported. Use Binomial with Logit, Probit or "
        "CLogLog; Poisson or NegativeBinomial with Log; or Gaussian, Gamma or InverseGaussian with Log or a power."
    )


def check_outcome(y: Array, name: object, loss: losses.Loss, degenerate: bool = False) -> None:
    """Raise if the outcome is out of the family's range or, unless that is allowed, always on one boundary."""
    if isinstance(loss, losses.Binomial):
        refuse((y < 0) | (y > 1), f"{name!r} is outside 0 to 1", "Code it as 0 and 1, or as a share.")
    elif not isinstance(loss, losses.Power) or (loss.variance, loss.power) == (2, 0):
        refuse(y < 0, f"{name!r} is negative", "Drop or mend them: the outcome must be non-negative.")
    elif loss.variance:
        refuse(y <= 0, f"{name!r} is not positive", "Drop them, or use Poisson or Gamma with the log link.")
    if not degenerate and len(y) and loss.side(y[:1])[0] and (y == y[0]).all():
        value = {0: "zero", 1: "one"}.get(y[0], y[0])
        raise DataError(f"{name!r} is {value} in all {len(y):,} rows, so nothing can be estimated.")
