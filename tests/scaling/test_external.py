import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scaling import toy

import jaxmlmc as ml


def test_it_draws_the_samples_of_the_jax_model():
    ours, theirs = (
        ml.sample(m, 3, (103, 7, 1), design=0.5) for m in (toy.external(), toy.COMPILED)
    )
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14)


def test_an_estimate_is_right_and_evaluates_nothing_twice():
    calls = []
    result = toy.estimate(toy.counted(calls), rmse=0.03)
    assert result.converged and abs(result.value - toy.MEAN) < 4 * result.rmse
    assert len(set(calls)) == len(calls)
    assert sum(toy.cost(level) for level, *_ in calls) == pytest.approx(result.cost)


@pytest.mark.parametrize("method", ["ClassicMLMC", "MonteCarlo", "MultilevelQMC", "MFMC", "MLBLUE"])
def test_other_methods_work(method):
    result = toy.estimate(toy.external(), method=getattr(ml, method)())
    assert result.converged and abs(result.value - toy.MEAN) < 4 * result.rmse


def test_the_simulator_gets_copies_in_float64_and_may_return_lists(float32):
    seen, buffer = [], np.zeros(2)

    def simulate(level, inputs, design):
        seen.append((type(inputs["u"]), inputs["v"].dtype, design["a"][0]))
        buffer[:] = inputs["v"]
        inputs["v"][:], design["a"][0] = 7, 7
        return {"v": buffer, "both": [float(inputs["u"]), level], "flag": True}

    model = ml.ExternalModel(simulate, {"u": ml.Uniform(), "v": ml.Uniform(shape=2)}, levels=2)
    samples = ml.sample(model, 0, (0, 5), design={"a": np.array([0.1])})
    assert set(seen) == {(np.float64, np.dtype(float), 0.1)}
    assert len(np.unique(samples.fine[1]["v"])) == 10 and samples.fine[1]["v"].max() < 1
    np.testing.assert_array_equal(samples.fine[1]["both"][:, 1], 1)


def test_a_coupling_of_its_own_gets_the_fine_inputs():
    model = ml.ExternalModel(
        lambda level, inputs, design: len(inputs["dW"]),
        toy.INPUTS,
        coarse=lambda level, inputs, design: -len(inputs["dW"]),
    )
    samples = ml.sample(model, 0, (1, 1))
    assert (samples.fine[1][0], samples.coarse[1][0]) == (2, -2)


def test_a_gradient_of_its_own_is_used_and_none_is_refused():
    model = toy.external(gradient=lambda level, inputs, design: 2 * (design - inputs["x"]))
    result = toy.estimate(model, ml.Gradient(ml.Mean()), design=1.5)
    assert abs(result.value - 3.0) < 4 * result.rmse
    with pytest.raises(TypeError, match="TrustRegion"):
        toy.estimate(toy.external(), ml.Gradient(ml.Mean()), design=1.5)
    with pytest.raises(ValueError, match="a derivative for each"):
        wrong = toy.external(gradient=lambda level, inputs, design: [1.0, 2.0])
        toy.estimate(wrong, ml.Gradient(ml.Mean()), design=1.5, on_failure="skip")


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda level, inputs, design: None, "NoneType"),
        (lambda level, inputs, design: "1.5", "of type str"),
        (lambda level, inputs, design: 1j, "complex"),
        (lambda level, inputs, design: {}, "empty output"),
        (lambda level, inputs, design: inputs["dW"], "changes between levels"),
        (lambda level, inputs, design: np.ones(1 + (inputs["x"] > 0)), "changes between samples"),
    ],
)
def test_bad_outputs_are_errors_and_not_failures_to_skip(simulate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        toy.estimate(toy.external(simulate), on_failure="skip")


def test_it_says_that_it_cannot_be_traced():
    with pytest.raises(TypeError, match="does not run under jit"):
        jax.jit(lambda key: ml.sample(toy.external(), key, (4,)))(0)


def crashing(level, inputs, design):
    if inputs["x"] > 1:
        raise ArithmeticError("diverged")
    return np.nan if inputs["x"] < -1.5 else toy.simulate(level, inputs, design)


def test_a_crash_names_the_sample_and_can_be_repeated():
    with pytest.raises(ml.SampleError, match=r"Level 2 .* for sample \d+ \(x=.*skip") as caught:
        toy.estimate(toy.external(lambda *a: 1 / int(a[1]["x"] < 1)))
    assert isinstance(caught.value.__cause__, ZeroDivisionError) and caught.value.inputs["x"] >= 1


def test_what_a_failed_program_said_is_shown():
    def simulate(level, inputs, design):
        command = [sys.executable, "-S", "-c", "import sys; sys.exit('no ' + 'licence')"]
        subprocess.run(command, capture_output=True, check=True)

    with pytest.raises(ml.SampleError, match=r"CalledProcessError.*no licence"):
        ml.sample(toy.external(simulate), 0, (1,))


def test_skipped_samples_are_counted_shown_and_the_same_on_any_executor():
    calls = []
    with pytest.warns(ml.AccuracyWarning, match="can bias"), ThreadPoolExecutor(3) as pool:
        result = toy.estimate(toy.counted(calls, crashing), on_failure="skip")
        pooled = toy.estimate(toy.external(crashing), on_failure="skip", executor=pool)
    assert result.failures == len({x for _, x, _ in calls if not -1.5 <= x <= 1}) > 0
    assert f"{result.failures} of" in repr(result)
    assert toy.figures(pooled) == toy.figures(result)


def test_a_model_that_always_fails_is_not_skipped_for_ever():
    with pytest.raises(ml.SampleError, match=r"too many to skip.*SystemExit"):
        toy.estimate(toy.external(lambda *_: sys.exit(3)), on_failure="skip")


def test_a_retry_takes_the_same_inputs_and_is_bounded():
    tries = Counter()

    def flaky(level, inputs, design):
        tries[level, inputs["x"]] += 1
        if tries[level, inputs["x"]] < 3 and inputs["x"] > 0:
            return 1 / 0 if level else np.inf
        return toy.simulate(level, inputs, design)

    result = toy.estimate(toy.external(flaky), on_failure="retry")
    assert toy.figures(result) == toy.figures(toy.estimate(toy.external()))
    assert set(tries.values()) == {1, 3}
    calls = []
    with pytest.raises(ml.SampleError):
        toy.estimate(toy.counted(calls, crashing), on_failure="retry")
    assert max(Counter(calls).values()) == 4


def test_a_crash_fails_only_its_own_design():
    model = toy.external(lambda level, inputs, design: inputs["x"] + 1 / int(design))
    with ml.Session(model) as session:
        compared = session.compare(ml.Mean(), [1.0, 0.0, 2.0], key=0, plan=(8, 4))
    assert list(compared.failures) == [1]
    assert compared.values[0] - compared.values[2] == pytest.approx(0.5)
