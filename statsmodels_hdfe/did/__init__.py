"""Difference-in-differences with staggered adoption, for counts and for every other family."""

from ._effects import TreatmentEffects
from ._model import ETWFE, etwfe
from ._results import ETWFEResults

__all__ = ["ETWFE", "ETWFEResults", "TreatmentEffects", "etwfe"]
