import contextlib
import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from scaling import toy

import jaxmlmc as ml


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, Path(__file__).with_name("server.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


def remote(url, name="plain", config=None, **more):
    options = {"outputs": ["q", "xd"], "cost": toy.cost, "levels": 3, "retries": 1, **more}
    model = ml.UMBridgeModel(url, name, toy.INPUTS, config, **options)
    return toy.share_programs(model)


def one_sample(model):
    return ml.sample(model, 0, (1,), design=0.5)


def test_it_agrees_with_the_local_model(url):
    with ThreadPoolExecutor(2) as pool:
        result = toy.estimate(remote(url), ml.Mean(of="q"), design=0.5, rmse=0.3, executor=pool)
    local = toy.estimate(toy.external(), design=0.5, rmse=0.3)
    assert result.plan == local.plan and result.value == pytest.approx(local.value, rel=1e-12)


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("name", ["adjoint", "tangent"])
def test_the_servers_derivatives_are_used(url, name, joined):
    model = remote(url, name, lambda level: {"level": np.int64(level), "joined": joined})
    both = {"q": ml.Gradient(ml.Mean(of="q")), "xd": ml.Gradient(ml.Mean(of="xd"))}
    with ml.Session(model) as session:
        (slopes,) = session.compare(both, [0.5], key=0, plan=(6, 4)).values
    mean = float(np.mean(ml.sample(model, 0, (6,), design=1.0).fine[0]["xd"]))
    assert slopes == pytest.approx({"q": 2 * (0.5 - mean), "xd": mean})


def test_without_names_the_output_is_one_array(url):
    model = remote(url, config={"output": 3}, outputs=None, levels=None)
    assert model.levels == 1 and one_sample(model).fine[0].shape == (1, 2)


@pytest.mark.parametrize(("output", "word"), [("nan", "NaN"), ("-inf", "infinity")])
def test_nan_in_invalid_json_is_a_failed_sample(url, output, word):
    with pytest.raises(ml.SampleError, match=f"returned {word} in 'q'"):
        one_sample(remote(url, config={"output": output}, levels=1))


def test_a_crash_is_tried_again_and_then_fails_the_sample(url):
    assert ml.sample(remote(url, config={"crash": "at times"}, levels=1), 0, (2,), 0.5).plan == (2,)
    with pytest.raises(ml.SampleError, match=r"status 500.*in 2 tries"):
        one_sample(remote(url, config={"crash": "always"}, levels=1))


def test_a_model_that_does_not_fit_is_explained(url):
    with pytest.raises(ValueError, match=r"no model 'other'. It has .*'plain'"):
        one_sample(remote(url, "other"))
    with pytest.raises(ValueError, match=r"sizes \[1, 1, 1\], but there are 1 for 'x', 1 for 'dW'"):
        ml.sample(remote(url), 0, (1,))
    with pytest.raises(ValueError, match="outputs has 3 names"):
        one_sample(remote(url, outputs=["a", "b", "c"]))
    with pytest.raises(TypeError, match="neither Gradient nor ApplyJacobian"):
        toy.estimate(remote(url), ml.Gradient(ml.Mean(of="q")), design=0.5)
    with pytest.raises(ValueError, match="config describes 1 level"):
        remote(url, config={"level": 1})
    with pytest.raises(ValueError, match="url must be"):
        remote(url.removeprefix("http://"))


@contextlib.contextmanager
def faulty_server(fault):
    """It describes its model well, and answers /Evaluate with `fault(handler, closing)`."""
    requests, closing = [], threading.Event()
    about = {"protocolVersion": 1.0, "models": ["plain"], "support": {"Evaluate": True}}
    about |= {"inputSizes": [1, 1, 1], "outputSizes": [2]}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if self.path != "/Evaluate":
                return self.answer(json.dumps(about).encode())
            requests.append(self.path)
            with contextlib.suppress(OSError):
                fault(self, closing)

        do_POST = do_GET

        def answer(self, content, status=200):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            closing.set()
            server.shutdown()


def drip(handler, closing):
    handler.answer(b"")
    while not closing.wait(0.02):
        handler.wfile.write(b" ")


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda h, closing: closing.wait(), ml.SampleError, "did not answer within timeout=0.5"),
        (drip, ml.SampleError, "did not answer"),
        (lambda h, _: h.answer(b"<html>\xff"), ConnectionError, "invalid answer.*<html>"),
        (lambda h, _: h.answer(b'{"output": [[1]]}'), ConnectionError, "invalid answer"),
        (lambda h, _: h.answer(b'{"output": [["1", 2]]}'), ConnectionError, "invalid answer"),
        (lambda h, _: h.answer(b"busy", 503), ConnectionError, "status 503"),
        (lambda h, _: h.wfile.write(b"SSH-2.0\r\n"), ConnectionError, "BadStatusLine"),
    ],
)
def test_a_faulty_server_gives_a_clear_error_after_the_retries(fault, error, message):
    with faulty_server(fault) as (url, requests), pytest.raises(error, match=message) as caught:
        one_sample(remote(url, timeout=0.5))
    assert len(requests) == 2 and url in str(caught.value)


def test_a_server_that_is_down_is_not_a_sample_to_skip(url, tmp_path):
    call = {"design": 0.5, "rmse": 0.5, "checkpoint": tmp_path / "run", "on_failure": "skip"}
    first = toy.estimate(remote(url), ml.Mean(of="q"), **call)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        down = remote(f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert toy.estimate(down, ml.Mean(of="q"), **call).value == first.value
        with pytest.raises(ConnectionError, match=r"cannot be reached.*2 tries"):
            toy.estimate(down, ml.Mean(of="q"), **{**call, "rmse": 0.1})
