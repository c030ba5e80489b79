"""How busy 16 workers stay, and how many calls a second one process makes.

    python benchmarks/scaling.py [threads] [dask] [calls]

Each of the first two takes half a minute, mostly asleep.
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxmlmc as ml

WORKERS = 16
INPUTS = {"x": ml.Normal(), "y": ml.Normal()}


def seconds(level):
    """From 0.1 s on level 0 to 2 s on level 4."""
    return 0.1 * 20 ** (level / 4)


def trivial(level, inputs, design):
    return inputs["x"] + 2.0**-level * (1 + 0.5 * inputs["y"])


def sleeping(level, inputs, design):
    time.sleep(seconds(level))
    return trivial(level, inputs, design)


def busy(name, executor):
    """The time asleep over all the workers' time, with compiling and a checkpoint included."""
    model = ml.ExternalModel(sleeping, INPUTS, cost=seconds, levels=5)
    with tempfile.TemporaryDirectory() as folder:
        began, path = time.perf_counter(), Path(folder) / "run"
        result = ml.estimate(
            model, ml.Mean(), key=0, rmse=0.036, executor=executor, checkpoint=path
        )
        wall = time.perf_counter() - began
    print(f"{name}: {result.cost / (WORKERS * wall):.1%} busy over {wall:.0f} s (target 85 %)")


def threads():
    with ThreadPoolExecutor(WORKERS) as pool:
        busy(f"{WORKERS} threads", pool)


def dask():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 4, "threads_per_worker": WORKERS // 4}
    with LocalCluster(**size, **loopback) as cluster, Client(cluster) as client:
        busy(f"Dask, 4 processes of {WORKERS // 4} threads", client)


def calls():
    """Whole estimates, beside a bare loop over the same simulator."""
    model = ml.ExternalModel(trivial, INPUTS, cost=lambda level: 1.0, levels=3)
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "first estimate": None,
            "later estimate": None,
            "with a checkpoint": f"{folder}/run",
        }
        for name, path in cases.items():
            began = time.perf_counter()
            result = ml.estimate(model, ml.Mean(), key=0, rmse=0.002, checkpoint=path)
            rate = result.cost / (time.perf_counter() - began)
            print(f"{name}: {rate:,.0f} calls a second over {result.cost:,.0f} (target 50,000)")
    began = time.perf_counter()
    for _ in range(10**5):
        trivial(1, {"x": 0.1, "y": 0.2}, None)
    print(f"bare loop: {10**5 / (time.perf_counter() - began):,.0f} calls a second")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threads, dask, calls)}
    for name in sys.argv[1:] or parts:
        parts[name]()
