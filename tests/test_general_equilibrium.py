"""The Armington example, against its own theory and against a model solved in levels."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe

import real
from helpers import close, drops

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "general_equilibrium.py"))
counterfactual = EXAMPLE["counterfactual"]


def check_equilibrium(old, new, changes, theta):
    income = changes.price * old.sum(axis=1)
    close(new.sum(axis=1), income, 1e-9)
    close(new.sum(axis=0), income + old.sum(axis=0) - old.sum(axis=1), 1e-9)
    close(income.sum(), old.sum().sum(), 1e-9)
    domestic_share = (np.diag(new) / new.sum(axis=0)) / (np.diag(old) / old.sum(axis=0))
    close(changes.welfare, domestic_share ** (-1 / theta), 1e-9)


@drops
@pytest.mark.parametrize("source", ["simulated", "real"])
def test_markets_clear_and_welfare_follows_the_domestic_share(source):
    if source == "real" and not real.FOLDER.is_dir():
        pytest.skip("the real data in ../shared/data is absent")
    phasing = {"file": "agtpa.csv.gz", "query": "year % 4 == 2"}
    flows = hdfe.datasets.gravity() if source == "simulated" else real.load(phasing)
    new, changes = EXAMPLE["without_agreements"](flows, theta=5)
    check_equilibrium(flows.query("year == 2006").pivot(index="exporter", columns="importer").trade, new, changes, 5)
    assert changes.welfare.mean() < 0.995 and changes.exports.mean() < 0.95


def in_levels(endowment, cost, theta):
    """Flows and utilities under balanced trade, by adjusting prices to excess demand."""
    price = np.ones(len(endowment))
    for _ in range(2000):
        weights = (price[:, None] * cost) ** -theta
        flows = weights / weights.sum(axis=0) * price * endowment
        price *= (flows.sum(axis=1) / (price * endowment)) ** (1 / (1 + theta))
        price /= price @ endowment
    # Utility comes from the quantities that arrive, and not from the price index.
    power = theta / (1 + theta)
    return pd.DataFrame(flows), ((flows / (price[:, None] * cost)) ** power).sum(axis=0) ** (1 / power)


@pytest.mark.parametrize("seed", range(3))
def test_changes_equal_those_between_two_economies_solved_in_levels(seed):
    rng, theta = np.random.default_rng(seed), 2.0 + 2 * seed
    endowment, (before, after) = rng.lognormal(size=6), 1 + rng.uniform(0.1, 0.8, (2, 6, 6)) * (1 - np.eye(6))
    (old, old_utility), (expected, utility) = (in_levels(endowment, cost, theta) for cost in (before, after))
    new, changes = counterfactual(old, pd.DataFrame(-theta * np.log(after / before)).iloc[::-1], theta)
    close(new, expected, 1e-8)
    close(changes.welfare, utility / old_utility, 1e-8)
    check_equilibrium(old, new, changes, theta)
    close(counterfactual(old, 0 * old, theta)[1], np.ones((6, 4)))


def test_domestic_sales_are_needed():
    trade = pd.DataFrame(1 - np.eye(3))
    with pytest.raises(ValueError, match="domestic sales"):
        counterfactual(trade, 0 * trade, 4)
