"""Panels in which units adopt a policy, with columns of every type that people bring."""

import numpy as np
import pandas as pd


def staggered():
    """40 units over 8 years. The first 20 adopt between 2003 and 2006, and the others never do."""
    rng, rows = np.random.default_rng(0), 320
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 8), "year": np.tile(np.arange(2001, 2009), 40)})
    data["x"], data["z"] = rng.normal(size=rows), rng.uniform(1, 5, rows)
    data["age"], data["people"] = rng.integers(18, 70, rows), rng.integers(10**6, 9 * 10**6, rows)
    data["union"], data["urban"] = rng.random(rows) < 0.5, rng.random(rows) < 0.5
    data["sector"] = rng.choice(["farm", "mill", "shop"], rows)
    data["treat"], data["rel"] = (data.id < 20).astype(int), data.year - 2005
    data["adopt"] = np.where(data.treat == 1, 2003 + data.id % 4, np.nan)
    index = 2 + 0.3 * data.x + 0.4 * (data.union & data.urban) + 0.5 * (data.year >= data.adopt)
    data["y"] = rng.poisson(np.exp(index + 0.3 * rng.normal(size=40)[data.id]))
    return data


def unbalanced(seed=0, units=48, cohorts=(2003, 2004, 2006, np.inf), lost=0.15):
    """Shuffled rows from 2001 to 2007, of which a share is lost. The effects differ by cohort, event time and size."""
    rng = np.random.default_rng(seed)
    unit, t = np.indices((units, 7)).reshape(2, -1)
    rows, first = len(unit), np.resize(cohorts, units)[unit].astype(float)
    data = pd.DataFrame({"unit": unit, "year": 2001 + t, "first": first, "state": rng.permutation(units)[unit] % 16})
    data["x"], data["age"] = rng.normal(size=rows), rng.normal(40, 5, rows)
    data["size"], data["sector"] = rng.normal(size=units)[unit], np.array(["mill", "farm"])[unit // len(cohorts) % 2]
    data["f"], data["w"], data["people"] = rng.integers(1, 4, rows), *rng.uniform(0.5, 2, (2, rows))
    data["lat"], data["lon"] = rng.uniform(0, 5, (2, units))[:, unit]
    data["shift"] = rng.integers(0, 14, rows)
    since = np.maximum(data.year - first + 1, 0)
    effect = since * (0.1 + 0.03 * data["size"] + 0.05 * (first == 2003))
    index = 0.3 * data.x + rng.normal(0, 0.4, units)[unit] + 0.05 * t + effect
    data["y"] = rng.poisson(np.exp(1.5 + index) * rng.gamma(10, 0.1, rows))
    data["real"], data["positive"] = index + rng.normal(size=rows), np.exp(index) * rng.gamma(8, 1 / 8, rows)
    data["share"] = rng.binomial(8, 1 / (1 + np.exp(0.5 - index))) / 8
    return data.sample(frac=1 - lost, random_state=seed)
