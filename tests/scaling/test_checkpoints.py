import json
import os
import shutil
import struct
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scaling import toy

import jaxmlmc as ml
from jaxmlmc.sampling.workers import _dispatch

DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my run.samples"


@pytest.fixture
def finished(path):
    toy.estimate(toy.external(), checkpoint=path)
    return path


def assert_refused(path, reason, model=None, **more):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"my run.samples .*{reason}.*left untouched"):
        toy.estimate(model or toy.external(), checkpoint=path, **more)
    assert path.read_bytes() == before


@pytest.mark.parametrize("cost", [toy.cost, None])
def test_the_same_call_evaluates_nothing_and_a_tighter_one_only_the_rest(path, cost):
    calls = []
    first = toy.estimate(toy.counted(calls, cost=cost), checkpoint=path)
    count = len(calls)
    again = toy.estimate(toy.counted(calls, cost=cost), checkpoint=path)
    assert len(calls) == count and toy.figures(again) == toy.figures(first)
    tighter = toy.estimate(toy.counted(calls, cost=cost), checkpoint=path, rmse=0.05)
    assert len(set(calls)) == len(calls) > count
    if cost:
        assert toy.figures(tighter) == toy.figures(toy.estimate(toy.external(), rmse=0.05))


@pytest.mark.parametrize(
    "call",
    [
        {"rmse": 0.001},
        {"statistic": {"tail": ml.CVaR(0.9)}, "rmse": 0.006},
        {"method": ml.MultilevelQMC(), "rmse": 0.02},
    ],
    ids=["mean", "tail", "sobol"],
)
def test_a_jax_model_resumes_from_raw_samples_and_summaries(path, monkeypatch, call):
    plain = toy.estimate(toy.COMPILED, **call)
    assert toy.figures(toy.estimate(toy.COMPILED, checkpoint=path, **call)) == toy.figures(plain)
    monkeypatch.setattr(_dispatch, "jaxmlmc_samples", None)
    assert toy.figures(toy.estimate(toy.COMPILED, checkpoint=path, **call)) == toy.figures(plain)
    assert path.stat().st_size < 8 * 2**19 * 6


@pytest.mark.slow
def test_killed_runs_resume_to_the_same_result(tmp_path):
    log, workers, kills = tmp_path / "log", 3, (40, 250)
    command = [sys.executable, "-m", "scaling.victim", str(tmp_path), str(workers), "0.1"]
    for calls in kills:
        with subprocess.Popen(command, cwd=DATA.parents[1]) as run:
            while toy.calls_in(log).total() < calls and run.poll() is None:
                time.sleep(0.005)
            run.kill()
        assert run.returncode < 0
    resumed = json.loads(subprocess.check_output(command, cwd=DATA.parents[1], timeout=300))
    whole = toy.estimate(toy.logged(tmp_path / "whole"), rmse=0.1)
    assert resumed == json.loads(json.dumps(toy.figures(whole)))
    repeats = toy.calls_in(log).total() - toy.calls_in(tmp_path / "whole").total()
    assert 0 <= repeats <= workers * len(kills)


def test_an_interrupt_loses_one_evaluation_and_a_torn_record_is_dropped(path):
    calls = []

    def interrupted(*arguments):
        if len(calls) == 50:
            raise KeyboardInterrupt
        return toy.simulate(*arguments)

    model = toy.counted(calls, interrupted)
    with pytest.raises(KeyboardInterrupt):
        toy.estimate(model, checkpoint=path)
    with path.open("ab") as file:
        file.write(struct.pack("<IQ", 90, 8) + b'{"kind":"sam')
    assert toy.estimate(model, checkpoint=path).value == toy.estimate(toy.external()).value
    assert len(calls) == len(set(calls)) + 1


def test_a_failure_that_ended_the_run_is_tried_again_and_running_samples_are_kept(path):
    calls = []

    def once(level, inputs, design):
        if calls[5:] and calls[5][:2] == (level, inputs["x"]) and calls.count(calls[5]) == 1:
            raise OSError("The node went down")
        time.sleep(0.002)
        return toy.simulate(level, inputs, design)

    with ThreadPoolExecutor(4) as pool:
        with pytest.raises(ml.SampleError, match="node went down"):
            toy.estimate(toy.counted(calls, once), checkpoint=path, executor=pool)
        result = toy.estimate(toy.counted(calls, once), checkpoint=path, executor=pool)
    assert result.value == toy.estimate(toy.external()).value
    assert len(calls) == len(set(calls)) + 1


@pytest.mark.filterwarnings("ignore:.*were skipped")
def test_skipped_failures_are_replayed_until_a_retry_is_asked_for(path):
    calls = []

    def fails_at_first(level, inputs, design):
        is_new = calls.count(calls[-1]) == 1
        return np.nan if is_new and inputs["x"] > 1 else toy.simulate(level, inputs, design)

    model = toy.counted(calls, fails_at_first)
    first = toy.estimate(model, checkpoint=path, on_failure="skip")
    again = toy.estimate(model, checkpoint=path, on_failure="skip")
    assert toy.figures(again) == toy.figures(first) and first.failures
    assert len(set(calls)) == len(calls)
    mended = toy.estimate(model, checkpoint=path, on_failure="retry")
    assert toy.figures(mended) == toy.figures(toy.estimate(toy.external()))


def test_failures_among_summarised_samples_are_replayed(path):
    def simulate(level, inputs, design):
        return inputs["x"] + 0 * jnp.sqrt(4.2 - inputs["x"])

    model = ml.Model(simulate, {"x": ml.Normal()}, levels=1, cost=toy.cost)
    runs = []
    for checkpoint in (None, path, path):
        with ml.Session(model, checkpoint=checkpoint, on_failure="skip") as session:
            runs.append(session.estimate(ml.Mean(), key=0, rmse=7e-4))
    assert runs[0].plan[0] > 3 * 2**19 and runs[0].failures
    assert toy.figures(runs[0]) == toy.figures(runs[1]) == toy.figures(runs[2])
    assert b"can bias the result" in path.read_bytes()  # as format 1 has it


def test_designs_and_keys_are_kept_apart_but_not_by_a_rounding(path):
    def run(model, designs):
        with ml.Session(model, checkpoint=path) as session:
            return [session.compare(ml.Mean(), designs, key=k, plan=(4,)).values for k in (0, 1)]

    calls = []
    first = run(toy.counted(calls), [0.3, 0.3 + 1e-7])
    assert len(np.unique(first)) == 4 and len(calls) == 16
    assert run(toy.counted(calls), [np.nextafter(0.3, 1), 0.3 + 1e-7]) == first and len(calls) == 16


@pytest.mark.parametrize("length", [5, 20, 40, 1000, -1])
def test_one_that_is_cut_short_is_refused(finished, length):
    finished.write_bytes(finished.read_bytes()[:length])
    assert_refused(finished, "cut short")


@pytest.mark.parametrize(
    ("place", "reason"),
    [
        (0, "not a jaxmlmc"),
        (17, "newer version"),
        (22, "damaged"),
        (34, "damaged"),
        (-9, "damaged"),
    ],
)
def test_one_with_a_changed_byte_is_refused(finished, place, reason):
    content = bytearray(finished.read_bytes())
    content[place] ^= 1
    finished.write_bytes(content)
    assert_refused(finished, reason)


def test_one_of_another_key_or_other_inputs_is_refused(finished):
    assert_refused(finished, "another key", key=1)
    other = ml.ExternalModel(toy.simulate, {**toy.INPUTS, "x": ml.Normal(std=2)}, levels=3)
    assert_refused(finished, r"another model: the inputs \['x'\]", other)


def test_one_of_another_precision_is_refused(finished, float32):
    assert_refused(finished, "float64, and this run is in float32")


def test_one_of_another_simulator_is_refused(path):
    def scaled(factors):
        return toy.external(lambda level, *more: factors[level] * toy.simulate(level, *more))

    toy.estimate(scaled([1, 1, 1]), checkpoint=path)
    assert_refused(path, "factors.2 changed, and level 2 gives another", scaled([1, 1, 1.01]))
    assert_refused(path, "another model", toy.external(lambda level, inputs, design: inputs["x"]))


def test_one_of_another_jax_model_is_refused(path):
    toy.estimate(toy.COMPILED, checkpoint=path)
    other = ml.Model(lambda level, inputs, design: inputs["x"], toy.INPUTS, levels=1)
    assert_refused(path, "another model", other)


def test_an_edit_that_leaves_the_outputs_alone_keeps_the_samples(path, tmp_path):
    first = toy.estimate(toy.logged(tmp_path / "a"), checkpoint=path)
    with pytest.warns(ml.AccuracyWarning, match=r"simulate.log changed"):
        assert toy.estimate(toy.logged(tmp_path / "b"), checkpoint=path).value == first.value
    with warnings.catch_warnings(action="error"):
        toy.estimate(toy.logged(tmp_path / "b"), checkpoint=path)
    assert toy.calls_in(tmp_path / "b").total() <= 14


def test_a_version_stands_for_the_simulator(path):
    first = toy.estimate(toy.external(version="1"), checkpoint=path)
    same = toy.external(lambda *_: 1 / 0, version="1")
    assert toy.estimate(same, checkpoint=path).value == first.value
    assert_refused(path, "version changed from '1'", toy.external(version="2"))


def test_one_in_use_is_refused_and_free_afterwards(finished):
    with ml.Session(toy.external(), checkpoint=finished):
        assert_refused(finished, "in use by another run")
    assert toy.estimate(toy.external(), checkpoint=finished).converged


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    for path in tmp_path, tmp_path / "absent" / "run":
        with pytest.raises(OSError, match=r"checkpoint .* cannot be opened"):
            toy.estimate(toy.external(), checkpoint=path)
    with pytest.raises(TypeError, match="path of a file"):
        toy.estimate(toy.external(), checkpoint=True)


def test_a_full_disk_loses_nothing_that_was_saved(path):
    resource, calls = pytest.importorskip("resource"), []
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"my run.samples cannot be written.*safe"):
            toy.estimate(toy.counted(calls), checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(calls) > 20
    result = toy.estimate(toy.counted(calls), checkpoint=path)
    assert result.value == toy.estimate(toy.external()).value
    assert len(calls) == len(set(calls)) + 1 and os.listdir(path.parent) == [path.name]


def test_format_1_is_still_read(path):
    """The file holds the outputs 1, 2, a crash, 4 and 5 of level 0, at the design 0.5."""
    shutil.copy(DATA / "format-1.samples", path)
    model = ml.ExternalModel(lambda *_: 1 / 0, {"x": ml.Normal()}, levels=1, version="stored")
    with ml.Session(model, checkpoint=path, on_failure="skip") as session:
        assert session.compare(ml.Mean(), [0.5], key=7, plan=(5,)).values == [pytest.approx(3.0)]
