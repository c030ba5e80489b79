"""Every method on a plain Python model, with workers, a checkpoint and an optimizer."""

import concurrent.futures as futures

import numpy as np
import pytest
from known import within

import jaxmlmc as ml
import jaxmlmc_models as models
import ouu

CALLS = []


def simulate(level, inputs, design):
    CALLS.append(level)
    return inputs["u"] ** 2 * (1 + 0.01 * np.prod(8.0 ** -np.array(level)) * (level != 2))


def external(**options):
    return ml.ExternalModel(
        simulate, {"u": ml.Uniform()}, cost=lambda x: 8.0 ** np.sum(x), **options
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ml.MLBLUE(), {"levels": 3}),
        (ml.MultilevelQMC(), {"levels": 3}),
        (ml.Collocation(), {"index_dim": 2}),
        (ml.MultiIndex(), {"index_dim": 2}),
    ],
)
def test_a_checkpoint_repeats_a_run_on_workers_without_evaluating(method, options, tmp_path):
    def run(**more):
        model, path = external(**options), tmp_path / "run"
        return ml.estimate(
            model, ml.Mean(), key=0, rmse=0.02, method=method, checkpoint=path, **more
        )

    with futures.ThreadPoolExecutor(2) as pool:
        first = run(executor=pool)
    CALLS.clear()
    assert run().value == pytest.approx(first.value, rel=1e-12)
    assert not CALLS
    assert within(first, 1 / 3)


def test_an_optimizer_uses_a_multifidelity_estimator():
    safe = ouu.Constraint(ml.MeanPlusStd(-3.0, of="slack"), lower=0)
    best = ouu.minimize(
        models.problem18(),
        ml.Mean(of="f"),
        [1.0],
        key=0,
        bounds=(0, 2),
        constraints=[safe],
        budget=5000,
        method=ouu.TrustRegion(),
        estimator=ml.MFMC(),
    )
    assert best.feasible
    assert best.x == pytest.approx([1.4604645], abs=0.02)
