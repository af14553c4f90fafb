import json
import os
from pathlib import Path

import pandas as pd
import pytest

from statsmodels_hdfe._solver import blocks, system

import helpers

os.environ.setdefault("MPLBACKEND", "Agg")
SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public data in ../shared/data is absent")
    return SHARED


@pytest.fixture(scope="session")
def trade(shared):
    data = pd.read_csv(shared / "trade_fta.csv.gz").query("category == 'TOTAL'")
    return data.assign(
        big=data.trade > data.groupby("year").trade.transform("median"),
        millions=(data.trade / 1e6).round(),
        weight=1 + data.comleg,
        closeness=-data.ln_distw,
    )


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "trade_fta_reference.json").read_text())


@pytest.fixture(params=["numpy", "numba"])
def kernels(request, monkeypatch):
    """Each form of the kernels. The second also cuts even small data into several blocks."""
    if request.param == "numba":
        pytest.importorskip("numba")
        monkeypatch.setattr(blocks, "_BLOCK_ROWS", 40)
    monkeypatch.setenv("STATSMODELS_HDFE_KERNELS", request.param)
    return request.param


@pytest.fixture
def stored(monkeypatch):
    """Storing S costs nothing, so that it pays on small data too. Gives a list that grows each time it is stored."""
    for name, value in {"_STORING_PASSES": 0, "_BORDER_PASSES": 0, "_ENTRIES_PER_ROW": 9}.items():
        monkeypatch.setattr(system, name, value)
    calls, store = [], system._stored
    monkeypatch.setattr(system, "_stored", lambda *given: calls.append(given) or store(*given))
    return calls


@pytest.fixture
def data():
    return helpers.panel()
