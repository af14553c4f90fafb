"""Several models on the same rows or on parts of them: fitting them in turn, and their results."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd
import patsy

from .._arguments import Values
from .._data.frame import Frame
from .._data.labels import Labels, encode, sort_order
from .._data.size import check_limit
from .._data.spelling import review_labels
from .._post.render import Summary2
from .._post.tables import summary_col
from .._results.results import HDFEResults
from .._saved import Saved
from .._typing import Array
from ..exceptions import SUBJECT, DataError, FormulaError, HDFEError, SizeError, counted, suggest
from ._indicators import as_typed, label
from ._input import Input
from ._parse import split
from ._steps import expand

#: More models than this are a slip, such as a split by an amount. It leaves room for one on each traded product.
MOST_MODELS = 10_000
# The models that a list of results shows.
_SHOWN = 20


@dataclass(frozen=True)
class Part:
    """The rows on which the column of ``split`` has one level. Without a split, all rows and no title."""

    title: str = ""
    level: Hashable = None
    rows: Array | None = None


class ManyResults(Saved, Sequence[HDFEResults]):
    """The results of :func:`~statsmodels_hdfe.formula.api.fit_many`: a sequence, to be indexed by position or name.

    Attributes
    ----------
    names : list of str
        A header for each model: its outcome, its sample if there is a split, and its number if those do not tell it
        from the others.
    models : DataFrame
        By those names, each model's ``formula``, its ``outcome``, and its level of ``split`` as ``sample``.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> fits = smh.fit_many("y ~ treated + sw0(x) | unit + year", hdfe.datasets.staggered())
    >>> fits
    <ManyResults of 2 models>
    y (1): y ~ treated | unit + year
    y (2): y ~ treated + x | unit + year
    >>> fits["y (2)"] is fits[-1]
    True
    """

    def __init__(self, results: Sequence[HDFEResults], models: pd.DataFrame) -> None:
        self._fits, self.models = list(results), models

    @property
    def names(self) -> list[str]:
        """A header for each model."""
        return list(self.models.index)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, key: int | str) -> HDFEResults: ...

    @overload
    def __getitem__(self, key: slice) -> ManyResults: ...

    def __getitem__(self, key: int | str | slice) -> HDFEResults | ManyResults:
        if isinstance(key, slice):
            return ManyResults(self._fits[key], self.models.iloc[key])
        if isinstance(key, str) and key not in self.names:
            raise KeyError(f"No model is named {key!r}.{suggest(key, self.names)}")
        return self._fits[self.names.index(key) if isinstance(key, str) else key]

    def __repr__(self) -> str:
        lines = [f"{name}: {formula}" for name, formula in self.models["formula"].head(_SHOWN).items()]
        return "\n".join([f"<ManyResults of {counted(len(self), 'model')}>", *lines, *["..."] * (len(self) > _SHOWN)])

    def summary(self, **keywords: Any) -> Summary2:
        """The models side by side.

        Parameters
        ----------
        **keywords
            Those of :func:`~statsmodels_hdfe.summary_col`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> import statsmodels_hdfe.formula.api as smh
        >>> fits = smh.fit_many("y ~ x | csw(unit, year)", hdfe.datasets.staggered())
        >>> fits.summary().tables[0].loc["year FE"].tolist()
        ['', 'Yes']
        """
        return summary_col(self, **keywords)

    def tidy(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """The slopes of all models in one frame, by ``model`` and ``term``.

        Parameters
        ----------
        alpha, eform
            As for :meth:`HDFEResults.tidy`.

        Returns
        -------
        DataFrame
            Joined with ``models``, it has the formula and the sample on each row.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> import statsmodels_hdfe.formula.api as smh
        >>> fits = smh.fit_many("y ~ x | unit + year", hdfe.datasets.staggered(), split="cohort")
        >>> fits.tidy().join(fits.models)["sample"].tolist()
        [0, 2004, 2007, 2010]
        """
        return pd.concat([fit.tidy(alpha, eform) for fit in self], keys=self.names, names=["model", "term"])


def _split_labels(frame: Frame, by: str | Values) -> tuple[str, Labels]:
    """The name and the labels of the argument ``split``."""
    if not isinstance(by, str):
        if isinstance(by, list | tuple) and len(by) != len(frame.full) and all(isinstance(name, str) for name in by):
            raise HDFEError(f"split takes one column. For each combination of several, write {':'.join(by)!r}.")
        column = frame.align(by, "split")
        name = "split" if column.name is None else str(column.name)
        return name, review_labels(name, encode(column, name))
    terms = frame.terms([by])
    if len(terms) != 1 or terms[0].slopes:
        raise HDFEError(f"split must name one column, or a combination as in 'a:b'; got {by!r}.")
    return terms[0].name, frame.labels(terms[0])


def _parts(frame: Frame, by: str | Values | None, drop: bool, most: int) -> list[Part]:
    """The rows of each level of ``by``, in the levels' order. With ``drop``, a row without a level is in none."""
    if by is None or not len(frame):  # The model says what is wrong with no rows.
        return [Part()]
    name, labels = _split_labels(frame, by)
    labels, lacking = labels.compact(), int((labels.codes < 0).sum())
    if lacking == len(frame) or lacking and not drop:
        raise DataError(f"split {name!r} is missing in {counted(lacking, 'row')} of {len(frame):,}. Fill them in.")
    if len(labels.levels) > most:
        raise SizeError(
            f"split {name!r} has {len(labels.levels):,} levels, which makes more than {MOST_MODELS:,} models. Split by "
            "a coarser column, or fit a subset at a time."
        )
    ends = np.cumsum(np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1))
    rows, levels = np.split(np.argsort(labels.codes, kind="stable"), ends[:-1])[1:], as_typed(labels.levels)
    dtype = frame.column(by).dtype if isinstance(by, str) and by in frame else getattr(by, "dtype", None)
    order = range(len(levels)) if isinstance(dtype, pd.CategoricalDtype) else sort_order(labels.levels)
    spelled = [":".join(map(label, level)) if isinstance(level, tuple) else label(level) for level in levels]
    return [Part(f"{name}={spelled[k]}", levels[k], rows[k]) for k in order]


def _formulas(formula: str, env: patsy.EvalEnvironment) -> list[str]:
    """The distinct formulas that one stands for."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ sw(x, z) | a'; got {type(formula).__name__}.")
    formulas = list(itertools.islice(expand(formula, env), MOST_MODELS + 1))
    if len(formulas) > MOST_MODELS:
        raise SizeError(f"The formula stands for more than {MOST_MODELS:,} models. Take fewer steps.")
    return list(dict.fromkeys(formulas))


@contextlib.contextmanager
def _about(number: int, formula: str, part: Part) -> Iterator[None]:
    """Start each warning and error with the model that it is about."""
    subject = f"Model {number} ({formula}{f'; {part.title}' if part.title else ''}): "
    token = SUBJECT.set(subject)
    try:
        yield
    except HDFEError as error:
        raise type(error)(f"{subject}{error}") from error
    except (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise HDFEError(f"{subject}{type(error).__name__}: {error}") from error
    finally:
        SUBJECT.reset(token)


def _described(fits: Sequence[HDFEResults], plan: Sequence[tuple[Part, str]]) -> pd.DataFrame:
    """The formula, the outcome and the sample of each model, by its name."""
    outcomes = [str(fit.model.endog_names) for fit in fits]
    several = len(set(outcomes)) > 1
    names = [
        f"{outcome}, {part.title}" if several and part.title else part.title or outcome
        for outcome, (part, _) in zip(outcomes, plan)
    ]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    columns = {"formula": [text for _, text in plan], "outcome": outcomes, "sample": [part.level for part, _ in plan]}
    return pd.DataFrame(columns, pd.Index(names, name="model"))


def fit_each(
    formula: str,
    given: Input,
    by: str | Values | None,
    fit: Callable[[str, Input], HDFEResults],
    env: patsy.EvalEnvironment,
    drop: bool,
    max_design_size: float,
) -> ManyResults:
    """Call ``fit`` with each formula on each level of ``by``. The models of one level share its coded labels."""
    formulas = _formulas(formula, env)
    parts = _parts(given.frame, by, drop, MOST_MODELS // len(formulas))
    check_limit(max_design_size)
    for number, text in enumerate(formulas, 1):  # So a slip in the last formula costs no fit.
        with _about(number, text, Part()):
            split(text, max_design_size)
    fits: list[HDFEResults] = []
    for part in parts:
        own = given if part.rows is None else replace(given, frame=given.frame.take(part.rows))
        own.frame.coded = {} if own.frame.coded is None else own.frame.coded
        for text in formulas:
            with _about(len(fits) + 1, text, part):
                fits.append(fit(text, own))
        own.frame.coded.clear()  # Every result holds the frame, and none needs the codes of all rows any more.
    return ManyResults(fits, _described(fits, list(itertools.product(parts, formulas))))
