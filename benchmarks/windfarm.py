"""The wind farm beside FLORIS: agreement, speed, robust yaw, and what the cheap level saves.

    python benchmarks/windfarm.py [agreement] [speed] [gradient] [levels] [--large FARM.yaml]

Needs the `bench` extra. The large farm is by default a lattice of 80 turbines.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import floris
import jax
import numpy as np
import yaml
from floris.optimization.yaw_optimization.yaw_optimizer_sr import YawOptimizationSR
from scipy.special import ndtri

import jaxmlmc as ml
from jaxmlmc_models import windfarm

jax.config.update("jax_enable_x64", True)


def lattice(rows, columns):
    settings = floris.FlorisModel.get_defaults()
    settings["logging"]["console"]["level"] = "ERROR"
    settings["farm"]["layout_x"] = [630.0 * c for c in range(columns) for _ in range(rows)]
    settings["farm"]["layout_y"] = [630.0 * r for _ in range(columns) for r in range(rows)]
    settings["flow_field"] |= {
        "wind_speeds": [8.0],
        "wind_directions": [270.0],
        "turbulence_intensities": [0.06],
    }
    return settings


def both(settings):
    """The same file as read by us and by FLORIS."""
    if isinstance(settings, Path):
        return windfarm.load(settings), floris.FlorisModel(settings)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "farm.yaml"
        path.write_text(yaml.safe_dump(settings))
        return both(path)


def run_floris(peer, yaw, speeds, directions, intensities):
    peer.set(
        wind_speeds=speeds,
        wind_directions=directions,
        turbulence_intensities=intensities,
        yaw_angles=yaw,
    )
    peer.run()
    return peer.get_turbine_powers()


def best_time(function, repeats=3):
    def once():
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def random_conditions(rng, count, turbines):
    return (
        rng.uniform(-30, 30, (count, turbines)),
        rng.uniform(2, 16, count),
        rng.uniform(0, 360, count),
        rng.uniform(0.02, 0.16, count),
    )


def random_settings(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    settings = lattice(3, pick(2, 3, 4))
    farm, wake = settings["farm"], settings["wake"]
    count = len(farm["layout_x"])
    for axis in ("layout_x", "layout_y"):
        farm[axis] = (1.4 * np.array(farm[axis]) + rng.uniform(-200, 200, count)).tolist()
    farm["turbine_type"] = [
        pick("nrel_5MW", "iea_10MW", "iea_15MW", "iea_22MW") for _ in range(pick(1, count))
    ]
    settings["solver"]["turbine_grid_points"] = pick(1, 2, 3, 3)
    settings["flow_field"] |= {
        "air_density": rng.uniform(1.0, 1.3),
        "reference_wind_height": rng.uniform(80, 150),
        "wind_shear": pick(0.0, rng.uniform(-0.1, 0.3), rng.uniform(0, 0.3)),
        "wind_veer": pick(0.0, rng.uniform(-15, 15)),
    }
    wake["model_strings"] = {
        "velocity_model": pick("gauss", "gauss", "jensen"),
        "deflection_model": pick("gauss", "gauss", "jimenez"),
        "turbulence_model": pick("crespo_hernandez", "crespo_hernandez", "none"),
        "combination_model": pick("sosfs", "sosfs", "fls", "max"),
    }
    for switch in ("secondary_steering", "yaw_added_recovery", "transverse_velocities"):
        wake[f"enable_{switch}"] = pick(True, True, False)
    for role in ("velocity", "deflection", "turbulence"):
        name = wake["model_strings"][f"{role}_model"]
        parameters = wake[f"wake_{role}_parameters"].get(name, {})
        for key, value in parameters.items():
            parameters[key] = (value or {"ad": -4.0, "bd": -0.01}[key]) * rng.uniform(0.7, 1.3)
    return settings


def agreement(_, farms=24):
    rng, errors = np.random.default_rng(0), []
    for _ in range(farms):
        farm, peer = both(random_settings(rng))
        conditions = random_conditions(rng, 200, farm.n_turbines)
        expected = run_floris(peer, *conditions)
        error = np.abs(jax.vmap(farm.turbine_powers)(*conditions) - expected).max(1)
        errors.append(float(np.max(error / np.maximum(expected.max(1), 1))))
    print(f"{farms} random farms, 200 conditions each: off by at most {np.max(errors):.1e}")
    return np.max(errors) < 1e-6


def throughput_row(settings, peer_count, count):
    farm, peer = both(settings)
    many = random_conditions(np.random.default_rng(0), count, farm.n_turbines)
    run_floris(peer, *(each[:peer_count] for each in many))
    theirs = peer_count / best_time(peer.run, 2)
    powers = jax.jit(jax.vmap(farm.turbine_powers))
    ours = count / best_time(lambda: powers(*many))
    work = f"Conditions a second, {farm.n_turbines} turbines"
    return work, f"{ours:,.0f}", "FLORIS", f"{theirs:,.0f}", ours / theirs, "25×"


def yaw_row():
    """Both designs are judged by FLORIS, on a quadrature over the direction."""
    farm, peer = both(lattice(3, 3))
    uncertain = floris.UncertainFlorisModel(lattice(3, 3), wd_std=3.0)
    start = time.perf_counter()
    theirs = YawOptimizationSR(uncertain).optimize(print_progress=False)["yaw_angles_opt"][0]
    their_time = time.perf_counter() - start
    ours = windfarm.optimize_yaw(farm, tracking=True, key=0).yaw
    our_time = best_time(lambda: windfarm.optimize_yaw(farm, tracking=True, key=1).yaw)

    directions = 270 + 3 * ndtri((np.arange(1000) + 0.5) / 1000)
    ones = np.ones_like(directions)
    zero, their_mean, our_mean = (
        run_floris(peer, np.outer(ones, angles), 8 * ones, directions, 0.06 * ones).sum(1).mean()
        for angles in (np.zeros(9), theirs, ours)
    )
    return (
        "Robust yaw for 9 turbines, warm",
        f"{our_time:.2f} s, gain {our_mean / zero - 1:.3%}",
        "FLORIS serial refine",
        f"{their_time:.2f} s, gain {their_mean / zero - 1:.3%}",
        their_time / our_time if our_mean >= their_mean else 0.0,  # a worse design does not count
        "5×",
    )


def speed_rows(large=None):
    """Rows of (work, ours, peer, theirs, ratio, target) for the table of all peers."""
    yield throughput_row(lattice(3, 3), 1000, 16384)
    yield throughput_row(large or lattice(8, 10), 40, 512)
    yield yaw_row()


def speed(large):
    met = True
    for work, ours, peer, theirs, ratio, target in speed_rows(large):
        print(f"{work}: ours {ours}; {peer} {theirs}; {ratio:.1f}× (target {target})")
        met &= ratio >= float(target[:-1])
    return met


def gradient(large):
    """Working memory of the gradient by all yaw angles, for a small and a large batch."""
    farm, memory = both(large)[0], []
    for count in (512, 51200):
        conditions = random_conditions(np.random.default_rng(0), count, farm.n_turbines)
        program = jax.jit(jax.vmap(jax.grad(farm.power))).lower(*conditions).compile()
        memory.append(program.memory_analysis().temp_size_in_bytes / 1e6)
        print(f"Gradients of {count:,} conditions, {farm.n_turbines} turbines: {memory[-1]:.0f} MB")
    return memory[1] < 5 * memory[0]


def levels(large):
    savings = []
    for settings, rmse in ((lattice(3, 3), 2e-4), (large, 1e-3)):
        farm = both(settings)[0]
        model, design = (
            windfarm.model(farm, speed_std=0.5, yaw_std=1.0),
            np.full(farm.n_turbines, 15.0),
        )
        spent = []
        for method in (ml.MonteCarlo(), None):
            options = {"design": design, "relative": True, "method": method, "progress": False}
            ml.estimate(model, ml.Mean(), key=0, rmse=5 * rmse, **options)
            start = time.process_time()
            result = ml.estimate(model, ml.Mean(), key=1, rmse=rmse, **options)
            spent.append((result.cost, time.process_time() - start))
        cost, seconds = np.divide(*spent)
        savings.append(seconds)
        print(
            f"{farm.n_turbines} turbines, two levels against one: "
            f"cost 1/{cost:.1f}, CPU time 1/{seconds:.1f}"
        )
    return min(savings) > 1


if __name__ == "__main__":
    studies = {study.__name__: study for study in (agreement, speed, gradient, levels)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--large", type=Path, default=lattice(8, 10), metavar="FARM.yaml")
    args = parser.parse_args()
    missed = [name for name in args.studies or studies if not studies[name](args.large)]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
