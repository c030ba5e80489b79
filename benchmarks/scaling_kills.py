"""Kill a run with SIGKILL at 20 random moments, and count the evaluations that it repeats.

    python benchmarks/scaling_kills.py [WORKERS] [KILLS]

After each kill, a copy of the checkpoint is resumed to the end and compared with a run that was
never killed. The killed run then goes on from the original.
"""

import itertools
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxmlmc as ml


def simulate(level, inputs, design):
    """It notes each call in the file that the environment names."""
    with open(os.environ["CALLS"], "a") as log:
        log.write(f"{level} {inputs['x']} {inputs['y']}\n")
    time.sleep(float(os.environ["PAUSE"]) * (1 + level))
    return inputs["x"] ** 2 + 2.0**-level * (1 + inputs["y"])


MODEL = ml.ExternalModel(
    simulate, {"x": ml.Normal(), "y": ml.Normal()}, cost=lambda level: 4**level, levels=3
)


def estimate(checkpoint=None, executor=None):
    result = ml.estimate(
        MODEL, ml.CVaR(0.8), key=0, rmse=0.2, checkpoint=checkpoint, executor=executor
    )
    return result.value, result.rmse, result.plan, result.cost


def calls_in(log):
    return Counter(log.read_text().splitlines() if log.exists() else [])


def main(folder, workers=4, kills=20):
    os.environ.update(CALLS=str(folder / "whole"), PAUSE="0")
    whole = estimate()
    needed, log, repeats = calls_in(folder / "whole"), folder / "killed", [0]
    for moment in sorted(random.Random(0).sample(range(1, int(0.9 * needed.total())), kills)):
        before = calls_in(log).total()
        command = [sys.executable, __file__, "victim", str(folder / "run"), str(workers)]
        with subprocess.Popen(
            command, env={**os.environ, "CALLS": str(log), "PAUSE": "0.002"}
        ) as run:
            while calls_in(log).total() <= max(moment, before) and run.poll() is None:
                time.sleep(0.01)
            run.kill()
        assert run.returncode < 0, "The run ended before it was killed."
        os.environ["CALLS"] = str(rest := folder / f"after {moment}")
        assert estimate(shutil.copy(folder / "run", folder / "copy")) == whole
        made = calls_in(log) + calls_in(rest)
        assert made.keys() == needed.keys()
        repeats.append(made.total() - needed.total())
        print(f"killed after {calls_in(log).total()} calls: {repeats[-1] - repeats[-2]} repeated")
    worst = max(b - a for a, b in itertools.pairwise(repeats))
    print(
        f"{kills} kills of {needed.total():,} calls on {workers} worker(s): the same result each "
        f"time, {repeats[-1]} calls repeated, at most {worst} a kill"
    )
    return worst > workers


if __name__ == "__main__" and sys.argv[1:2] == ["victim"]:
    estimate(sys.argv[2], ThreadPoolExecutor(int(sys.argv[3])) if sys.argv[3] != "1" else None)
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), *map(int, sys.argv[1:])))
