"""``summary`` and ``summary2``."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import FloatFormat
from .._estimation.instrumented import is_two_stage
from .._estimation.sample import listed
from .._inference.diagnostics import WEAK
from ..exceptions import HDFEError, counted
from ..settings import check_flag, check_fraction
from .render import WIDTH, Summary, Summary2, Table, coefficient_table, formatter, two_column_table

if TYPE_CHECKING:
    from .._results.results import HDFEResults

Pairs = list[tuple[str, object]]

# The notes name this many endogenous regressors or instruments at most.
_MOST_NAMED = 20


@dataclass(frozen=True)
class Style:
    """The arguments of ``summary`` and ``summary2``."""

    yname: str | None
    xname: Sequence[str] | None
    title: str | None
    alpha: float
    eform: bool
    float_format: FloatFormat | None
    show_ci: bool
    show_omitted: bool

    def __post_init__(self) -> None:
        check_fraction("alpha", self.alpha)
        for name in ("eform", "show_ci", "show_omitted"):
            check_flag(name, getattr(self, name))


def _top(results: HDFEResults, yname: str | None) -> tuple[Pairs, Pairs]:
    model, family = results.model, results.family
    likelihood = [] if is_two_stage(results.record.problem) else [("Log-Likelihood:", f"{results.llf:#.7g}")]
    left: Pairs = [
        ("Dep. Variable:", model.endog_names if yname is None else yname),
        ("Model:", type(model).__name__),
        ("Model Family:", type(family).__name__),
        ("Link Function:", type(family.link).__name__),
        ("Method:", results.method),
        ("Date:", time.strftime("%a, %d %b %Y")),
        ("No. Iterations:", results.fit_history["iteration"]),
        ("Converged:", results.converged),
        ("Covariance Type:", results.cov_type),
    ]
    test = f"F({results.wald_df}):" if results.use_t else f"Wald chi2({results.wald_df}):"
    right: Pairs = [
        ("No. Observations:", results.nobs),
        ("Df Residuals:", f"{results.df_resid:.0f}"),
        ("Df Model:", f"{results.df_model:.0f}"),
        ("Scale:", f"{results.scale:#.5g}"),
        *likelihood,
        ("Deviance:", f"{results.deviance:#.7g}"),
        *results.measures_of_fit().items(),
        (test, f"{results.wald_statistic:#.5g}"),
        ("Prob > F:" if results.use_t else "Prob > chi2:", f"{results.wald_pvalue:.3g}"),
    ]
    if model.wnobs != results.nobs:
        right.insert(1, ("Sum of Freq. Weights:", f"{model.wnobs:.0f}"))
    if results.expectile is not None:
        left += [("Expectile:", f"{results.expectile:g}"), ("Negative Residuals:", f"{results.negative_share:.1%}")]
    return left, right


def _coefficients(results: HDFEResults, style: Style) -> pd.DataFrame:
    xname, alpha = style.xname, style.alpha
    names, sample = results.model.exog_names, results.record.sample
    if xname is not None and len(xname) != len(names):
        raise HDFEError(f"xname must have {counted(len(names), 'name')}; got {len(xname)}.")
    estimates, errors, limits = results.params, results.bse, results.conf_int(alpha)
    if style.eform:
        with np.errstate(over="ignore"):
            estimates, errors, limits = np.exp(estimates), np.exp(estimates) * errors, np.exp(limits)
    values = np.column_stack([estimates, errors, results.tvalues, results.pvalues, limits])[
        :, : 6 if style.show_ci else 4
    ]
    labels = dict(enumerate(sample.spec.names)) | dict(zip(sample.selection.kept, names if xname is None else xname))
    frame = pd.DataFrame(values, sample.selection.kept)
    return (frame.reindex(list(labels)) if style.show_omitted else frame).rename(index=labels)


def _first_header(results: HDFEResults, eform: bool) -> str:
    if not eform:
        return "coef"
    return {"Log": "rate ratio", "Logit": "odds ratio"}.get(type(results.family.link).__name__, "exp(coef)")


def _instrument_tests(results: HDFEResults) -> list[list[str]]:
    """The diagnostics under their usual names, with a header."""
    plain = results.cov_type == "nonrobust"
    labels = {f"first_stage_f[{name}]": f"First-stage F: {name}" for name in results.model.endogenous_names} | {
        "kleibergen_paap_f": "Cragg-Donald F" if plain else "Kleibergen-Paap F",
        "hansen_j": "Sargan chi2" if plain else "Hansen J",
        "exogeneity": "Exogeneity chi2",
    }
    rows = [[labels[key], f"{x:#.5g}", f"{df}", f"{p:.3g}"] for key, x, df, p in results.diagnostics.itertuples()]
    return [["Test of the instruments", "statistic", "df", "p-value"], *rows]


def _instrument_notes(results: HDFEResults) -> Iterator[str]:
    model, tests = results.model, results.diagnostics.statistic
    yield f"Instrumented: {listed(model.endogenous_names, _MOST_NAMED)}."
    yield f"Excluded instruments: {listed(model.instrument_names, _MOST_NAMED)}."
    if results.record.sample.spec.controls:
        yield "The standard errors include the error of the first stages."
    if tests["kleibergen_paap_f"] < WEAK:
        yield f"The instruments are weak (F below {WEAK}): the slopes may be biased and their tests unreliable."
    if tests.isna().any():
        yield "A test that is nan has a singular covariance, as with fewer clusters than instruments."


def _notes(results: HDFEResults) -> list[str]:
    sample, notes = results.record.sample, []
    if not results.converged:
        notes.append("The fit did not converge. These numbers are not estimates.")
    if results.model.endogenous_names:
        notes += _instrument_notes(results)
    if results.clusters:
        notes.append("Clusters: " + ", ".join(f"{name} ({size:,})" for name, size in results.clusters.items()) + ".")
    if results.record.correction is not None:
        notes.append(f"The slopes are corrected for bias ({results.record.correction.method}).")
    notes += filter(None, [results.inference.request.note()])
    if sample.dropped:
        notes.append("Rows dropped: " + ", ".join(f"{count:,} {why}" for why, count in sample.dropped.items()) + ".")
    if results.omitted:
        notes.append("Omitted: " + ", ".join(f"{name} ({why})" for name, why in results.omitted.items()) + ".")
    notes += filter(None, [sample.tainted_note(), sample.undecided_note()])
    if not sample.absorbed.exact:
        notes.append("More levels may be redundant, so Df Model is an upper bound.")
    return [line for note in notes for line in textwrap.wrap(note, WIDTH, break_long_words=False)]


def summary(results: HDFEResults, style: Style) -> Summary:
    """The tables of ``results.summary``."""
    title = f"{type(results.model).__name__} Regression Results" if style.title is None else style.title
    tables, frame = [two_column_table(*_top(results, style.yname), title)], _coefficients(results, style)
    if len(frame):
        test = "t" if results.use_t else "z"
        tables.append(
            coefficient_table(
                frame, _first_header(results, style.eform), test, style.alpha, style.float_format, results.omitted
            )
        )
    if len(results.absorbed):
        rows = [
            [str(name), *(f"{v:,}" for v in row)] for name, row in zip(results.absorbed.index, results.absorbed.values)
        ]
        tables.append(Table([["Absorbed effect", *results.absorbed.columns], *rows], True))
    if results.model.endogenous_names:
        tables.append(Table(_instrument_tests(results), True))
    return Summary(tables, _notes(results))


def summary2(results: HDFEResults, style: Style) -> Summary2:
    """The frames of ``results.summary2``."""
    out, test = Summary2(), "t" if results.use_t else "z"
    alpha, float_format = style.alpha, style.float_format
    out.add_title(f"Results: {type(results.model).__name__}" if style.title is None else style.title)
    out.add_df(
        pd.DataFrame(two_column_table(*_top(results, style.yname), "").cells), index=False, header=False, align="l"
    )
    frame = _coefficients(results, style)
    first = _first_header(results, True) if style.eform else "Coef."
    frame.columns = [first, "Std.Err.", test, f"P>|{test}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"][: frame.shape[1]]
    number = formatter(float_format)
    if len(frame) and isinstance(float_format, str) and "{" not in float_format:
        out.add_df(frame, float_format=float_format)
    elif len(frame):
        out.add_df(frame.apply(lambda column: column.map(number)))
    if len(results.absorbed):
        out.add_df(results.absorbed.astype(str))
    if results.model.endogenous_names:
        (_, *header), *rows = _instrument_tests(results)
        out.add_df(pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header))
    for note in _notes(results):
        out.add_text(note)
    return out
