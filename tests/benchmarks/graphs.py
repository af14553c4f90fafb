"""More designs, to show that the solver is not fitted to the six in workloads.py, and other forms of the input."""

import numpy as np
import pandas as pd

import workloads
from workloads import Workload


def _counts(rng, effects, regressors=2):
    data = pd.DataFrame(effects)
    x = rng.standard_normal((regressors, len(data)))
    eta = 0.5 + 0.3 * x[0] + sum(0.5 * rng.standard_normal(codes.max() + 1)[codes] for codes in effects.values())
    columns = {f"x{k}": column for k, column in enumerate(x)}
    y = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(data))).astype(float)
    return Workload(pd.concat([data, pd.DataFrame({"y": y, **columns})], axis=1), list(columns), list(effects), "a")


def grid(rows, rng):
    """Workers move only between neighbouring firms on a square."""
    worker, side = np.arange(rows) // 8, int((rows / 40) ** 0.5)
    home = rng.integers(0, side - 1, (2, worker.max() + 1))[:, worker] + rng.integers(0, 2, (2, rows))
    return _counts(rng, {"a": worker, "b": home[0] * side + home[1]})


def tails(rows, rng):
    """A random core with long paths hanging from it."""
    worker, firms = np.arange(rows) // 8, rows // 40
    home = rng.integers(0, firms, worker.max() + 1)[worker]
    core = rng.integers(0, firms // 2, rows)
    along = np.where(home % 200 == 0, core, home - 1)
    return _counts(
        rng, {"a": worker, "b": np.where(home < firms // 2, core, np.where(rng.random(rows) < 0.5, home, along))}
    )


def _random(rows, rng, sizes, regressors=2):
    return _counts(rng, {name: rng.integers(0, size, rows) for name, size in zip("abcde", sizes)}, regressors)


def four(rows, rng):
    """Four effects that meet at random."""
    return _random(rows, rng, [rows // 10, rows // 50, rows // 1000, 30])


def five(rows, rng):
    """Five effects that meet at random."""
    return _random(rows, rng, [rows // 10, rows // 30, rows // 100, rows // 1000, 30])


def huge(rows, rng):
    """One level of each effect has half of the rows."""
    return _counts(
        rng,
        {
            name: rng.integers(0, size, rows) * (rng.random(rows) < 0.5)
            for name, size in (("a", rows // 20), ("b", rows // 100))
        },
    )


def regressors(rows, rng):
    """200 regressors."""
    return _random(rows, rng, [rows // 25, 500], 200)


GRAPHS = {make.__name__: make for make in (grid, tails, four, five, huge, regressors)}


def make(name, rows, form="plain"):
    """A design. The forms "strings" and "interacted" shuffle the rows and recode the effects."""
    work = GRAPHS[name](rows, np.random.default_rng(0)) if name in GRAPHS else workloads.make(name, rows)
    if form == "plain":
        return work
    data = work.data.sample(frac=1, random_state=1, ignore_index=True)
    if form == "strings":
        for effect in work.absorb:
            data[effect] = pd.Series(np.char.add("id", np.arange(data[effect].max() + 1).astype(str))[data[effect]])
        return Workload(data, work.regressors, work.absorb, work.cluster)
    for effect in work.absorb:
        data[f"{effect}_1"], data[f"{effect}_2"] = np.divmod(data[effect], int(data[effect].max() ** 0.5))
    return Workload(data, work.regressors, [f"{effect}_1:{effect}_2" for effect in work.absorb], work.cluster)
