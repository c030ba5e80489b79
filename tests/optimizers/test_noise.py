"""What `TrustRegion` takes from SNOWPAC, on noise that common random numbers do not cancel."""

import numpy as np
import pytest

import jaxmlmc as ml
import ouu
from ouu.solvers.trust_region import _solver

pytestmark = pytest.mark.filterwarnings("ignore::jaxmlmc.AccuracyWarning")


def bowl(x):
    return np.sum((x - 1) ** 2 + 0.3 * (x - 1) ** 4, axis=-1)


def simulate(level, inputs, x):
    noise = np.sin(1e7 * ((inputs["z"] + 1) @ (x + 10)))
    return {"f": bowl(x) + 0.5 * noise, "g": x @ x - 1 + 0.05 * noise}


NOISY = ml.ExternalModel(simulate, {"z": ml.Normal(shape=2)}, cost=lambda level: 1, levels=1)


def minimize(key, start=(-1.0, 2.5), **options):
    options = {"bounds": (-4, 4), "budget": 1000, "method": ouu.TrustRegion(), **options}
    return ouu.minimize(NOISY, ml.Mean(of="f"), start, key=key, **options)


def test_the_radius_stays_where_the_signal_stands_out_from_the_noise(monkeypatch):
    """Noise of 0.35 / √N hides the curvature within 0.1 of the optimum, which is 0.012 scales."""
    radii = []
    lay = _solver.TrustRegionSolver._lay_stencil

    def record(solver, radius):
        radii.append(radius)
        lay(solver, radius)

    monkeypatch.setattr(_solver.TrustRegionSolver, "_lay_stencil", record)
    gaps = [bowl(minimize(key).x) for key in range(6)]
    assert np.quantile(radii, 0.1) > 0.03 and np.median(gaps) < 0.06


def test_the_models_get_values_that_a_gaussian_process_has_brought_nearer_the_truth(monkeypatch):
    raw_errors, used_errors = [], []
    nearby = _solver.TrustRegionSolver._nearby

    def record(solver):
        nodes, values = nearby(solver)
        if len(nodes) >= 12:
            truth = bowl(np.array([solver._space.design(node.point) for node in nodes]))
            raw_errors.append(np.var([node.values[0] for node in nodes] - truth))
            used_errors.append(np.var(values[:, 0] - truth))
        return nodes, values

    monkeypatch.setattr(_solver.TrustRegionSolver, "_nearby", record)
    for key in range(6):
        minimize(key, budget=3000)
    # Without smoothing the ratio is 1. A quadratic has six terms, so with 12 to 30 points the best
    # that any smoothing can reach is 0.2 to 0.5.
    assert len(raw_errors) > 10 and np.mean(np.divide(used_errors, raw_errors)) < 0.9


def test_feasibility_is_restored_before_the_objective_counts():
    """The start is the objective's own optimum, and many radii from the small feasible disc."""
    disc = ouu.Constraint(ml.Mean(of="g"), upper=-0.9)
    options = {"constraints": [disc], "budget": 6000, "method": ouu.TrustRegion(step=0.02)}
    best = minimize(0, start=[1.0, 1.0], **options)
    assert any(step.feasible for step in best.history[:15])
    assert best.feasible and best.x == pytest.approx([0.22, 0.22], abs=0.08)
