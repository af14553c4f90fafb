"""Models from formulas of the form ``outcome ~ regressors | effects | clusters``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from statsmodels.genmod import families

from .._arguments import Data, Values
from .._models.families import GLMHDFE, OLSHDFE, NegativeBinomialHDFE
from .._models.poisson import PoissonHDFE

__all__ = ["glm", "logit", "negativebinomial", "ols", "poisson", "probit"]

poisson = PoissonHDFE.from_formula
glm = GLMHDFE.from_formula
ols = OLSHDFE.from_formula
negativebinomial = NegativeBinomialHDFE.from_formula


def logit(
    formula: str, data: Data, subset: Values | None = None, drop_cols: Sequence[str] | None = None, **kwargs: Any
) -> GLMHDFE:
    """A binomial model with the logit link.

    Parameters
    ----------
    formula, data, subset, drop_cols, **kwargs
        As for :meth:`statsmodels_hdfe.PoissonHDFE.from_formula`.

    Returns
    -------
    GLMHDFE
    """
    return glm(formula, data, subset, drop_cols, family=families.Binomial(), **kwargs)


def probit(
    formula: str, data: Data, subset: Values | None = None, drop_cols: Sequence[str] | None = None, **kwargs: Any
) -> GLMHDFE:
    """A binomial model with the probit link.

    Parameters
    ----------
    formula, data, subset, drop_cols, **kwargs
        As for :meth:`statsmodels_hdfe.PoissonHDFE.from_formula`.

    Returns
    -------
    GLMHDFE
    """
    return glm(formula, data, subset, drop_cols, family=families.Binomial(families.links.Probit()), **kwargs)
