"""Time and memory of `jaxmlmc analyse` on one and on ten million rows.

    python benchmarks/sample_file.py

Each run is a fresh process. A file of a thousand rows gives the fixed part, which is subtracted.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def write(path, rows):
    """Three interleaved levels, with semicolons and decimal commas."""
    rng = np.random.default_rng(0)
    count = min(rows, 100_000)
    levels, fine = rng.choice(3, count, p=[0.8, 0.15, 0.05]), rng.normal(size=count)
    coarse = fine + 0.1 * rng.normal(size=count)
    block = "".join(
        f"{level};{f:.12e};{f'{c:.12e}' if level else ''};{2**level}\n"
        for level, f, c in zip(levels, fine, coarse, strict=True)
    ).replace(".", ",")
    with open(path, "w") as file:
        file.write("level;fine;coarse;cost\n")
        file.writelines([block] * (rows // count))


def measure(path):
    """Seconds, and peak megabytes."""
    command = [sys.executable, "-m", "jaxmlmc_models.cli", "analyse", path, "--json"]
    start = time.perf_counter()
    process = subprocess.Popen(
        [*command, "--statistic", "mean", "mean+3std"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("jaxmlmc analyse failed")
    return np.array([time.perf_counter() - start, usage.ru_maxrss / 1024])


if __name__ == "__main__":
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**3, 10**6, 10**7):
            write(path := Path(folder) / "samples.csv", rows)
            results.append(measure(path))
            print(
                f"{rows:>10,} rows, {path.stat().st_size / 1e6:4.0f} MB: "
                f"{results[-1][0]:5.1f} s, {results[-1][1]:5.0f} MB of memory"
            )
    seconds, memory = (results[2] - results[0]) / (results[1] - results[0])
    print(f"Ten times the rows take {seconds:.1f} times the time and {memory:.1f} times the memory")
    sys.exit(1 if max(seconds, memory) > 15 else 0)
