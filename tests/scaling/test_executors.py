import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from scaling import toy

import jaxmlmc as ml

SPAWN = multiprocessing.get_context("spawn")
LONG = 0.0017  # a target that takes level 0 past the raw outputs that are kept


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    with (
        LocalCluster(n_workers=4, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        ours = [psutil.Process(pid) for pid in (os.getpid(), *c.run(os.getpid).values())]
        sockets = [x for process in ours for x in process.net_connections() if x.status == "LISTEN"]
        assert {x.laddr.ip for x in sockets} == {"127.0.0.1"}
        yield c


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


@pytest.mark.parametrize("kind", ["threads", "processes", "client"])
@pytest.mark.slow
def test_an_external_model_makes_the_same_calls_anywhere(kind, request, tmp_path):
    alone = toy.estimate(toy.logged(tmp_path / "alone"))
    shared = toy.estimate(toy.logged(tmp_path / "shared"), executor=request.getfixturevalue(kind))
    assert toy.figures(shared) == toy.figures(alone)
    assert toy.calls_in(tmp_path / "shared") == toy.calls_in(tmp_path / "alone")
    assert max(toy.calls_in(tmp_path / "shared").values()) == 1


@pytest.mark.parametrize("kind", ["threads", "processes", "client"])
def test_a_jax_model_gives_the_same_result_anywhere(kind, request):
    alone = toy.estimate(toy.COMPILED, rmse=LONG)
    shared = toy.estimate(toy.COMPILED, rmse=LONG, executor=request.getfixturevalue(kind))
    assert shared.plan == alone.plan and max(alone.plan) > 2**19
    assert shared.value == pytest.approx(alone.value, rel=1e-12)


def test_four_devices_give_the_same_result():
    script = f"""
import json, jax, jaxmlmc as ml
from scaling import toy
jax.config.update("jax_enable_x64", True)
result = toy.estimate(toy.COMPILED, rmse={LONG})
kernels = [kernel for kernel in toy.COMPILED._kernels.values() if hasattr(kernel, "_mesh")]
spread = {{len(kernel.compiled().output_shardings.device_set) for kernel in kernels}}
few = ml.sample(toy.COMPILED, 0, (103, 7, 1))
print(json.dumps([result.value, result.plan, [*spread], [x.tolist() for x in few.fine]]))
"""
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[1], timeout=300
    )
    value, plan, spread, fine = json.loads(output)
    alone = toy.estimate(toy.COMPILED, rmse=LONG)
    assert spread == [4] and tuple(plan) == alone.plan
    assert value == pytest.approx(alone.value, rel=1e-12)
    for theirs, ours in zip(fine, ml.sample(toy.COMPILED, 0, (103, 7, 1)).fine, strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-12)


class Recording(Executor):
    """An executor of the plainest kind, which tells nothing of its size."""

    def __init__(self):
        self.count = 0

    def submit(self, function, /, *arguments):
        self.count += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_cheap_samples_are_batched_and_costly_levels_start_first():
    calls, executor = [], Recording()
    toy.estimate(toy.counted(calls), rmse=0.02, executor=executor)
    assert calls[0][0] == 2 and executor.count < len(calls) / 10


def test_all_levels_and_designs_run_at_once():
    barrier = threading.Barrier(24, timeout=60)

    def simulate(level, inputs, design):
        barrier.wait()
        return toy.simulate(level, inputs, design)

    with ThreadPoolExecutor(24) as pool, ml.Session(toy.external(simulate), executor=pool) as s:
        assert not s.compare(ml.Mean(), [0.0, 1.0], key=0, plan=(4, 4)).failures


def test_max_time_stops_a_slow_model(threads, tmp_path):
    with pytest.warns(ml.AccuracyWarning, match="max_time"):
        model = toy.logged(tmp_path / "log", pause=0.002)
        result = toy.estimate(model, rmse=1e-4, max_time=1.0, executor=threads)
    levels = [int(call[0]) for call in toy.calls_in(tmp_path / "log")]
    assert result.cost == pytest.approx(sum(map(toy.cost, levels)))


def test_the_precision_reaches_a_simulator_that_uses_jax(processes):
    model = toy.external(lambda level, inputs, design: jnp.result_type(float).itemsize)
    with ml.Session(model, executor=processes) as session:
        assert session.compare(ml.Mean(), [None], key=0, plan=(4,)).values == [8]


def test_a_large_model_reaches_the_workers(processes):
    table = np.arange(100_000.0)
    model = toy.external(lambda level, inputs, design: inputs["x"] + table[-1])
    assert toy.estimate(model, executor=processes).value == pytest.approx(99_999, abs=1)


def test_a_failure_on_a_worker_brings_its_traceback(processes):
    with pytest.raises(ml.SampleError, match="ZeroDivisionError") as caught:
        toy.estimate(toy.external(lambda *_: 1 / 0), executor=processes)
    assert "in <lambda>" in caught.value.__notes__[0]


def test_a_model_that_cannot_be_sent_says_so(processes):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent.*ThreadPoolExecutor"):
        toy.estimate(toy.external(lambda *_: lock.locked()), executor=processes)


@pytest.mark.parametrize("executor", [4, "dask", ThreadPoolExecutor, []])
def test_what_is_no_executor_is_refused(executor):
    with pytest.raises(TypeError, match="executor must be"):
        toy.estimate(toy.COMPILED, executor=executor)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_pool_that_forks_neither_hangs_nor_hides_its_end():
    with (
        warnings.catch_warnings(),
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as p,
    ):
        warnings.filterwarnings("ignore", "os.fork")
        with pytest.warns(RuntimeWarning, match="spawn"):
            assert toy.estimate(toy.COMPILED, executor=p).value == toy.estimate(toy.COMPILED).value
        assert toy.estimate(toy.external(), executor=p).value == toy.estimate(toy.external()).value
        with pytest.raises(OSError, match="no more samples"):
            toy.estimate(toy.external(lambda *_: os._exit(1)), executor=p)


def test_a_killed_dask_worker_costs_only_its_own_evaluations(client, tmp_path):
    log, alone = tmp_path / "log", toy.estimate(toy.logged(tmp_path / "alone"), rmse=0.3)

    def kill_a_worker():
        while len(toy.calls_in(log)) < 30:
            time.sleep(0.01)
        os.kill(int(log.read_text().splitlines()[-2].partition("|")[2]), signal.SIGKILL)

    with ThreadPoolExecutor(1) as killer:
        killed = killer.submit(kill_a_worker)
        model = toy.logged(log, pause=0.04)
        result = toy.estimate(model, rmse=0.3, executor=client, checkpoint=tmp_path / "run")
        killed.result()
    assert toy.figures(result) == toy.figures(alone)
    # It may have finished one that was still on its way.
    assert 0 <= toy.calls_in(log).total() - toy.calls_in(tmp_path / "alone").total() <= 2


def test_a_sample_that_kills_its_workers_is_a_failure(client):
    calls = []
    ml.sample(toy.counted(calls), 0, (4,))
    deadly = calls[2][1]
    model = toy.external(lambda level, inputs, design: os._exit(1) if inputs["x"] == deadly else 1)
    with ml.Session(model, executor=client) as session:
        error = session.compare(ml.Mean(), [None], key=0, plan=(4,)).failures[0]
    assert "killed one worker after another for sample 2" in str(error)


@pytest.mark.parametrize("kind", [ml.Model, ml.ExternalModel])
def test_workers_follow_edits_and_settings(kind, processes, monkeypatch):
    model = kind(toy.offset, {"x": ml.Normal(0, 0)}, cost=toy.cost, levels=1)
    with ml.Session(model, executor=processes) as session:

        def value():
            return session.compare(ml.Mean(), [None], key=0, plan=[8]).values[0]

        assert value() == 0
        model.inputs["x"] = ml.Normal(1, 0)
        assert value() == pytest.approx(1)
        monkeypatch.setattr(toy, "OFFSET", 10.0)
        assert value() == pytest.approx(11)
        with jax.default_matmul_precision("highest"):
            assert value() == pytest.approx(111)


def test_a_failed_gradient_comes_back_from_a_worker(processes):
    def simulate(level, inputs, design):
        return jax.numpy.where(inputs["x"] > 0, (design * inputs["x"]) ** 0.5, 0.0)

    model = ml.Model(simulate, {"x": ml.Normal()}, cost=toy.cost, levels=1)
    with pytest.raises(ml.SampleError, match="double where"):
        options = {"design": 1.0, "executor": processes, "on_failure": "skip"}
        toy.estimate(model, ml.Gradient(ml.Mean()), **options)
