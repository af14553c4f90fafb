"""Saved files. Models and results pickle as plain data, which :func:`from_plain` turns back into them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._saved import FORMAT
from . import _format1, _loader

__all__ = ["FORMAT", "from_plain"]


def from_plain(plain: Mapping[str, Any]) -> object:
    """Rebuild a model, results or another saved object. Its name is the only one of this package in a saved file.

    ``pickle.load`` calls it, so there is no need to.

    Parameters
    ----------
    plain : mapping
        The keys that the manual's page on saved files lists.

    Returns
    -------
    object

    Examples
    --------
    >>> import pickle
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> file = pickle.dumps(results)
    >>> b"from_plain" in file, pickle.loads(file).format_version
    (True, 2)
    """
    return _loader.build(plain)


_format1.provide_old_paths()
