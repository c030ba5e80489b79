"""A larger budget or a tighter tolerance on the same checkpoint, and Ctrl-C."""

import lzma
from pathlib import Path

import numpy as np
import optax
import pytest

import jaxmlmc as ml
import ouu

pytestmark = pytest.mark.filterwarnings("ignore::jaxmlmc.AccuracyWarning")
SAVED = Path(__file__).parent / "data" / "calls-v2.samples.xz"


def counted(calls, interrupt_at=None):
    def simulate(level, inputs, x):
        calls.append(None)
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        return {"f": np.sum((x - 1 - 0.3 * inputs["z"]) ** 2), "g": x @ (1 + 0.1 * inputs["z"])}

    inputs = {"z": ml.Normal(shape=2)}
    return ml.ExternalModel(simulate, inputs, cost=lambda level: 1, levels=1, version="1")


def minimize(model, **options):
    return ouu.minimize(model, ml.Mean(of="f"), np.zeros(2), key=0, bounds=(-2, 2), **options)


LIMIT = ouu.Constraint(ml.Mean(of="g"), upper=1)


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ({"budget": 150}, {"budget": 2000}, {}),
        ({"budget": 1000}, {"budget": 3000}, {"constraints": [LIMIT]}),
        ({"tol": 0.05}, {"tol": 0.005}, {}),
        ({"budget": 1000}, {"tol": 0.005}, {"method": ouu.CMAES()}),
    ],
)
def test_every_paid_call_is_used_again(first, second, shared, tmp_path):
    calls = []
    model, shared = counted(calls), {**shared, "checkpoint": tmp_path / "run"}
    earlier = minimize(model, **first, **shared)
    calls.clear()
    later = minimize(model, **second, **shared)
    assert later.converged and later.rmse < earlier.rmse
    assert 0 < len(calls) <= later.cost - earlier.cost and later.cost <= second.get(
        "budget", np.inf
    )

    calls.clear()
    for options, result in ((first, earlier), (second, later)):
        assert minimize(model, **options, **shared).to_dict() == result.to_dict()
    assert not calls


def test_a_little_more_budget_does_not_make_the_result_worse(tmp_path):
    model = counted([])
    earlier, later = (minimize(model, budget=b, checkpoint=tmp_path / "run") for b in (2000, 2100))
    assert np.array_equal(later.x, earlier.x) and later.rmse == earlier.rmse


def test_compiled_steps_are_not_taken_again(bowl, tmp_path):
    path, method = tmp_path / "run", ouu.GradientDescent(optax.adam(0.1))

    def train(budget):
        options = {"method": method, "budget": budget, "checkpoint": path}
        return ouu.minimize(bowl, ml.Mean(of="bowl"), np.zeros(2), key=0, **options)

    first, content = train(20_000), path.read_bytes()
    assert b'"steps ' in content
    assert train(20_000).to_dict() == first.to_dict() and path.read_bytes() == content
    longer = train(60_000)
    assert [step.value for step in longer.history[: len(first.history)]] == [
        step.value for step in first.history
    ]


def test_a_checkpoint_of_version_2_tells_which_call_to_go_on_from(tmp_path):
    """It was written by calls with the budgets 150 and 400."""
    path = tmp_path / "run"
    path.write_bytes(lzma.decompress(SAVED.read_bytes()))
    assert path.read_bytes()[16] == 2
    with_file = minimize(counted([]), budget=400, checkpoint=path)
    other = tmp_path / "other"
    minimize(counted([]), budget=150, checkpoint=other)
    assert with_file.cost == minimize(counted([]), budget=400, checkpoint=other).cost
    assert len(with_file.history) != len(minimize(counted([]), budget=400).history)


@pytest.mark.parametrize("constraints", [[], [LIMIT]])
def test_after_ctrl_c_the_best_design_is_at_hand(constraints):
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(counted([], interrupt_at=1500), tol=1e-4, constraints=constraints)
    best = caught.value.result
    assert best.status is ouu.Status.STOPPED and not best.converged and "interrupted" in repr(best)
    assert best.x == pytest.approx([0.5, 0.5] if constraints else [1, 1], abs=0.15)
    assert ".result" in caught.value.__notes__[0]


def test_after_ctrl_c_in_the_pilot_there_is_no_result():
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(counted([], interrupt_at=3), tol=1e-4)
    assert caught.value.result is None


def test_after_ctrl_c_the_estimate_so_far_is_at_hand():
    with pytest.raises(KeyboardInterrupt) as caught:
        ml.estimate(counted([], 3000), ml.Mean(of="g"), design=np.ones(2), rmse=1e-5, key=0)
    result = caught.value.result
    assert result.status is ml.Status.STOPPED and not result.converged
    assert abs(result.value - 2) < 4 * result.rmse < 0.1
