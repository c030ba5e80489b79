"""The commands. Compiling the solver into every sampling kernel would take minutes, so most tests
of `estimate` and `design` swap it for a formula whose optimum is known."""

import json
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc_models import airfoil
from jaxmlmc_models.airfoil import _design, _models, _plots
from jaxmlmc_models.cli import _airfoil_design, main
from jaxmlmc_models.cli._spelling import spelling


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXMLMC_CACHE", "")
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(["airfoil", *line.split()])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in line and out else out, err

    return run


@pytest.fixture
def formula(monkeypatch):
    """Drag is least where the camber, in percent, equals a target that grows with Mach."""

    def solve(section, mach, alpha=None, *, lift=None, level):
        camber = 50 * (section.upper + section.lower)[256]
        drag = 0.01 * (camber - 0.3 - 400 * (mach - 0.75) ** 2) ** 2
        cp = jnp.full(64 << level, mach)
        return SimpleNamespace(cd=jnp.where(camber < 0.9, drag, jnp.nan), cl=alpha, cp=cp)

    for module in (_design, _models, _plots):
        monkeypatch.setattr(module, "solve", solve)


def test_solve_reads_a_file_and_plots(run, tmp_path):
    airfoil.save(airfoil.naca("0012"), "wing.dat")
    status, result, _ = run("solve wing.dat --mach 0.5 --alpha 1.25 --level 0 --json --plot a.png")
    assert (status, result["converged"]) == (0, True)
    assert (result["cl"], result["cd"]) == pytest.approx((0.18, 0.0), abs=0.003)
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_solve_gives_no_number_for_a_failed_flow(run):
    status, result, error = run("solve naca0012 --lift 5 --level 0 --json")
    assert (status, result["converged"], result["cl"], result["cd"]) == (1, False, None, None)
    assert "no steady flow" in error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve naca0012 --mach 1.3", "from 0.2 to 0.9"),
        ("solve missing.dat", "missing.dat"),
        ("estimate naca0012 --mach 0.88", "five standard deviations"),
        ("estimate naca0012 --shape-std 2", "relative"),
        ("design naca0012 --mach 0.8 0.7", "a low and a higher"),
        ("design naca0012 --mach 0.8 1.0", "from 0.2 to 0.9"),
    ],
)
def test_bad_input_gets_one_line(run, line, message):
    status, out, error = run(line)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_estimate_reports_the_moments_of_its_inputs(run, formula, tmp_path):
    status, result, _ = run("estimate naca0012 --alpha 2 --level 0 --json --plot cp.png")
    assert (status, result["converged"]) == (0, True)
    for name, truth in {"mean": 2.0, "std": 0.04}.items():
        assert abs(result["cl"][name]["value"] - truth) < 4 * result["cl"][name]["rmse"] < 0.02
    np.testing.assert_allclose(result["cp"]["mean"], np.full(128, 0.729), atol=0.006)
    np.testing.assert_allclose(result["cp"]["std"], np.full(128, 0.02 * 0.729), rtol=0.3)
    assert (tmp_path / "cp.png").exists()


@pytest.mark.slow
def test_design_finds_the_robust_optimum_and_keeps_other_files(run, formula, tmp_path):
    (tmp_path / "robust.dat").write_text("mine")
    line = "design naca0012 --risk mean --level 0 --rmse 3e-5 --json --plot shapes.png"
    status, result, _ = run(line)
    assert (status, result["feasible"], result["file"]) == (0, True, "robust-2.dat")
    assert (tmp_path / "robust.dat").read_text() == "mine"

    # For t = 400 (M − 0.75)², E[t] = 1/5 and E[t²] = 3/35.
    truths = {"start": 0.09 + 0.12 + 3 / 35, "deterministic": 3 / 35, "robust": 3 / 35 - 0.04}
    for name, truth in truths.items():
        assert result[name]["value"] == pytest.approx(0.01 * truth, abs=1.5e-4)
    shape = airfoil.load("robust-2.dat")
    assert 50 * (shape.upper + shape.lower)[256] == pytest.approx(0.5, abs=0.07)
    assert 1 <= shape.thickness / airfoil.naca("0012").thickness < 1.001
    assert (tmp_path / "shapes.png").exists()


def test_the_pareto_model_takes_the_incidence_from_the_design(formula):
    model = airfoil.lift_and_drag(airfoil.naca("0012"), alpha_spread=0.5, levels=1)
    samples = ml.sample(model, 0, plan=(2000,), design=jnp.append(jnp.zeros(10), 1.5))
    assert ml.Mean(of="cl")(samples) == pytest.approx(1.5, abs=0.02)
    assert ml.Std(of="cl")(samples) == pytest.approx(0.5 / 5**0.5, abs=0.015)


@pytest.mark.slow
def test_a_tail_measure_starts_from_the_optimum_of_mean_plus_std(formula):
    options = {"key": 0, "levels": 1, "budget": 8000}
    found = airfoil.robust_design(airfoil.naca("0012"), ml.CVaR(0.9), **options)
    assert found.search.history[0].x.any()
    assert 6000 < found.search.cost <= 8000
    assert 0.55 < 50 * (found.section.upper + found.section.lower)[256] < 0.8


@pytest.mark.filterwarnings("ignore::jaxmlmc.AccuracyWarning")
def test_the_check_meets_the_rare_mach_numbers_that_have_drag(monkeypatch):
    def solve(section, mach, *, lift, level):
        return SimpleNamespace(cd=1e-4 * mach + 0.005 * (mach > 0.793))

    monkeypatch.setattr(_models, "solve", solve)
    args = SimpleNamespace(risk=spelling("mean"), mach=(0.7, 0.8), lift=0.5, level=1, rmse=3e-4)
    truth = 0.75e-4 + 0.005 * (3 * 0.07**2 - 2 * 0.07**3)
    for key in range(4):
        row = _airfoil_design._check(args, {"robust": airfoil.naca("0012")}, key)["robust"]
        assert abs(row["value"] - truth) < 4 * row["rmse"]
