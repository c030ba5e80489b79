import json

import numpy as np
import pytest

from jaxmlmc_models import windfarm


@pytest.fixture(autouse=True)
def small_farm(monkeypatch):
    """The farm of the other tests, whose programs are compiled already."""
    row = windfarm.grid(rows=1)
    monkeypatch.setattr(windfarm, "grid", lambda: row)


def test_json_repeats_with_the_seed(jaxmlmc):
    status, out, err = jaxmlmc("yaw", "--json", "--seed", 3)
    result = json.loads(out)
    assert (status, err, result["converged"]) == (0, "", True)
    assert result["value"] > 1.05 * result["baseline"]
    assert 0 < result["rmse"] < 0.003 * result["value"]
    assert len(result["yaw_deg"]) == 3
    assert jaxmlmc("yaw", "--json", "--seed", 3)[1] == out != jaxmlmc("yaw", "--json")[1]


def test_the_bad_tail_is_low_power(jaxmlmc):
    mean, tail = (json.loads(jaxmlmc("yaw", "--json", "--risk", r)[1]) for r in ("mean", "cvar90"))
    assert tail["baseline"] < tail["value"] < mean["value"]


def test_table_and_plot(jaxmlmc, tmp_path):
    _, out, _ = jaxmlmc("yaw", "--plot", tmp_path / "farm.svg")
    assert "yaw (°)" in out
    assert "gain over zero yaw" in out
    assert "Power under uncertainty" in (tmp_path / "farm.svg").read_text()


def test_ctrl_c_prints_the_best_design_so_far(jaxmlmc, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(windfarm._optimize, "refine", interrupt)
    status, out, err = jaxmlmc("yaw", "--json")
    result = json.loads(out)
    assert (status, result["converged"], result["value"]) == (130, False, None)
    assert np.abs(result["yaw_deg"][0]) > 10
    assert "best angles so far" in err


def test_a_checkpoint_resumes_and_a_foreign_file_is_left_alone(jaxmlmc, tmp_path):
    plain = jaxmlmc("yaw", "--json")
    for _ in range(2):
        assert jaxmlmc("yaw", "--json", "--checkpoint", tmp_path / "run") == plain
    assert (tmp_path / "run").stat().st_size > 0
    (tmp_path / "notes").write_text("not a checkpoint")
    status, _, err = jaxmlmc("yaw", "--checkpoint", tmp_path / "notes")
    assert (status, (tmp_path / "notes").read_text()) == (2, "not a checkpoint")
    assert "notes" in err


def test_a_method_of_ouu_agrees_with_the_sweep(jaxmlmc):
    sweep, other = (
        json.loads(jaxmlmc("yaw", "--json", "--method", m)[1]) for m in ("auto", "TrustRegion")
    )
    assert (sweep["method"], other["method"]) == ("sweep", "trust-region")
    assert other["gain"] == pytest.approx(sweep["gain"], rel=0.01)
