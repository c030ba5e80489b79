"""The multilevel filter on the heat equation: its error against the Kalman filter, and its cost.

    python benchmarks/filtering.py [--targets RMSE ...] [--keys N] [--plot FILE]

The single-level filter beside it has every advantage. It is told the coarsest level whose exact
bias is small enough and the ensemble size that matches the multilevel filter's error, and pays
nothing to find them. Exits with 1 on a missed target.
"""

import argparse
import sys

import jax
import numpy as np

import jaxmlmc_models as models
from jaxmlmc.filtering import assimilate

TARGETS = (2e-3, 1e-3, 5e-4, 2.5e-4)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def last_run_cost(model, result):
    costs = [model.cost(k) + (model.cost(k - 1) if k else 0) for k in range(len(result.sizes))]
    return np.dot(result.sizes, costs) * result.replicates * len(result.value)


def single_level(problem, data, exact, error):
    """The level and the cost at which the plain filter has this error, with at most half as bias.

    Its variance falls like 1/size, so the cost follows from one run of 4096 particles.
    """
    biases = [problem.kalman_filter(data, level) - exact for level in range(8)]
    level = next(k for k, bias in enumerate(biases) if np.abs(bias).max() < error / 2)
    run = assimilate(problem.model, data, sizes=(0,) * level + (256,), key=0)
    return level, run.cost * rms(run.std_error) ** 2 / (error**2 - rms(biases[level]) ** 2)


def plot(rows, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    _, error, total, last, plain = rows.T
    ax.loglog(error, total, "o-", label="multilevel, with its search")
    ax.loglog(error, last, "o--", label="multilevel, last run")
    ax.loglog(error, plain, "s-", label="single level, told its best settings")
    ax.loglog(error, last[-1] * (error[-1] / error) ** 2, "k:", label="ε⁻²")
    ax.set(xlabel="error against the Kalman filter", ylabel="cost")
    ax.legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", type=float, nargs="+", default=TARGETS)
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problem = models.heat_equation()
    data = problem.observations(0)
    exact = problem.kalman_filter(data)

    print("  target     error  reported      cost  last run | single level: cost  level")
    rows = []
    for target in arguments.targets:
        runs = [assimilate(problem.model, data, rmse=target, key=k) for k in range(arguments.keys)]
        error = rms([run.value - exact for run in runs])
        total = np.mean([run.cost for run in runs])
        last = np.mean([last_run_cost(problem.model, run) for run in runs])
        level, plain = single_level(problem, data, exact, error)
        rows.append((target, error, total, last, plain))
        print(
            f"{target:8.2e}{error:10.1e}{rms([run.rmse for run in runs]):10.1e}{total:10.1e}"
            f"{last:10.1e} |{plain:19.1e}{level:7}",
            flush=True,
        )
    rows = np.array(rows)
    slopes = np.zeros(2)
    if len(rows) > 1:
        slopes = np.polyfit(np.log(rows[:, 0]), np.log(rows[:, 2:4]), 1)[0]
        print(f"cost grows as ε^{slopes[0]:.2f} in all, and as ε^{slopes[1]:.2f} in the last run")
    if arguments.plot:
        plot(rows, arguments.plot)
    accurate = (rows[:, 1] <= 1.15 * rows[:, 0]).all()
    return accurate and slopes[1] > -2.4 and rows[-1, 2] < rows[-1, 4]


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
