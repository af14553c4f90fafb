"""Fit the panel design from Parquet files on two Dask workers, and in memory.

python tests/benchmarks/large.py [--rows 30000000]
"""

import argparse
import json
import tempfile
import time
import warnings

import isolated
import workloads

FORMULA = "y ~ x1 + x2 | worker + firm + year | worker"


def write(task):
    data = workloads.make("panel", task["rows"]).data
    # One file a year, so that every worker's rows are spread over all files.
    for year, part in data.groupby("year"):
        part.to_parquet(f"{task['folder']}/{year}.parquet", index=False)


def in_memory(task):
    import pandas as pd

    import statsmodels_hdfe.formula.api as smh

    return smh.poisson(FORMULA, pd.read_parquet(task["folder"])).fit()


def on_dask(task):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    from statsmodels_hdfe import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "10GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        return distributed.poisson(FORMULA, dd.read_parquet(task["folder"])).fit()


def on_dask_untrimmed(task):
    """By default Dask's workers hand freed memory back at once, and then wait for the system to map it again."""
    import dask

    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return on_dask(task)


def child(task):
    warnings.simplefilter("ignore")
    start, results = time.perf_counter(), globals()[task["job"]](task)
    found = {
        "seconds": round(time.perf_counter() - start, 1),
        "peak MB of this process": round(isolated.megabytes("VmHWM")),
    }
    answer = {} if results is None else {"x1": results.params["x1"], "se": results.bse["x1"], "rows": results.nobs}
    print(json.dumps(found | answer))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    with tempfile.TemporaryDirectory() as folder:
        for job, memory in (("write", 18), ("on_dask", 1.5), ("on_dask_untrimmed", 1.5), ("in_memory", 18)):
            print(
                job,
                isolated.measure(__file__, {"job": job, "rows": options.rows, "folder": folder}, 300, memory),
                flush=True,
            )


if __name__ == "__main__":
    main()
