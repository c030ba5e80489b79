"""A problem of the test bed: its simulator, its true values, and its optimum."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

TRUTH_SAMPLES = 2**14


class Risk(NamedTuple):
    """A statistic of an output. `kind` is mean, spread (μ + aσ), cvar, or chance (P(Q > 0) ≤ a)."""

    of: str
    kind: str = "mean"
    a: float = 0.0

    def __call__(self, outputs):
        """From samples. A chance constraint is stated as the same limit on a quantile."""
        q = np.atleast_1d(outputs[self.of])
        if self.kind == "mean":
            return q.mean()
        if self.kind == "spread":
            return q.mean() + self.a * q.std(ddof=min(len(q) - 1, 1))
        if self.kind == "chance":
            return np.quantile(q, 1 - self.a)
        threshold = np.quantile(q, self.a, method="inverted_cdf")
        return threshold + np.maximum(q - threshold, 0).mean() / (1 - self.a)


MEAN = Risk("f")


def nothing(x):
    return np.zeros(0)


def skewed(xp, z):
    """Lognormal noise of mean 0 and variance 1. Its median is not its mean, so the nominal design
    is not the best."""
    return (xp.exp(0.5 * z - 0.125) - 1) / np.sqrt(np.expm1(0.25))


@functools.lru_cache(8)
def sobol_normals(size, count):
    return special.ndtri(stats.qmc.Sobol(size, seed=2024).random(count))


@dataclasses.dataclass(frozen=True)
class Problem:
    """Least `objective`, with `limits` and `inequalities` at most 0, and `equalities` at 0.

    Attributes:
        simulate: From the array module, standard normals of shape (..., `noise`) and a design to a
            dict of outputs. If `bias` is given, the model has an open hierarchy, and on level l
            its output "f" is off by 2^-l times `bias(xp, z, x)`.
        objective: A `Risk`, or a plain function of the design.
        exact: The true objective, if it is known in closed form.
        guess: A design in the basin of the best optimum, or the optimum itself if `is_solved`.
        published: The optimal value without noise that the literature gives, for `verify`.
        has_basins: Whether there are other local optima.
        is_traceable: Whether JAX can run `simulate`.
    """

    simulate: Callable
    noise: int
    start: np.ndarray
    guess: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    objective: Risk | Callable = MEAN
    limits: tuple[Risk, ...] = ()
    inequalities: Callable = nothing
    equalities: Callable = nothing
    exact: Callable | None = None
    bias: Callable | None = None
    published: float | None = None
    is_solved: bool = False
    has_basins: bool = False
    is_traceable: bool = True

    @property
    def size(self):
        return len(self.start)

    @property
    def bounds(self):
        return tuple(np.broadcast_to(side, self.size) * 1.0 for side in (self.lower, self.upper))

    @property
    def is_constrained(self):
        plain = len(self.inequalities(self.start)) + len(self.equalities(self.start))
        return bool(self.limits or plain)

    def rows(self, z, x, level=None):
        """The objective and then all inequalities, on the samples `z`."""
        outputs = self.simulate(np, z, x)
        if level is not None:
            outputs["f"] = outputs["f"] + 2.0**-level * self.bias(np, z, x)
        first = self.objective(outputs if isinstance(self.objective, Risk) else x)
        return np.array([first, *(limit(outputs) for limit in self.limits), *self.inequalities(x)])

    def truth(self, x):
        x = np.asarray(x, float)
        if self.exact is not None:
            return np.array([self.exact(x), *self.inequalities(x)])
        has_tail = any(limit.kind == "chance" for limit in self.limits)
        return self.rows(sobol_normals(self.noise, TRUTH_SAMPLES * (8 if has_tail else 1)), x)

    def polish(self, start):
        """The true optimum near `start`."""
        scale = np.maximum(np.abs(start), 1e-5 + 0.1 * (np.abs(start) < 1e-7))
        truth = functools.lru_cache(256)(lambda u: self.truth(np.array(u) * scale))
        unit = abs(self.truth(start)[0]) or 1.0
        constraints = []
        if len(self.truth(start)) > 1:
            constraints.append({"type": "ineq", "fun": lambda u: -truth(tuple(u))[1:]})
        if len(self.equalities(start)):
            constraints.append({"type": "eq", "fun": lambda u: self.equalities(u * scale)})
        is_rough = any(limit.kind == "chance" for limit in self.limits)
        found = optimize.minimize(
            lambda u: truth(tuple(u))[0] / unit,
            start / scale,
            method="SLSQP",
            jac="3-point",
            bounds=optimize.Bounds(*(side / scale for side in self.bounds)),
            constraints=constraints,
            options={
                "ftol": 1e-7 if is_rough else 1e-13,
                "maxiter": 15 if is_rough else 300,
                "finite_diff_rel_step": 1e-3 if is_rough else 1e-6,
            },
        )
        return found.x * scale

    def optimum(self):
        x = self.guess if self.is_solved else self.polish(self.guess)
        value = self.truth(x)[0]
        weights = self._multipliers(x)
        outputs = self.simulate(np, sobol_normals(self.noise, 1024), x)
        risks = [self.objective, *self.limits]
        stds = [np.std(outputs[risk.of]) if isinstance(risk, Risk) else 0.0 for risk in risks]
        spread = np.linalg.norm(np.append(1, weights[: len(self.limits)]) * stds)
        return Optimum(x, value, weights, spread)

    def _all_rows(self, x):
        return np.append(self.truth(x), self.equalities(x))

    def _multipliers(self, x):
        """What a unit of each constraint is worth in the objective."""
        rows = self._all_rows(x)
        if len(rows) == 1:
            return np.zeros(0)
        steps = 1e-3 * np.maximum(np.abs(x), 0.1)
        ahead = np.array([self._all_rows(x + move) for move in np.diag(steps)])
        behind = np.array([self._all_rows(x - move) for move in np.diag(steps)])
        changes = (ahead - behind) / 2
        lower, upper = self.bounds
        is_free = (x > lower + steps) & (x < upper - steps)
        is_active = np.abs(rows[1:]) < np.abs(changes[:, 1:]).sum(axis=0)
        multipliers = np.zeros(len(rows) - 1)
        normals = changes[is_free][:, 1:][:, is_active]
        multipliers[is_active] = np.linalg.lstsq(normals, -changes[is_free, 0], rcond=1e-6)[0]
        return np.abs(multipliers)

    def violations(self, x):
        return np.append(np.maximum(self.truth(x)[1:], 0), np.abs(self.equalities(x)))

    def gap(self, x, optimum):
        """How far the objective is above the optimum, with violations at twice their worth."""
        x = np.asarray(x, float)
        with np.errstate(all="ignore"):
            above = self.truth(x)[0] - optimum.value
            violations = self.violations(x)
        if not np.isfinite(above) or not np.isfinite(violations).all():
            return np.inf
        # A design that breaks a constraint which is idle at the optimum gains nothing by it.
        idle = np.sum(violations[optimum.multipliers == 0]) * max(abs(optimum.value), 1.0)
        return float(abs(above + 2 * optimum.multipliers @ violations) + idle)

    def gap_in_basin(self, x, optimum):
        gap = self.gap(x, optimum)
        if not self.has_basins or not np.isfinite(gap):
            return gap
        local = self.polish(np.asarray(x, float))
        if np.any(self.violations(local) > 1e-6):
            return gap
        return min(gap, self.gap(x, optimum._replace(value=self.truth(local)[0])))


class Optimum(NamedTuple):
    """`spread` is the noise of one sample there: the objective's, and that of the constraints."""

    x: np.ndarray
    value: float
    multipliers: np.ndarray
    spread: float
