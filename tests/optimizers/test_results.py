import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import ouu

SAVED = Path(__file__).parent / "data" / "result-v1.json"


@pytest.fixture
def result():
    return ouu.Result.load(SAVED)


def test_a_file_of_version_1_loads(result):
    assert result.x["size"] == pytest.approx([0.540429, 0.459571], abs=1e-6)
    assert result.value == 0.5867773916655824 and result.feasible
    assert result.constraints[0].limits == "≤ 1" and result.history[0].number == 0


def test_a_front_of_version_1_loads():
    front = ouu.Front.load(SAVED.with_name("front-v1.json"))
    assert front.values[0].tolist() == [0.010497427175796431, 3.8809073774049745]
    assert front.design(2) == pytest.approx([-0.9219574164338167]) and front.converged


@pytest.mark.parametrize(
    ("converged", "feasible", "status"),
    [
        (True, True, ouu.Status.CONVERGED),
        (False, False, ouu.Status.INFEASIBLE),
        (False, True, ouu.Status.NOT_RECORDED),
    ],
)
@pytest.mark.parametrize("kind", [ouu.Result, ouu.Front])
def test_a_missing_status_is_what_the_other_fields_prove(
    kind, converged, feasible, status, tmp_path
):
    content = json.loads(SAVED.with_name(f"{kind.__name__.lower()}-v1.json").read_text())
    content.update(converged=converged, feasible=feasible)
    (tmp_path / "a.json").write_text(json.dumps(content))
    loaded = kind.load(tmp_path / "a.json")
    assert loaded.status is status
    without_status = [
        value for name, value in vars(loaded).items() if name not in ("status", "gap")
    ]
    assert kind(*without_status).status is status


@pytest.mark.parametrize(
    ("kind", "version", "status", "shown"),
    [
        (ouu.Result, 3, ouu.Status.STOPPED, "NOT converged (stopped)"),
        (ouu.Front, 2, ouu.Status.BUDGET_SPENT, "NOT converged (budget spent)"),
    ],
)
def test_files_of_the_last_version_load_and_are_what_is_written(
    kind, version, status, shown, tmp_path
):
    path = SAVED.with_name(f"{kind.__name__.lower()}-v{version}.json")
    loaded = kind.load(path)
    assert loaded.status is status and shown in repr(loaded)
    assert json.loads(json.dumps(loaded.to_dict()))["status"] == status.value
    loaded.save(tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_from_before_the_optimality_test_has_no_known_gap(version):
    path = SAVED.with_name(f"result-v{version}.json")
    loaded = ouu.Result.load(path)
    assert loaded.gap == np.inf and loaded.value == json.loads(path.read_text())["value"]


def test_saving_keeps_what_json_lacks(result, tmp_path):
    design = {"$array": (np.eye(2), 1.5), "more": {3: [np.ones(1)]}}
    dataclasses.replace(result, x=design, rmse=np.inf).save(tmp_path / "a.json")
    again = ouu.Result.load(tmp_path / "a.json")
    np.testing.assert_equal(again.x, design)
    assert again.rmse == np.inf and isinstance(again.x["$array"], tuple)
    assert json.loads(json.dumps(again.to_dict(), allow_nan=False))["rmse"] is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved(result, tmp_path, encoding):
    (tmp_path / "a.json").write_text(SAVED.read_text(), encoding)
    assert ouu.Result.load(tmp_path / "a.json").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:100], "cut short"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4"),
        (lambda text: text.replace("ouu.Result", "ouu.Front"), r"ouu.Front.load"),
        (lambda text: text.replace('"converged"', '"x2"'), "'converged' is missing"),
        (lambda text: text.replace('"feasible": true', '"feasible": "yes"'), "wrong type"),
        (lambda text: text.replace('"version": 1', '"version": 2, "status": "fine"'), "damaged"),
        (lambda text: "[" * 100_000, "not JSON"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, spoil, message):
    (tmp_path / "bad.json").write_text(spoil(SAVED.read_text()))
    with pytest.raises(ValueError, match=rf"bad\.json.*{message}"):
        ouu.Result.load(tmp_path / "bad.json")


def test_names_stay_text_in_tables_and_plots(result):
    name = r"<b>$\nonsense$"
    odd = dataclasses.replace(result, objective=name)
    assert name in repr(odd) and "<b>" not in odd._repr_html_()
    figure = odd.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_ylabel() == name
