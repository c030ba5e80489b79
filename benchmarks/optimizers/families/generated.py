"""Problems whose size, shape and start are drawn, each with one difficulty and a known optimum."""

import numpy as np
from scipy import special, stats

from ..problem import Problem, Risk, skewed


def rotation(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def tilted(rng, shape, size, units=1.0, reach=2.0, **more):
    """`shape(xp, y)` is least at y = 0. Each sample tilts and lifts it at random."""
    centre, s = rng.normal(size=size), 10 ** rng.uniform(-1, -0.3)

    def simulate(xp, z, x):
        y, z = x / units - centre, skewed(xp, z)
        return {"f": shape(xp, y) + s * (z[..., 1:] @ y + z[..., 0])}

    def exact(x):
        return shape(np, x / units - centre)

    start = (centre + reach * rng.uniform(-1, 1, size)) * units
    return Problem(simulate, size + 1, start, centre * units, exact=exact, is_solved=True, **more)


def steep_walls(rng):
    size = rng.choice([1, 2, 3, 5, 8])
    steepness = rng.uniform(1, 5, size) * rng.choice([-1, 1], size)
    return tilted(rng, lambda xp, y: xp.sum(xp.exp(steepness * y) - steepness * y - 1), size)


def curved_valley(rng):
    size, depth = rng.choice([2, 3, 5, 8]), 10 ** rng.uniform(1, 2.5)
    turn, bends = rotation(rng, size), rng.uniform(-0.6, 0.6, size - 1)

    def shape(xp, y):
        along, *across = turn @ y
        return along**2 / 2 + depth * xp.sum((xp.array(across) - bends * along**2) ** 2)

    return tilted(rng, shape, size)


def bad_scaling(rng):
    size = rng.choice([2, 3, 5, 8, 12])
    matrix = np.geomspace(1, 10 ** rng.uniform(1, 2.5), size)[:, None] * rotation(rng, size)
    units = 10 ** rng.uniform(-3, 3, size)
    return tilted(rng, lambda xp, y: xp.sum((matrix @ y) ** 2) / 2, size, units)


def kinks(rng):
    """Kinks that no noise smooths meet at the optimum, at an angle to the axes."""
    size = rng.choice([1, 2, 3, 5, 8])
    normals = rng.normal(size=(size // 2 + 1, size))
    return tilted(rng, lambda xp, y: xp.sum(xp.abs(normals @ y)) + y @ y / 2, size)


def open_hierarchy(rng):
    """Each level moves the optimum, by half as much as the last."""
    size = rng.choice([1, 2, 3, 6])
    drift, curvatures = rng.normal(size=size), rng.uniform(0.5, 2, size)

    def bias(xp, z, x):
        return 0.3 * (x @ drift + 1) * (1 + 0.3 * z[..., 0])

    return tilted(rng, lambda xp, y: y**2 @ curvatures, size, bias=bias)


def fifty_variables(rng):
    matrix = np.geomspace(1, 5, 50)[:, None] * rotation(rng, 50)
    return tilted(rng, lambda xp, y: xp.sum(xp.sqrt(1 + (matrix @ y) ** 2) - 1), 50, reach=1.0)


def uncancelled_noise(rng):
    """Neighbouring designs get independent noise from the same inputs."""
    size = rng.choice([1, 2, 3, 5])
    centre, s = rng.normal(size=size), 10 ** rng.uniform(-1.5, -0.5)

    def simulate(xp, z, x):
        return {"f": xp.sum((x - centre) ** 2) + s * xp.sin(1e7 * ((z + 1) @ (x + 10)))}

    def exact(x):
        return np.sum((x - centre) ** 2)

    start = centre + rng.uniform(-2, 2, size)
    return Problem(simulate, size, start, centre, -6.0, 6.0, exact=exact, is_solved=True)


def jumps(rng):
    """A fine is due when a demand exceeds its stock. A sample's derivative does not see it."""
    size = rng.choice([1, 2, 3, 6])
    fines = rng.uniform(2, 6, size)

    def simulate(xp, z, x):
        return {"f": x @ x / 2 + (z > x) @ fines}

    def exact(x):
        return x @ x / 2 + special.ndtr(-x) @ fines

    return Problem(simulate, size, rng.uniform(-1, 3, size), np.ones(size), -2.0, 4.0, exact=exact)


def normal_cvar(rng):
    size, tau = rng.choice([2, 3, 5, 12, 20]), rng.choice([0.8, 0.9, 0.95])
    centre, curvatures = 1 + rng.uniform(size=size), 10 ** rng.uniform(-0.5, 0.5, size)
    price = 0.3 * stats.norm.pdf(special.ndtri(tau)) / (1 - tau)

    def simulate(xp, z, x):
        return {"f": (x - centre) ** 2 @ curvatures / 2 + 0.3 * z @ x}

    def exact(x):
        return (x - centre) ** 2 @ curvatures / 2 + price * np.linalg.norm(x)

    start, objective = rng.uniform(-2, 3, size), Risk("f", "cvar", tau)
    return Problem(simulate, size, start, centre, -3.0, 4.0, objective, exact=exact)


FAMILIES = {
    family.__name__: family
    for family in (
        steep_walls,
        curved_valley,
        bad_scaling,
        kinks,
        open_hierarchy,
        fifty_variables,
        uncancelled_noise,
        jumps,
        normal_cvar,
    )
}
