"""The optimizers on problems with known answers, beside SNOWPAC's figures and SciPy's COBYQA.

    python benchmarks/optimization.py [additive] [design] [units] [problem18] [cvar]

Each study writes its table into docs/optimizers.md. All count samples, not seconds, so they do
not depend on the machine. Exits with 1 on a missed target.
"""

import sys
from statistics import NormalDist, geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
from pages import replace_table
from scipy import optimize

import jaxmlmc as ml
import jaxmlmc_models as models
import ouu

KEYS, BUDGET = range(20), 50_000
# Median |f − f*| and truly feasible runs of 20, for SNOWPAC built from source, with additive noise.
SNOWPAC = {
    "P2": (0.0099, 1),
    "HS29": (0.016, 14),
    "HS43": (0.024, 9),
    "HS227": (0.0033, 8),
    "HS228": (0.0009, 13),
}
OPTIMA_18 = {0: (1.5700067, 2.7543654), 3: (1.4604645, 2.8639076)}  # global and local, by k
METHODS = ouu.TrustRegion(), ouu.GradientDescent(), ouu.CMAES()


def publish(name, header, rows):
    print(*(" | ".join(row) for row in [header, *rows]), "", sep="\n", flush=True)
    replace_table("optimizers.md", name, header, rows)


def solve(problem, key, method=None, confidence=0.95, model=None, stretch=1.0, **options):
    constraints = [
        ouu.Constraint(ml.Mean(of=name), upper=0, confidence=confidence)
        for name in problem.constraints
    ]
    return ouu.minimize(
        model or problem.model,
        ml.Mean(of="objective"),
        stretch * problem.start,
        key=key,
        constraints=constraints,
        method=method,
        progress=False,
        **(options or {"budget": BUDGET}),
    )


def cobyqa(problem, count):
    """A solver on `count` fixed samples, with as many evaluations as the budget pays for."""
    names = ("objective", *problem.constraints)

    @jax.jit
    def means(t, x):
        outputs = jax.vmap(lambda t: problem.model.simulate(0, {"t": t}, x))(t)
        return jnp.stack([outputs[name].mean() for name in names])

    def run(key):
        t = np.random.default_rng(key).uniform(-1, 1, (count, *problem.model.inputs["t"].shape))
        limits = optimize.NonlinearConstraint(lambda x: np.array(means(t, x))[1:], -np.inf, 0)
        return optimize.minimize(
            lambda x: float(means(t, x)[0]),
            problem.start,
            method="COBYQA",
            constraints=limits,
            options={"maxfev": BUDGET // count, "final_tr_radius": 1e-4},
        ).x

    return run


def score(problem, designs):
    """The median error, and how many designs are truly feasible."""
    exact = [problem.exact(x) for x in designs]
    error = np.median([abs(each["objective"] - problem.minimum) for each in exact])
    return error, sum(all(each[name] <= 0 for name in problem.constraints) for each in exact)


def ours(problem, confidence):
    results = [solve(problem, key, None, confidence) for key in KEYS]
    assert max(result.cost for result in results) <= BUDGET
    return score(problem, [result.x for result in results])


def score_row(labels, scores):
    ratio = geometric_mean(x[0] / peer[0] for x, peer in zip(scores, SNOWPAC.values(), strict=True))
    shown = f"{ratio:.2f}" if ratio >= 0.005 else "< 0.005"
    return [*labels, *(f"{error:.2g} ({count})" for error, count in scores), shown], ratio


def constrained(noise):
    problems = [models.constrained_problem(name, noise=noise) for name in SNOWPAC]
    rows = [score_row(["SNOWPAC"], list(SNOWPAC.values()))[0]] if noise == "additive" else []
    peer = [score(problem, map(cobyqa(problem, 1000), KEYS)) for problem in problems]
    rows.append(score_row(["COBYQA, 1,000 fixed samples"], peer)[0])
    even, safe = ([ours(problem, confidence) for problem in problems] for confidence in (0.5, 0.95))
    row, ratio = score_row(["`ouu`, confidence 0.5"], even)
    rows += [row, score_row(["`ouu`, confidence 0.95"], safe)[0]]
    publish(noise, ["Optimizer", *SNOWPAC, "Error over SNOWPAC's"], rows)
    return ratio <= 0.5 and min(count for _, count in safe) >= 18


def additive():
    return constrained("additive")


def design():
    return constrained("design")


def units():
    """The design times 1,000 and the outputs times 10⁻⁶. HS43 starts at 0, and has no bounds."""
    problem, rows, is_met = models.constrained_problem("HS43", noise="design"), [], True

    def simulate(level, inputs, design):
        outputs = problem.model.simulate(level, inputs, design / 1000)
        return {name: 1e-6 * value for name, value in outputs.items()}

    other = ml.Model(simulate, problem.model.inputs, cost=problem.model.cost, levels=1)
    for method in METHODS:
        plain = [solve(problem, key, method, tol=0.05) for key in KEYS[:2]]
        scaled = [
            solve(problem, key, method, model=other, stretch=1e3, tol=5e-8) for key in KEYS[:2]
        ]
        change = max(
            abs(problem.exact(a.x)["objective"] - problem.exact(b.x / 1000)["objective"])
            for a, b in zip(plain, scaled, strict=True)
        )
        ratio = sum(x.cost for x in scaled) / sum(x.cost for x in plain)
        rows.append([f"`{method}`", f"{change:.2g}", f"{ratio:.2f}"])
        is_met &= change <= 0.05 and 2 / 3 < ratio < 1.5
    publish("units", ["Method", "Largest change of the true objective", "Ratio of costs"], rows)
    return is_met


def problem18():
    two, rows, is_met = models.problem18(), [], True
    fine = ml.Model(
        lambda level, inputs, x: two.simulate(1, inputs, x),
        two.inputs,
        cost=lambda level: 1.0,
        levels=1,
    )
    for k, optima in OPTIMA_18.items():
        limit = ouu.Constraint(ml.MeanPlusStd(-k, of="slack"), lower=0, confidence=0.5)
        options = {"bounds": (0, 6), "constraints": [limit], "tol": 1e-3, "progress": False}
        costs = []
        for method, model in ((METHODS[0], fine), (METHODS[0], two), (METHODS[2], two)):
            results = [
                ouu.minimize(model, ml.Mean(of="f"), 5.75, key=key, method=method, **options)
                for key in KEYS
            ]
            misses = np.abs(np.array([x.x for x in results])[:, None] - optima)
            found = (misses < 0.01).sum(axis=0)
            error = np.sqrt(np.mean(misses.min(axis=1) ** 2))
            costs.append(np.mean([x.cost for x in results]))
            rows.append(
                [
                    str(k),
                    f"`{method}`",
                    str(model.levels),
                    *map(str, found),
                    f"{error:.1e}",
                    f"{costs[-1]:,.0f}",
                ]
            )
            is_met &= found[0] >= 18 if method is METHODS[2] else found.sum() == len(KEYS)
        is_met &= costs[1] < costs[0]
    publish(
        "problem18",
        ["k", "Method", "Levels", "Global", "Local", "RMS error in x", "Mean cost"],
        rows,
    )
    return is_met


def cvar():
    """Q = Σ h(x − a)²/2 + s·x·ξ is normal, so its CVaR is Σ h(x − a)²/2 + κ·s·|x|."""
    size, spread, normal = 100, 0.2, NormalDist()
    curvatures, centres = np.geomspace(0.3, 3, size), 1 + 0.5 * np.sin(np.arange(size))
    price = spread * normal.pdf(normal.inv_cdf(0.9)) / 0.1

    def simulate(level, inputs, x):
        return curvatures @ (x - centres) ** 2 / 2 + spread * x @ inputs["xi"]

    def exact(x):
        return curvatures @ (x - centres) ** 2 / 2 + price * np.linalg.norm(x)

    def best_at(length):
        return curvatures * centres / (curvatures + price / length)

    least = exact(best_at(optimize.brentq(lambda r: np.linalg.norm(best_at(r)) - r, 0.1, 100)))
    model = ml.Model(simulate, {"xi": ml.Normal(shape=(size,))}, cost=lambda level: 1.0, levels=1)
    options = {"bounds": (-2, 2), "tol": 0.01 * least, "progress": False}
    problem = model, ml.CVaR(0.9), np.zeros(size)
    descents = [ouu.minimize(*problem, key=key, method=METHODS[1], **options) for key in KEYS]
    gap, cost = max(exact(x.x) / least - 1 for x in descents), max(x.cost for x in descents)
    # CMA-ES is told when it is there, and its final check is not counted.
    evolution = ouu.minimize(
        *problem,
        key=0,
        method=METHODS[2],
        callback=lambda step: exact(step.x) <= 1.01 * least,
        **options,
    )
    last = evolution.history[-1]
    rows = [
        ["`GradientDescent()`, worst of 20 keys", f"{gap:.2%}", f"{cost:,.0f}"],
        [
            "`CMAES()`, one key, stopped on arrival",
            f"{exact(last.x) / least - 1:.2%}",
            f"{last.cost:,.0f}",
        ],
    ]
    publish("cvar", ["Method", "Above the optimum", "Samples"], rows)
    return gap <= 0.01 and cost < last.cost / 10


STUDIES = {study.__name__: study for study in (additive, design, units, problem18, cvar)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if unknown := set(sys.argv[1:]) - set(STUDIES):
        sys.exit(f"There is no study {unknown.pop()!r}. Choose from {', '.join(STUDIES)}.")
    missed = [name for name in sys.argv[1:] or STUDIES if not STUDIES[name]()]
    sys.exit(f"Missed a target in: {', '.join(missed)}." if missed else 0)
