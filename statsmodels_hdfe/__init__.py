"""Poisson and other generalised linear models with absorbed high-dimensional fixed effects, for statsmodels."""

from . import datasets, did, exceptions, saving
from ._groups.covariance import robust_covariance
from ._groups.model import GroupLikelihoodModel
from ._groups.results import GroupLikelihoodResults
from ._inference.numerical import numerical_scores
from ._models.families import GLMHDFE, OLSHDFE, NegativeBinomialHDFE
from ._models.poisson import PoissonHDFE
from ._post.margins import Margins
from ._post.plots import plot_coefficients
from ._post.prediction import Prediction
from ._post.tables import effect_rows, summary_col
from ._post.wild import WildBootstrap
from ._results.families import NegativeBinomialHDFEResults, OLSHDFEResults, PoissonHDFEResults
from ._results.results import HDFEResults
from ._results.separation import SeparationResults
from ._tools.demean import DemeanResults, demean
from ._tools.separation import find_separation
from .exceptions import (
    CovarianceWarning,
    DataError,
    DataWarning,
    DispersionWarning,
    FormulaError,
    FormulaWarning,
    HDFEError,
    HDFEWarning,
    KeywordError,
    NotKeptError,
    OmittedWarning,
    PredictionWarning,
    SeparationWarning,
    SizeError,
    UndecidedSeparationWarning,
    WeakInstrumentWarning,
)
from .formula._many import ManyResults
from .settings import Demeaning, FitControl, Separation

__version__ = "0.1.0"

__all__ = [
    "GLMHDFE",
    "OLSHDFE",
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "DemeanResults",
    "Demeaning",
    "DispersionWarning",
    "FitControl",
    "FormulaError",
    "FormulaWarning",
    "GroupLikelihoodModel",
    "GroupLikelihoodResults",
    "HDFEError",
    "HDFEResults",
    "HDFEWarning",
    "KeywordError",
    "ManyResults",
    "Margins",
    "NegativeBinomialHDFE",
    "NegativeBinomialHDFEResults",
    "NotKeptError",
    "OLSHDFEResults",
    "OmittedWarning",
    "PoissonHDFE",
    "PoissonHDFEResults",
    "Prediction",
    "PredictionWarning",
    "Separation",
    "SeparationResults",
    "SeparationWarning",
    "SizeError",
    "UndecidedSeparationWarning",
    "WeakInstrumentWarning",
    "WildBootstrap",
    "datasets",
    "demean",
    "did",
    "effect_rows",
    "exceptions",
    "find_separation",
    "numerical_scores",
    "plot_coefficients",
    "robust_covariance",
    "saving",
    "summary_col",
]
