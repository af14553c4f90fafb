"""What plot_coefficients draws, read back from the figure."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe

from helpers import close, drops, explicit, fit

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def points(figure, model=0):
    return np.array(figure.axes[0].containers[model].lines[0].get_data(), float)


def references(figure):
    hollow = [line for line in figure.axes[0].lines if line.get_markerfacecolor() == "white"]
    return [line.get_xydata().tolist() for line in hollow]


def ticks(figure):
    return [tick.get_text() for tick in figure.axes[0].get_xticklabels()]


def test_several_models_side_by_side(data):
    fits = [fit(data, "y ~ x2 | a"), fit(data, cluster="cl"), explicit(data, "y ~ x1 + x2")]
    figure = hdfe.plot_coefficients(fits, ["x1", "x2"], model_names=["_one", "$2$", "three"], alpha=0.1)
    legend = [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()]
    assert ticks(figure) == ["x1", "x2"] and legend == ["_one", r"\$2\$", "three"]
    close(points(figure, 0), [[0.8], fits[0].params])
    close(points(figure, 1), [[0, 1], fits[1].params])
    close(points(figure, 2), [[0.2, 1.2], fits[2].params[1:]])
    close([bar[:, 1] for bar in figure.axes[0].containers[1].lines[2][0].get_segments()], fits[1].conf_int(0.1))
    margins = fits[1].get_margeff()
    close(points(hdfe.plot_coefficients([margins, fits[0]], "x1"))[1], margins.margeff[:1])
    with pytest.raises(hdfe.HDFEError, match="No coefficient to plot matches 'x3'"):
        hdfe.plot_coefficients(fits, ["x1", "x3"])


def test_a_reference_stands_first_and_repeated_labels_stay_apart(data):
    figure = fit(data).plot_coefficients({"x1": "Price", "x2": "Price"}, reference="None")
    assert [tick.strip() for tick in ticks(figure)] == ["None", "Price", "Price"]
    assert points(figure)[0].tolist() == [1, 2] and references(figure) == [[[0, 0]]]


@pytest.mark.parametrize("names", [None, "since", "since::", "i(since,dummy, ref=[-2, -1000])"])
def test_an_indicator_is_drawn_along_its_levels(data, names):
    data["since"] = np.where(data.c == 5, -1000, 2 * data.c - 4)
    results = fit(data, "y ~ x1 + i(since, dummy, ref=[-2, -1000]) | a")
    figure = results.plot_coefficients(names, eform=True)
    close(points(figure), [[-4, 0, 2, 4], np.exp(results.params.filter(like="since"))])
    assert references(figure) == [[[-2, 1]]] and figure.axes[0].get_xlabel() == "since"
    assert ticks(results.plot_coefficients("")) == list(results.params.index)


def test_margins_are_drawn_though_they_lack_the_indicators_columns(data):
    margins = fit(data, "y ~ i(c) + x1 | a").get_margeff(variables=["x1"])
    figure = hdfe.plot_coefficients(margins)
    assert ticks(figure) == ["x1"] and figure.axes[0].get_ylabel().startswith("Marginal effect")
    close(points(figure)[1], margins.margeff)


def test_effects_by_event_time_stand_beside_an_event_study():
    panel = hdfe.datasets.staggered()
    effects = hdfe.did.etwfe("y ~ x | unit + year", panel, "cohort", "year").fit().treatment_effects("event", "link")
    pooled = fit(panel.rename(columns={"since": "event"}), "y ~ x + i(event, ref=-1) | unit + year")
    figure = hdfe.plot_coefficients({"Pooled": pooled, "By cohort": effects}, "event")
    close(points(figure, 1), [np.arange(9) + 0.1, effects.margeff])
    close(points(figure, 0)[0, -9:], np.arange(9) - 0.1)


def test_each_model_has_its_own_reference(data):
    figure = hdfe.plot_coefficients([fit(data, "y ~ i(g, ref='south') | a"), fit(data, "y ~ i(g) + x1 | a")])
    assert ticks(figure) == ["north", "south", "west"]
    close([points(figure, 0)[0], points(figure, 1)[0]], [[-0.1, 1.9], [1.1, 2.1]])
    close(references(figure), [[[0.9, 0]], [[0.1, 0]]])


def test_an_only_reference_is_marked_however_far_it_is(data):
    assert references(fit(data, "y ~ i(c, ref=0, keep=[4, 5]) | a").plot_coefficients()) == [[[0, 0]]]


def test_dates_are_placed_by_their_value(data):
    data["day"] = pd.Timestamp("1970-01-01") + pd.to_timedelta(data.d**2, "D")
    figure = fit(data, "y ~ i(day) | a").plot_coefficients()
    assert points(figure)[0].tolist() == [1, 4, 9] and references(figure) == [[[0, 0]]]


@drops
def test_a_level_without_an_estimate_is_not_drawn_as_a_reference(data):
    figure = fit(data.assign(y=data.y * (data.c != 3)), "y ~ i(c, ref=1, keep=[0, 2, 3, 4]) | a").plot_coefficients()
    assert points(figure)[0].tolist() == [0, 2, 4] and references(figure) == [[[1, 0]]]


def test_two_terms_of_one_variable_do_not_share_places(data):
    results = fit(data, "y ~ i(d, x1) + i(d, x2) | a")
    assert ticks(results.plot_coefficients("d")) == ticks(results.plot_coefficients()) == list(results.params.index)
    close(points(results.plot_coefficients(":x2")), [range(4), results.params.filter(like="x2")])
    with pytest.warns(hdfe.HDFEWarning, match="has a coefficient"):
        results.plot_coefficients(":x2", reference=1)
