"""Stochastic steps, beside a hand-written optax loop and a linear program.

    python benchmarks/training.py [hedging] [memory] [levels] [portfolio]

Each study writes its table into docs/optimizers.md. Exits with 1 on a missed target.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from pages import replace_table
from scipy import optimize, sparse

import jaxmlmc as ml
import ouu

DATES, STEPS, PATHS, RATE, TAU = 10, 400, 512, 0.01, 0.95
KEYS = (101, 102, 103)


def publish(name, header, rows):
    print(*(" | ".join(row) for row in [header, *rows]), "", sep="\n", flush=True)
    replace_table("optimizers.md", name, header, rows)


def hedged_loss(increments, policy, dates=DATES):
    """A short call, hedged at `dates`. Between them the price takes Milstein or exact steps."""
    moves = 0.2 * increments.reshape(dates, -1)
    variance = 0.04 / increments.size
    if increments.size == dates:
        growth = jnp.exp(moves[:, 0] - variance / 2)
    else:
        growth = jnp.prod(1 + moves + (moves**2 - variance) / 2, axis=1)

    def trade(account, date):
        (price, gains), (now, factor) = account, date
        held = policy(jnp.array([now, (price - 100) / 10]))[0]
        return (price * factor, gains + held * price * (factor - 1)), None

    (price, gains), _ = jax.lax.scan(trade, (100.0, 0.0), (jnp.arange(dates) / dates, growth))
    return jnp.maximum(price - 100, 0) - gains


def network(width):
    return eqx.nn.MLP(2, 1, width, 2, activation=jnp.tanh, key=jax.random.key(0))


def hedging_model(steps_at, levels=1, rebalances=False):
    def simulate(level, inputs, policy):
        return hedged_loss(inputs["dW"], policy, steps_at(level) if rebalances else DATES)

    return ml.Model(simulate, {"dW": ml.Brownian(1.0, steps_at)}, cost=steps_at, levels=levels)


def true_cvar(policy, steps=DATES, dates=DATES):
    increments = np.random.default_rng(0).normal(0, steps**-0.5, (200_000, steps))
    losses = jax.lax.map(lambda row: hedged_loss(row, policy, dates), increments, batch_size=2000)
    return float(np.sort(losses)[round(TAU * len(losses)) :].mean())


def train(model, policy, key, paths, steps):
    method = ouu.GradientDescent(optax.adam(RATE))
    return ouu.minimize(
        model, ml.CVaR(TAU), policy, key=key, method=method, budget=paths * steps, progress=False
    )


def by_hand(policy):
    """A function from a key to a trained policy."""
    start, fixed = eqx.partition(policy, eqx.is_array)
    optimizer = optax.adam(RATE)

    def cvar(weights, key):
        increments = jax.random.normal(key, (PATHS, DATES)) / np.sqrt(DATES)
        losses = jax.vmap(hedged_loss, (0, None))(increments, eqx.combine(weights, fixed))
        return jax.lax.top_k(losses, round((1 - TAU) * PATHS))[0].mean()

    @jax.jit
    def step(weights, state, key):
        updates, state = optimizer.update(jax.grad(cvar)(weights, key), state)
        return optax.apply_updates(weights, updates), state

    def run(key):
        weights, state = start, optimizer.init(start)
        for each in jax.random.split(jax.random.key(key), STEPS):
            weights, state = step(weights, state, each)
        return eqx.combine(jax.block_until_ready(weights), fixed)

    return run


def timed_runs(who, width, count):
    """Run in a new process, so that the first time includes all compiling."""
    policy = network(width)
    model = hedging_model(lambda level: DATES)
    run = by_hand(policy) if who == "hand" else None
    seconds, policies = [], []
    for key in KEYS[:count]:
        began = time.perf_counter()
        policies.append(run(key) if run else train(model, policy, key, STEPS * PATHS, DATES).x)
        seconds.append(time.perf_counter() - began)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    cvar = np.mean([true_cvar(each) for each in policies])
    print(json.dumps({"seconds": seconds, "cvar": cvar, "gigabytes": gigabytes}))


def in_new_process(who, width, count):
    command = [sys.executable, __file__, "--timed", who, str(width), str(count)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def beside_hand(name, width, count):
    ours, hand = (in_new_process(who, width, count) for who in ("ouu", "hand"))
    rows = [
        [
            label,
            f"{run['cvar']:.2f}",
            f"{run['seconds'][0]:.1f} s",
            f"{min(run['seconds'][1:]):.1f} s",
            f"{run['gigabytes']:.2f} GB",
        ]
        for label, run in (("`ouu`", ours), ("By hand", hand))
    ]
    publish(name, ["Loop", "True CVaR", "First run", "Later run", "Peak memory"], rows)
    return ours, hand


def hedging():
    ours, hand = beside_hand("hedging", 32, 3)
    return ours["cvar"] < 1.02 * hand["cvar"] and ours["seconds"][0] < 1.5 * hand["seconds"][0]


def memory():
    return beside_hand("memory", 315, 2)[0]["gigabytes"] < 2


def levels():
    """Against the finest level alone, whose bias is the same."""
    rows, is_met, policy = [], True, network(16)
    for label, first, rebalances in (
        ("Steps of the price", DATES, False),
        ("Hedging dates", 4, True),
    ):
        finest = 16 * first
        single = hedging_model(lambda level, finest=finest: finest, rebalances=rebalances)
        several = hedging_model(lambda level, first=first: first * 2**level, 5, rebalances)
        cvars = []
        for model, share in ((single, 1), (single, 1 / 3), (several, 1 / 3)):
            policies = [train(model, policy, key, share * STEPS * PATHS, finest).x for key in KEYS]
            dates = finest if rebalances else DATES
            cvars.append(np.mean([true_cvar(each, finest, dates) for each in policies]))
        rows.append([label, *(f"{cvar:.2f}" for cvar in cvars)])
        is_met &= rebalances or cvars[2] <= cvars[0]
    header = ["What the levels refine", "One level", "One level, ⅓ of the cost", "Five levels, ⅓"]
    publish("levels", header, rows)
    return is_met


def portfolio():
    """Long positions in 500 assets with one common factor, on 2,000 scenarios."""
    rows, size, count = [], 500, 2000
    for key in KEYS:
        rng = np.random.default_rng(key)
        market = 0.008 * rng.standard_t(5, (count, 1)) * rng.uniform(0.5, 1.5, size)
        returns = 4e-4 + market + rng.uniform(0.005, 0.02, size) * rng.standard_t(5, (count, size))
        began = time.perf_counter()
        least = optimize.linprog(
            np.concatenate([np.zeros(size), [1], np.full(count, 1 / (1 - TAU) / count)]),
            A_ub=sparse.hstack([-returns, -np.ones((count, 1)), -sparse.eye(count)]),
            b_ub=np.zeros(count),
            A_eq=[np.arange(size + 1 + count) < size],
            b_eq=[1],
            bounds=[(0, 1)] * size + [(None, None)] + [(0, None)] * count,
        ).fun
        solved = time.perf_counter()
        model = ml.Model(
            lambda level, inputs, weights: -inputs["returns"] @ weights,
            {"returns": ml.Discrete(returns)},
            cost=lambda level: 1,
            levels=1,
        )
        whole = ouu.Constraint(lambda weights: weights.sum(), equals=1)
        options = {"bounds": (0, 1), "constraints": [whole], "tol": 1e-4, "progress": False}
        best = ouu.minimize(model, ml.CVaR(TAU), np.full(size, 1 / size), key=key, **options)
        seconds = time.perf_counter() - solved, solved - began
        excess = np.sort(-returns @ best.x)[round(TAU * count) :].mean() / least - 1
        rows.append([f"{excess:.2%}", f"{best.gap / least:.2%}", *(f"{x:.1f} s" for x in seconds)])
    publish("portfolio", ["Above the optimum", "`gap`", "`ouu`", "HiGHS"], rows)
    return all(float(row[0][:-1]) <= 0.5 for row in rows)


STUDIES = {study.__name__: study for study in (hedging, memory, levels, portfolio)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.AccuracyWarning)  # A network is never done with a budget.
    if sys.argv[1:2] == ["--timed"]:
        sys.exit(timed_runs(sys.argv[2], *map(int, sys.argv[3:])))
    if unknown := set(sys.argv[1:]) - set(STUDIES):
        sys.exit(f"There is no study {unknown.pop()!r}. Choose from {', '.join(STUDIES)}.")
    missed = [name for name in sys.argv[1:] or STUDIES if not STUDIES[name]()]
    sys.exit(f"Missed a target in: {', '.join(missed)}." if missed else 0)
