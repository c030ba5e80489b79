"""CPU time and memory of reading one and ten million samples. It needs Linux.

python benchmarks/sample_file.py
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxmlmc_models import read_samples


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
    """Seconds, and the megabytes by which reading raises this process's peak."""

    def used():
        return np.array([time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])

    before = used()
    read_samples(path)
    return (used() - before) / [1, 1024]


if __name__ == "__main__":
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**6, 10**7):
            write(path := Path(folder) / "samples.csv", rows)
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                results.append(fresh.apply(measure, [path]))
            size, (seconds, memory) = path.stat().st_size / 1e6, results[-1]
            print(f"{rows:,} rows, {size:.0f} MB: {seconds:.1f} s, {memory:.0f} MB of memory")
    seconds, memory = results[1] / results[0]
    print(f"Ten times the rows take {seconds:.1f} times the time and {memory:.1f} times the memory")
    sys.exit(1 if max(seconds, memory) > 15 else 0)
