"""Poisson models of Dask frames, on the same solver as in memory. Needs the extra ``dask``."""

from ._model import DistributedPoisson, DistributedResults, poisson

__all__ = ["DistributedPoisson", "DistributedResults", "poisson"]
