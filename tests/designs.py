"""Generators that try to break the separation check, in the layout of cases.py."""

import numpy as np
import pandas as pd


def staircase(rng):
    """A long chain of cells tied by zeros. Closing it into a ring leaves nothing separated."""
    steps = np.arange(rng.integers(20, 60))
    cells = [(k, k, 1.0) for k in steps for _ in range(2)] + [(k, k + 1, 0.0) for k in steps[:-1]]
    cells += [(rng.integers(len(steps) // 2, len(steps)), rng.integers(0, len(steps) // 2), 0.0)] * rng.integers(0, 2)
    frame = pd.DataFrame(cells, columns=["id2", "id3", "y"])
    # A larger effect of no consequence hides the pair from the argument that the graph gives.
    padding = pd.DataFrame({"id2": -1, "id3": -1, "y": 1.0, "id1": np.arange(200) // 2})
    frame = pd.concat([frame.assign(id1=0), padding], ignore_index=True)
    return frame.assign(x1=rng.integers(-9, 10, len(frame)).astype(float))


def dominoes(rng):
    """Each regressor separates only after the one before it has."""
    count = rng.integers(4, 9)
    frame = pd.DataFrame({"id1": rng.integers(0, 4, 80), "y": np.r_[np.zeros(count), rng.poisson(2, 80 - count)]})
    for k in range(count):
        frame[f"x{k}"] = 1.0 * (frame.index == k) - 2.0 * (frame.index == k - 1) + frame.id1 * (k % 3)
    return frame


def gravity(rng):
    """A three-way panel that is mostly zeros."""
    size, years = 9, 5
    i, j, t = np.indices((size, size, years)).reshape(3, -1)
    eta = -1.6 + rng.normal(0, 0.8, size)[i] + rng.normal(0, 0.8, size)[j] + rng.normal(0, 0.8, size**2)[i * size + j]
    treaty = 1.0 * (t >= rng.integers(0, 4 * years, size**2)[i * size + j])
    columns = {"id1": i * years + t, "id2": j * years + t, "id3": i * size + j, "x1": treaty}
    return pd.DataFrame(columns).assign(y=rng.poisson(np.exp(eta)).astype(float))


def event_study(rng):
    """Leads and lags that few units reach, of a rare outcome."""
    unit, time = np.indices((24, 10)).reshape(2, -1)
    since = time - rng.integers(2, 30, 24)[unit]
    columns = {f"x{k + 6}": 1.0 * (since == k) for k in range(-6, 7) if k != -1}
    return pd.DataFrame({"id1": unit, "id2": time, **columns, "y": rng.poisson(0.3, unit.size).astype(float)})


HARD = {make.__name__: make for make in (staircase, dominoes, gravity, event_study)}
