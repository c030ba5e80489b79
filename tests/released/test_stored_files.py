"""Checkpoints and results that the released code wrote. `runs.py` says how they were made."""

import collections
import contextlib
import json
import lzma
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from released import runs

import jaxmlmc as ml
from jaxmlmc.sampling.checkpoint._journal import Journal

FOLDER = Path(__file__).parent / "data" / "8ffccd8"
CONTENTS = json.loads((FOLDER / "contents.json").read_text("utf-8"))
EVERY_RUN = [(name, label) for name, labelled in runs.RUNS.items() for label in labelled]
# These runs still ask for what the release drew, so they also show that stored sums are reused.
SAME_PLANS = {
    "levels-qmc",
    "inputs-mean",
    "long-moments",
    "long-gradient",
    "long-controls",
    "long-qmc",
}


def load(name):
    kind = runs.RESULT_TYPES[CONTENTS["results"][name]["type"]]
    return kind.load(FOLDER / f"{name}.json")


def assert_holds(found, expected, path="result"):
    """A dict may have gained keys. All else is as it was."""
    if isinstance(expected, dict):
        for key, entry in expected.items():
            assert key in found, f"{path} has lost {key!r}"
            assert_holds(found[key], entry, f"{path}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), path
        for position, entry in enumerate(expected):
            assert_holds(found[position], entry, f"{path}[{position}]")
    else:
        assert found == expected, path


def count_sample_records(checkpoint):
    """Whatever is evaluated is appended to the checkpoint in such a record."""
    return checkpoint.read_bytes().replace(b" ", b"").count(b'"kind":"samples"')


def evaluations(checkpoint):
    """By lane, how often each sample's outputs are in the file, and the number of jobs."""
    with contextlib.closing(Journal(checkpoint)) as journal:
        records = [description for _, description, _ in journal.scan()]
    lanes = [record for record in records if record["kind"] == "lane"]
    counts = collections.defaultdict(collections.Counter)
    for record in records:
        if record["kind"] == "samples" and not (lane := lanes[record["lane"]])["summaries"]:
            start = record["start"]
            counts[json.dumps(lane)].update(range(start, start + record["count"]))
    return counts, sum(record["kind"] == "job" for record in records)


@pytest.mark.parametrize("name", CONTENTS["results"])
def test_a_saved_result_opens_whole_and_can_be_saved_again(name, tmp_path):
    result, expected = load(name), CONTENTS["results"][name]
    result.save(tmp_path / "again.json")
    for each in (result, type(result).load(tmp_path / "again.json")):
        found = runs.description(each)
        assert_holds(found["to_dict"], expected["to_dict"])
        assert repr(each)
        if isinstance(each, ml.Result):
            # The release took Student's t from a series, which is off in the fifth digit.
            slack = 1e-4 * max(np.max(rmse) for rmse in jax.tree.leaves(each.rmse))
            for end, expected_end in zip(found["interval"], expected["interval"], strict=True):
                np.testing.assert_allclose(end, expected_end, rtol=1e-9, atol=slack)


@pytest.mark.parametrize(
    "name", ["levels-cvar", "indices-collocation", "optimization-constrained", "pareto-front"]
)
def test_a_saved_result_plots(name):
    figure = load(name).plot()
    assert any(axes.has_data() for axes in figure.axes)
    pyplot.close(figure)


def test_a_saved_curve_interpolates():
    result = load("levels-interval")
    assert result.at(1.0) == pytest.approx(np.exp(-0.5), abs=4 * result.rmse.max())


@pytest.mark.parametrize(("name", "label"), EVERY_RUN)
def test_a_checkpoint_resumes_without_evaluating_again(name, label, tmp_path, recwarn):
    """Today's methods may ask for other counts than the release did, and draw what is missing."""
    checkpoint = tmp_path / "run.samples"
    checkpoint.write_bytes(lzma.decompress((FOLDER / f"{name}.samples.xz").read_bytes()))
    before, jobs_before = evaluations(checkpoint)
    records = count_sample_records(checkpoint)

    resumed = runs.RUNS[name][label](checkpoint=checkpoint)
    issued = [each for each in recwarn if each.category is ml.AccuracyWarning]
    fresh = runs.RUNS[name][label]()

    after, jobs_after = evaluations(checkpoint)
    assert before
    if f"{name}-{label}" in SAME_PLANS:
        saved = load(f"{name}-{label}")
        assert count_sample_records(checkpoint) == records > 0
        assert (resumed.cost, resumed.converged) == (saved.cost, saved.converged)
    for lane, counts in before.items():
        assert counts.items() <= after[lane].items()
    if isinstance(resumed, ml.Result):
        assert jobs_after == jobs_before
    assert (resumed.cost, resumed.converged) == (fresh.cost, fresh.converged)
    field = "values" if name == "pareto" else "value"
    values = [jax.tree.leaves(getattr(each, field)) for each in (resumed, fresh)]
    for value, fresh_value in zip(*values, strict=True):
        if jax.__version__.startswith("0.10."):
            np.testing.assert_allclose(value, fresh_value, rtol=1e-5 if name == "float32" else 1e-8)
        else:  # The stored samples are from JAX 0.10, and differ in their eighth digit.
            np.testing.assert_allclose(value, fresh_value, rtol=1e-5, atol=1e-7)
    # Another Python has other bytecode, so there the simulator is tried again, with a warning.
    if list(sys.version_info[:2]) == CONTENTS["python"]:
        assert len(issued) == len(fresh.warnings)
