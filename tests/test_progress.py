"""The line that shows a long fit to be alive."""

import io
import sys

import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe import _progress

from helpers import FORMULA


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """What a call writes to a stream of some kind, if it takes long enough."""

    def call(function, kind=Terminal, patience=0.0):
        stream = kind()
        with monkeypatch.context() as patch:
            patch.setattr(_progress, "_PATIENCE", patience)
            patch.setattr(_progress, "_INTERVAL", 0.0)
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            function()
        return stream.getvalue()

    return call


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_one_line_names_the_stage_and_the_step_and_is_erased(data, shown, kind):
    text = shown(lambda: smh.poisson(FORMULA, data).fit(), kind)
    assert all(stage in text for stage in ("Checking for separation", "Fitting, step 2 (0 s)", "Computing the cov"))
    assert "\n" not in text and text.endswith(" \r") and not text.split("\r")[-2].strip()


def test_when_it_stays_silent(data, shown):
    model = smh.poisson(FORMULA, data)
    assert not shown(lambda: model.fit(disp=False))
    assert not shown(model.fit, io.StringIO)
    assert not shown(model.fit, patience=60.0)
    assert "\r" not in shown(lambda: model.fit(disp=True))


def test_other_output_gets_a_clean_line(data, shown):
    text = shown(lambda: smh.poisson(FORMULA, data).fit(expectile=0.7, control=hdfe.FitControl(expectile_trace=True)))
    assert text.count(" \rReweighting") == text.count("Reweighting") > 0
