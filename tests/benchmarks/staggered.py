"""Time difference-in-differences on the design "cohorts" as a multiple of the plain fit of the design "panel".

python tests/benchmarks/staggered.py
python tests/benchmarks/staggered.py --control never --kernels numpy

Both run from a frame to clustered standard errors, and the first includes the effects by event time.
"""

import argparse
import json
import sys
import time
import warnings

import numpy as np

import isolated
import workloads

#: How many plain fits the model, its fit and the effects may take together.
TARGET = 10
STEPS = ("model", "fit", "att")


def with_cohorts(data):
    """The design numbers a treated row's cell as its first period times the number of periods, plus its period."""
    return data.assign(first=(data.cell // data.time.nunique()).groupby(data.unit).transform("max"))


def child(options):
    import statsmodels_hdfe.formula.api as smh
    from statsmodels_hdfe.did import etwfe

    warnings.simplefilter("ignore")
    plain, data = (
        workloads.make("panel", options["rows"]),
        with_cohorts(workloads.make("cohorts", options["rows"]).data),
    )

    def laps():
        marks = [time.perf_counter()]
        smh.poisson(f"{plain.formula} | {plain.cluster}", plain.data).fit()
        marks.append(time.perf_counter())
        model = etwfe("y ~ x | unit + time | unit", data, "first", "time", control=options["control"])
        marks.append(time.perf_counter())
        results = model.fit()
        marks.append(time.perf_counter())
        results.att(by="event")
        return np.diff([*marks, time.perf_counter()])

    laps()  # Loads the compiled kernels.
    before = isolated.reset_peak()
    seconds = np.median([laps() for _ in range(options["repeats"])], axis=0)
    print(json.dumps(dict(zip(("plain", *STEPS), seconds), memory=isolated.megabytes("VmHWM") - before)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--control", choices=["notyet", "never"], default="notyet")
    parser.add_argument("--kernels", choices=["numba", "numpy"], default="numba")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for the process")
    parser.add_argument("--memory", type=float, default=18, help="gigabytes for the process")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    limits = options.timeout, options.memory
    found = isolated.measure(__file__, vars(options), *limits, STATSMODELS_HDFE_KERNELS=options.kernels)
    if "failed" in found:
        sys.exit(found["failed"])
    total = sum(found[step] for step in STEPS)
    ratio, parts = total / found["plain"], ", ".join(f"{step} {found[step]:.2f}" for step in STEPS)
    print(
        f"plain fit {found['plain']:.2f} s   etwfe {total:.2f} s ({parts}) {found['memory']:.0f} MB   "
        f"{ratio:.1f} fits, target {TARGET}{'' if ratio <= TARGET else '   MISSED'}"
    )
    sys.exit(ratio > TARGET)


if __name__ == "__main__":
    main()
