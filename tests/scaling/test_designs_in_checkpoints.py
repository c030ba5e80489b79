"""How a checkpoint tells designs apart, and finds them again."""

import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.sampling.checkpoint import _designs


def counted(calls):
    def simulate(level, inputs, design):
        calls.append(None)
        return inputs["z"] + design["x"].sum() + len(design.get("name", ""))

    return ml.ExternalModel(
        simulate, {"z": ml.Normal()}, cost=lambda level: 1, levels=1, version="1"
    )


def compare(model, path, designs):
    with ml.Session(model, checkpoint=path) as session:
        return session.compare(ml.Mean(), designs, key=0, plan=[4]).values


def test_a_rounded_design_is_found_without_looking_at_all_others(tmp_path, monkeypatch):
    calls, looks = [], []
    model, path = counted(calls), tmp_path / "run"
    designs = np.random.default_rng(0).normal(size=(200, 3))
    compare(model, path, [{"x": x} for x in designs[:100]])
    calls.clear()
    allclose = np.allclose
    monkeypatch.setattr(
        _designs.np, "allclose", lambda *a, **k: looks.append(1) or allclose(*a, **k)
    )
    compare(model, path, [{"x": x * (1 + 1e-13)} for x in designs])
    assert len(calls) == 100 * 4 and 100 <= len(looks) <= 200


def test_designs_that_differ_only_in_a_fixed_leaf_keep_their_own_samples(tmp_path):
    calls = []
    model, path = counted(calls), tmp_path / "run"
    designs = [{"x": np.ones(1), "name": name} for name in ("a", "abc")]
    short, long = compare(model, path, designs)
    assert long - short == pytest.approx(2) and len(calls) == 8
    assert compare(model, path, designs[::-1]) == [long, short] and len(calls) == 8
