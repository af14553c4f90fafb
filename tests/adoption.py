"""A panel in which half the units adopt a policy, with columns of every type that people bring."""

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
