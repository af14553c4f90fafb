"""The results of extended two-way fixed effects."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._arguments import FloatFormat
from .._estimation.record import Fit
from .._inference.inference import Inference
from .._post.render import Summary, Summary2, brief
from .._results.results import HDFEResults
from ..exceptions import HDFEError, check_choice, check_keywords
from . import _output
from ._cells import By
from ._effects import Averages, NoUntreatedMean, Scale, TreatmentEffects, average_effects, joint_test
from ._sample import reasons_left_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._model import ETWFE


class ETWFEResults(HDFEResults):
    """The results of :func:`etwfe`: those of :class:`~statsmodels_hdfe.HDFEResults`, and the effects on the treated.

    ``params`` has the formula's slopes, and then one for each cell, named like ``"cohort::2004:year::2006"``.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> from statsmodels_hdfe.did import etwfe
    >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
    >>> results.params.head(2).round(2).to_dict()
    {'x': 0.3, 'cohort::2004:year::2004': 0.14}
    """

    model: ETWFE

    def __init__(self, model: ETWFE, record: Fit, inference: Inference) -> None:
        super().__init__(model, record, inference)
        #: The effects that have been computed, by grouping and scale. It is not part of the stable interface.
        self.averages: dict[tuple[By, Scale], Averages] = {}

    def __repr__(self) -> str:
        table, cells = self.headline(), self.model.cells
        notes = f"{self.cov_type} errors" + ("" if self.converged else "; NOT CONVERGED")
        title = f"{type(self).__name__}: {self.model.endog_names}; {len(cells):,} cells; ATT on the link scale; {notes}"
        return brief(title, {"coef": table.estimate, "std err": table.std_error, "p": table.p_value}, table.index)

    @property
    def test_df(self) -> float | None:
        """The degrees of freedom of t and F tests, or None if tests are normal and chi-squared."""
        if not self.use_t:
            return None
        return self.df_resid if self.inference.df is None else self.inference.df

    def _averages(self, by: By, scale: Scale) -> Averages:
        check_choice("by", by, get_args(By))
        check_choice("scale", scale, get_args(Scale))
        if (by, scale) not in self.averages:
            self.averages[by, scale] = average_effects(self.record, self.inference, self.model.cells, by, scale)
        return self.averages[by, scale]

    def att(self, by: By = "overall", scale: Scale = "response", alpha: float = 0.05) -> pd.DataFrame:
        """Average effects of the treatment on the treated.

        A row's effect is its fitted value less its value with the treatment terms at zero. The average is over the
        treated rows used, under the model's weights. Its error is the delta method's, in the slopes and the absorbed
        effects together, under the covariance type of these results.

        Parameters
        ----------
        by : {"overall", "event", "cohort", "period", "cell"}
            One average, or one for each time since adoption, cohort, period, or cohort and period. With
            ``control="never"``, event times and cells include those before adoption.
        scale : {"response", "link"}
            The outcome's own units, or those of the linear predictor: for Poisson, the log of the mean.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            By sorted event time, cohort or period: ``att``, ``se``, the z or t ``statistic``, ``pvalue``, the limits
            ``lower`` and ``upper``, and ``nobs``, the observations in the average.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.att(by="cohort", scale="link").att.round(2).to_dict()
        {2004: 0.53, 2007: 0.21, 2010: 0.01}
        """
        table = self.treatment_effects(by, scale).tidy(alpha).set_axis(self.model.cells.groups(by)[0])
        table.columns = ["att", "se", "statistic", "pvalue", "lower", "upper"]
        return table.assign(nobs=self._averages(by, scale).nobs.copy())

    def treatment_effects(self, by: By = "overall", scale: Scale = "response") -> TreatmentEffects:
        """The effects of :meth:`att` with their joint covariance, as an object that ``summary_col`` takes.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> table = hdfe.summary_col([results.treatment_effects("event", scale) for scale in ("response", "link")])
        """
        return TreatmentEffects.of(self, self._averages(by, scale), by, scale)

    def headline(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """What a table of several models shows: the overall effect on the link scale, and the formula's slopes.

        The arguments and the frame are those of :meth:`tidy`.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.headline().estimate.round(2).to_dict()
        {'ATT': 0.36, 'x': 0.3}
        """
        own = np.array(self.record.sample.selection.kept) < self.model.cells.first
        return pd.concat([self.treatment_effects(scale="link").tidy(alpha, eform), self.tidy(alpha, eform)[own]])

    def pretrend_test(self, by: Literal["event", "cell"] = "event") -> ContrastResults:
        """Wald's joint test that the effects before adoption are zero on the link scale. Needs ``control="never"``.

        It is chi-squared, or F with ``use_t``, under the covariance type of these results. It rejects too often unless
        each cohort has many clusters, and the jackknife mends that only in part.

        Parameters
        ----------
        by : {"event", "cell"}
            Test the average at each event time, or every cohort and period. Cells also show trends that cancel between
            cohorts, but need many more clusters.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> panel = hdfe.datasets.staggered()
        >>> results = etwfe("y ~ x | unit + year | state", panel, "cohort", "year", control="never").fit()
        >>> print(f"{results.pretrend_test().pvalue:.2f}")
        0.34
        """
        check_choice("by", by, ("event", "cell"))
        cells = self.model.cells
        if cells.control != "never":
            raise HDFEError(
                "With control='notyet' the periods before adoption are controls, and have no effects to test. Fit with "
                "control='never'. If every unit is treated in the end, also end the sample before the last cohort is."
            )
        tested = np.unique(cells.groups(by)[1][cells.events < 0])
        if not len(tested):
            raise HDFEError("There is no pre-trend to test: no cohort has more than one period before adoption.")
        found = self._averages(by, "link")
        return joint_test(found.values[tested], found.covariance[np.ix_(tested, tested)], self.test_df)

    def plot_event_study(
        self, scale: Scale = "response", *, alpha: float = 0.05, eform: bool = False, ax: Axes | None = None
    ) -> Figure:
        """Plot the effects by event time, with pointwise intervals. Needs the extra ``plot``.

        With ``control="never"`` it shows the periods before adoption too, and the reference as a hollow point.

        Parameters
        ----------
        scale, alpha
            As for :meth:`att`.
        eform : bool
            On the link scale, plot exp(effect), such as rate ratios.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> panel = hdfe.datasets.staggered()
        >>> results = etwfe("y ~ x | unit + year | state", panel, "cohort", "year", control="never").fit()
        >>> figure = results.plot_event_study()
        """
        return _output.event_study(self, scale, alpha, eform, ax)

    def summary(  # type: ignore[override]
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        by: By = "event",
        scale: Scale | None = None,
        show_cells: bool = False,
        eform: bool = False,
        float_format: FloatFormat | None = None,
        show_ci: bool = True,
        show_omitted: bool = True,
        **unknown: object,
    ) -> Summary:
        """Summarise the fit, with the effects on the treated first, and then the slopes of the formula.

        Parameters
        ----------
        by : str
            The effects to show after the overall one, as for :meth:`att`.
        scale : {"response", "link"}, optional
            By default the response's, and with ``eform`` the link's.
        show_cells : bool
            Also show the slopes of the cells and of the interactions.
        yname, xname, title, alpha, eform, float_format, show_ci, show_omitted
            As for :meth:`HDFEResults.summary`. ``xname`` names the slopes that are shown.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> print(results.summary(by="overall", scale="link", float_format="%.2f").tables[1])
        ==============================================================================
                       att      std err           z      P>|z|      [0.025      0.975]
        ------------------------------------------------------------------------------
        ATT           0.36         0.02      15.291      0.000        0.31        0.40
        ------------------------------------------------------------------------------
        """
        check_keywords(unknown, ETWFEResults.summary)
        style = _output.Style(yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)
        return _output.summary(self, style, _output.Shown.of(by, scale, show_cells, eform))

    def summary2(  # type: ignore[override]
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: FloatFormat = "%.4f",
        *,
        by: By = "event",
        scale: Scale | None = None,
        show_cells: bool = False,
        eform: bool = False,
        show_ci: bool = True,
        show_omitted: bool = False,
        **unknown: object,
    ) -> Summary2:
        """As :meth:`summary`, in statsmodels' second form, whose tables are frames.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.summary2(by="cohort").tables[1].index.tolist()
        ['ATT', 'cohort::2004', 'cohort::2007', 'cohort::2010']
        """
        check_keywords(unknown, ETWFEResults.summary2)
        style = _output.Style(yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)
        return _output.summary2(self, style, _output.Shown.of(by, scale, show_cells, eform))

    @property
    def dropped(self) -> pd.Series:
        """From the label of each row that was dropped to the reason, such as "always treated" or "no control"."""
        reasons, sample = super().dropped, self.record.sample
        for why, mask in reasons_left_out(sample, self.model.cells).items():
            reasons = reasons.mask(mask[~np.asarray(self.sample)], why)
        return reasons

    def remove_data(self) -> None:
        """Free everything that has a value for each row, after computing the effects for every ``by`` but ``"cell"``.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.remove_data()
        >>> len(results.att(by="event"))
        9
        """
        if self.record.sample.stored is not None:
            for by, scale in itertools.product(("overall", "event", "cohort", "period"), get_args(Scale)):
                with contextlib.suppress(NoUntreatedMean):
                    self._averages(by, scale)
        super().remove_data()
