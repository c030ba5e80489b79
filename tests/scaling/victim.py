"""A run for tests and benchmarks to kill: python -m scaling.victim FOLDER WORKERS RMSE."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
from scaling import toy

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, workers, rmse = Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
    pool = ThreadPoolExecutor(workers) if workers > 1 else None
    model = toy.logged(folder / "log", pause=0.003)
    result = toy.estimate(model, rmse=rmse, executor=pool, checkpoint=folder / "run")
    print(json.dumps(toy.figures(result)))
