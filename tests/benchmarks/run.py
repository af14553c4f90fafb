"""Time this package and its installed peers, from a frame to clustered standard errors with default settings.

python tests/benchmarks/run.py                      # the six designs at 1,000,000 rows
python tests/benchmarks/run.py --designs graphs     # the six further graphs
python tests/benchmarks/run.py --designs real terms # the real specifications, and designs with dummies and trends
python tests/benchmarks/run.py --form strings --tools numba fereg --rounds 3
python tests/benchmarks/run.py --family logit --designs panel
python tests/benchmarks/run.py --tools tight        # our accuracy against a tight solve
"""

import argparse
import importlib
import importlib.util
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import graphs
import isolated
import workloads

OURS, PEERS = ("numba", "numpy", "tight"), ("fereg", "pyfixest", "pyfixest-lsmr", "fixest")
REAL = ["annual", "pair_trends", "directed_trends", "cohorts", "blocs", "agreements"]
GROUPS = {"six": workloads.DESIGNS, "graphs": graphs.GRAPHS, "terms": workloads.TERM_DESIGNS}
GROUPS["real"] = [f"real:{name}" for name in REAL]


def real_workload(name):
    """A specification on the data beside the checkout. A computed category becomes a column, which every tool reads."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import real

    spec = next(spec for spec in real.specifications() if spec["name"] == name)
    data, (main, effects, cluster) = real.load(spec), spec["formula"].split(" | ")
    outcome, regressors = main.split(" ~ ")
    if name == "cohorts":
        data["cell"], regressors = data.eval(regressors[2:-1]), "C(cell)"
    return workloads.Workload(data.rename(columns={outcome: "y"}), [regressors], effects.split(" + "), cluster)


def installed(tool):
    if tool == "fixest":
        check = ["Rscript", "-e", "library(fixest)"]
        return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    return importlib.util.find_spec({"tight": "numba", "pyfixest-lsmr": "pyfixest"}.get(tool, tool))


def time_fixest(task, work):
    """R times itself, once it has read the data."""
    formula = re.sub(r"\bC\(", "i(", work.formula.replace(":", "^"))
    with tempfile.TemporaryDirectory() as folder:
        work.data.to_csv(f"{folder}/data.csv", index=False)
        arguments = [
            f"{folder}/data.csv",
            formula,
            work.cluster,
            task["family"],
            str(task["repeats"]),
            str(task["enough"]),
        ]
        subprocess.run(["Rscript", Path(__file__).with_name("fixest.R"), *arguments], check=True)


def fit(tool, family, work):
    """The first coefficient, its standard error with the factor G / (G - 1), and the rows used."""
    if tool in OURS:
        import statsmodels_hdfe.formula.api as smh
        from statsmodels_hdfe import Demeaning, FitControl

        cluster = next((term for term in work.absorb if term.startswith(f"{work.cluster}_1:")), work.cluster)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster, "small_sample": "ppmlhdfe"}}
        options |= {"tol": 1e-11, "control": FitControl(tighten=False)} if tool == "tight" else {}
        model = getattr(smh, family)(
            work.formula, work.data, demeaning=Demeaning(tol=1e-13) if tool == "tight" else None
        )
        results = model.fit(**options)
        assert results.converged
        return results.params.iloc[0], results.bse.iloc[0], results.nobs
    peer = importlib.import_module(tool.split("-")[0])
    function = {"poisson": peer.fepois, "ols": peer.feols, "logit": lambda *a, **k: peer.feglm(*a, family="logit", **k)}
    options = {"demeaner": peer.LsmrDemeaner()} if tool == "pyfixest-lsmr" else {}
    results = function[family](work.formula.replace(":", "^"), work.data, vcov={"CRV1": work.cluster}, **options)
    return np.asarray(results.coef())[0], np.asarray(results.se())[0], getattr(results, "nobs", None) or results._N


def child(task):
    warnings.simplefilter("ignore")

    def design(rows):
        name = task["design"]
        work = real_workload(name[5:]) if name.startswith("real:") else graphs.make(name, rows, task["form"])
        if task["family"] != "poisson":
            work.data["y"] = np.log1p(work.data.y) if task["family"] == "ols" else 1.0 * (work.data.y > 1)
        if task["tool"].startswith("pyfixest") and "[" in work.formula:
            sys.exit("pyfixest would fit another model, without the varying slopes")
        return work

    if task["tool"] == "fixest":
        return time_fixest(task, design(task["rows"]))
    warm = graphs.make("panel", 20_000)
    warm.data["y"] = 1.0 * (warm.data.y > 1)
    fit(task["tool"], task["family"], warm)
    work, seconds = design(task["rows"]), []
    before = isolated.reset_peak()
    while len(seconds) < task["repeats"] and sum(seconds) < task["enough"]:
        start = time.perf_counter()
        answer = fit(task["tool"], task["family"], work)
        seconds.append(time.perf_counter() - start)
        peak = isolated.megabytes("VmHWM") - before if len(seconds) == 1 else peak  # noqa: F821
    print(json.dumps({"seconds": np.median(seconds), "memory": peak, "answer": list(map(float, answer))}))


def agrees(tool, ours, theirs):
    """Peers stop earlier, keep some separated rows and use other small-sample factors, so they get more room."""
    coefficient, error = (abs(a - b) for a, b in zip(ours[:2], theirs))
    if tool in OURS:
        return coefficient < 1e-7 * abs(ours[0]) and error < 1e-6 * ours[1] and ours[2] == theirs[2]
    return coefficient < 0.01 * ours[1] and error < 0.15 * ours[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--designs", nargs="+", default=["six"], help=f"names, or any of {list(GROUPS)}")
    parser.add_argument("--tools", nargs="+", choices=OURS + PEERS, default=["numba", "numpy", *PEERS])
    parser.add_argument("--form", choices=["plain", "strings", "interacted"], default="plain")
    parser.add_argument("--family", choices=["poisson", "ols", "logit"], default="poisson")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--rounds", type=int, default=1, help="turns for each tool, against a machine's drift")
    parser.add_argument("--enough", type=float, default=10, help="seconds after which no fit is repeated")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each process")
    parser.add_argument("--memory", type=float, default=18, help="gigabytes for each process")
    parser.add_argument("--chart", help="draw the times into this file")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    tools = ["numba", "tight"] if options.tools == ["tight"] else options.tools
    tools = [tool for tool in tools if installed(tool)]
    table, agreed, kernels = {}, True, {tool: "numpy" if tool == "numpy" else "numba" for tool in tools}
    for design in (design for name in options.designs for design in GROUPS.get(name, [name])):
        row = table[design] = {}
        for tool, found in isolated.take_turns(__file__, vars(options) | {"design": design}, kernels, OURS):
            if "failed" in found:
                print(f"{design:20} {tool:13} {found['failed']}", flush=True)
                agreed &= tool in PEERS
                continue
            row[tool] = found
            same = agrees(tool, next(iter(row.values()))["answer"], found["answer"])
            agreed &= same
            coefficient, error, rows = found["answer"]
            print(
                f"{design:20} {tool:13} {found['seconds']:7.3f} s {found['memory']:7.0f} MB   {coefficient:.10f} "
                f"({error:.9f}) {rows:12,.0f} rows{'' if same else '   DISAGREES'}",
                flush=True,
            )
    for tool in (tool for tool in tools if tool in OURS[:2]):
        ratios = [
            row["fereg"]["seconds"] / row[tool]["seconds"] for row in table.values() if {tool, "fereg"} <= set(row)
        ]
        if ratios:
            print(f"fereg / {tool}: {np.round(ratios, 1)}, geometric mean {np.exp(np.log(ratios).mean()):.1f}")
    if options.chart:
        chart(table, tools, options.chart)
    sys.exit(not agreed)


def chart(table, tools, path):
    from matplotlib.figure import Figure

    ax = Figure((8, 3.6), layout="constrained").subplots()
    for k, tool in enumerate(tool for tool in tools if tool in ("numba", "numpy", "fereg")):
        seconds = [row.get(tool, {}).get("seconds", np.nan) for row in table.values()]
        label = tool if tool in PEERS else f"statsmodels_hdfe, {tool}"
        ax.bar_label(ax.bar(np.arange(len(table)) + 0.28 * (k - 1), seconds, 0.26, label=label), fmt="%.1f", fontsize=8)
    ax.set_xticks(range(len(table)), list(table))
    ax.set_ylabel("Seconds")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
