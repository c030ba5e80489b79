"""The solver on its coarsest grid, which all these tests share so that it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc._common.compiler import supported
from jaxmlmc_models import airfoil
from jaxmlmc_models.airfoil._compiled import CPU_OPTIONS
from jaxmlmc_models.airfoil._flow import _solve

NACA0012 = airfoil.naca("0012")


def solve(section, mach, alpha=None, **options):
    return airfoil.solve(section, mach, alpha, level=0, **options)


def test_subsonic_naca0012_has_its_lift_and_no_drag():
    flow = solve(NACA0012, 0.5, 1.25)
    assert flow.converged
    assert flow.cl == pytest.approx(0.180, abs=0.003)
    assert abs(flow.cd) < 5e-4
    stagnation = ((1 + 0.2 * 0.5**2) ** 3.5 - 1) / (0.7 * 0.5**2)
    assert flow.cp.max() == pytest.approx(stagnation, abs=0.04)


def test_transonic_naca0012_nears_the_values_of_vassberg_and_jameson():
    flow = airfoil.solve(NACA0012, 0.8, 1.25, level=1)
    assert 0.33 < flow.cl < 0.37
    assert flow.cd == pytest.approx(0.0226, rel=0.04)
    shock = flow.surface[0, np.argmin(np.diff(flow.cp[4:48])) + 4]
    assert shock == pytest.approx(0.63, abs=0.04)


def test_a_symmetric_section_at_zero_incidence_has_no_lift():
    flow = solve(NACA0012, 0.8, 0.0, tolerance=1e-10)
    assert abs(flow.cl) < 1e-7
    assert flow.cd > 0.005


def test_mirroring_the_section_mirrors_the_forces():
    section = airfoil.parsec()
    flow = solve(section, 0.729, 2.31)
    image = solve(airfoil.Section(-section.lower, -section.upper), 0.729, -2.31)
    assert (flow.cl, flow.cd) == pytest.approx((0.93, 0.011), rel=0.08)
    np.testing.assert_allclose([-image.cl, image.cd, -image.cm], flow[:3], atol=1e-4)


def test_trim_finds_the_incidence_that_gives_the_lift():
    trimmed = solve(airfoil.parsec(), 0.78, lift=0.5)
    fixed = solve(airfoil.parsec(), 0.78, trimmed.alpha)
    np.testing.assert_allclose([trimmed.cl, fixed.cl], 0.5, atol=3e-4)
    np.testing.assert_allclose(fixed.cd, trimmed.cd, rtol=2e-3)


CROSSED = airfoil.Section(NACA0012.upper * (1 - 3 * NACA0012.x), NACA0012.lower)


@pytest.mark.parametrize(
    ("section", "options"),
    [
        (NACA0012, {"lift": 0.5, "max_iterations": 8}),
        (NACA0012, {"lift": 5.0}),
        (CROSSED, {"lift": 0.5}),
    ],
    ids=["unfinished", "unreachable lift", "crossed"],
)
def test_a_failed_flow_is_never_a_number(section, options):
    flow = solve(section, 0.75, **options)
    assert not flow.converged
    assert flow.meshed == (section is not CROSSED)
    assert np.isnan([flow.cl, flow.cd, flow.cm, flow.alpha, *flow.cp]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mach": 1.2, "alpha": 0}, "Mach number is 1.2.* from 0.2 to 0.9"),
        ({"mach": np.nan, "alpha": 0}, "Mach number is nan"),
        ({"mach": 0.7, "alpha": 25}, "incidence"),
        ({"mach": 0.7}, "either alpha"),
        ({"mach": 0.7, "alpha": 1, "lift": 0.5}, "either alpha"),
        ({"mach": 0.7, "alpha": 1, "level": 9}, "no grid level 9"),
        ({"mach": [0.6, 0.7], "alpha": 1}, "vmap"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        airfoil.solve(NACA0012, **arguments)


@pytest.mark.slow
def test_batched_adjoint_gradients_match_finite_differences():
    # Shape, Mach number, and the incidence or the lift; `trim` is traced so that one program does.
    def output(x, trim):
        flow = _solve(airfoil.reshape(NACA0012, x[:10]), x[10], x[11], trim, 1e-9, 800, level=0)
        return flow.cd + 0.02 * flow.cl + 0.01 * flow.alpha

    def plain(x, trim):
        setting = {"lift" if trim else "alpha": x[11]}
        flow = solve(airfoil.reshape(NACA0012, x[:10]), x[10], tolerance=1e-9, **setting)
        return flow.cd + 0.02 * flow.cl + 0.01 * flow.alpha

    shape = np.linspace(-0.2, 0.3, 10)
    points = np.array([[*shape, 0.78, 1.25], [*shape, 0.76, 0.5], [*shape, 0.95, 1.0]])
    trims = np.array([False, True, False])
    options = supported({**CPU_OPTIONS, "xla_backend_optimization_level": 0})  # it runs only once
    batch = jax.jit(jax.vmap(jax.value_and_grad(output)), compiler_options=options)
    values, gradients = batch(points, trims)

    for x, trim, value, gradient in zip(points[:2], trims, values, gradients, strict=False):
        steps = 1e-4 * np.eye(12)
        differences = [(plain(x + step, trim) - plain(x - step, trim)) / 2e-4 for step in steps]
        np.testing.assert_allclose(value, plain(x, trim), rtol=1e-5)
        np.testing.assert_allclose(gradient, differences, rtol=0.005, atol=1e-6)
    # The third Mach number is out of range, and spoils only its own sample.
    assert jnp.isnan(values[2])
    assert jnp.isnan(gradients[2]).all()
