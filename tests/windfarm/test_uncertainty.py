import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import ndtri

import jaxmlmc as ml
from jaxmlmc_models import windfarm

ROW = windfarm.grid(rows=1)
YAW = np.array([20.0, 15.0, 0.0])
TURNS = 3 * ndtri((np.arange(2048) + 0.5) / 2048)

over_turns = jax.jit(jax.vmap(lambda yaw, turn: ROW.power(yaw, 8.0, 270 + turn, 0.06)))


def powers(yaw, tracking=False):
    """At equally likely directions, so that their mean is a quadrature."""
    return np.asarray(over_turns(yaw + TURNS[:, None] * (not tracking), TURNS))


def test_two_levels_find_the_mean_of_the_exact_model_for_less():
    result = ml.estimate(windfarm.model(ROW), ml.Mean(), design=YAW, rmse=2e3, key=0)
    assert abs(result.value - powers(YAW).mean()) < 4 * result.rmse
    assert result.cost < 0.6 * powers(YAW).var() / result.rmse**2


def test_gradients_see_the_edge_of_a_jensen_wake():
    from jaxmlmc_models.windfarm._wakes import JensenDeficit, JimenezDeflection, WakeModel

    jensen = WakeModel(JensenDeficit(), JimenezDeflection(), None, "sosfs", False, False, False)
    farm = dataclasses.replace(ROW, wake=jensen, rotor_points=2)
    model = windfarm.model(farm, tracking=True, levels=1)

    def mean(yaw):
        return jax.vmap(lambda z: model.simulate(0, {"speed": z, "direction": z}, yaw))(
            TURNS / 3
        ).mean()

    both = jax.jit(jax.value_and_grad(mean))
    differences = [(both(YAW + step)[0] - both(YAW - step)[0]) / 2 for step in np.eye(3)]
    assert differences[1] > 0  # a pathwise derivative sees only the loss at the yawed turbine
    np.testing.assert_allclose(both(YAW)[1], differences, atol=0.15 * np.abs(differences).max())


@pytest.mark.parametrize("tracking", [False, True])
def test_optimal_angles_and_their_error_bars(tracking):
    result = windfarm.optimize_yaw(ROW, key=0, tracking=tracking)
    yawed, baseline = powers(result.yaw, tracking).mean(), powers(np.zeros(3), tracking).mean()
    assert result.converged
    assert abs(result.value - yawed) < 4 * result.rmse
    assert abs(result.baseline - baseline) < 4 * result.baseline_rmse
    assert abs(result.gain - (yawed - baseline)) < 4 * result.gain_rmse
    assert result.yaw[2] == 0
    angles = np.linspace(-25, 25, 6)
    rivals = [powers(np.array([a, b, 0]), tracking).mean() for a in angles for b in angles]
    assert yawed > max(rivals) - 1e-4 * baseline


@pytest.mark.parametrize(
    "wind",
    [{"wind_direction": 0.0}, {"wind_speed": 20.0}, {"wind_speed": 0.0}, {"max_yaw": 0.0}],
    ids=["abreast", "rated", "calm", "locked"],
)
@pytest.mark.filterwarnings("ignore:.*gave the same output")
def test_angles_are_zero_where_yawing_gains_nothing(wind):
    result = windfarm.optimize_yaw(ROW, key=0, **wind)
    assert not result.yaw.any()
    assert (result.gain, result.value, result.converged) == (0, result.baseline, True)


def test_a_certain_wind_gives_the_exact_power():
    result = windfarm.optimize_yaw(ROW, key=jax.random.key(1), direction_std=0)
    assert result.gain > 0.15 * result.baseline  # although zero yaw is a stationary point
    assert result.value == pytest.approx(
        float(over_turns(result.yaw + 0 * TURNS[:, None], 0 * TURNS)[0])
    )
    assert result.rmse == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction_std": -1}, "direction_std"),
        ({"wind_speed": float("nan")}, "wind_speed"),
        ({"max_yaw": 90}, "max_yaw"),
        ({"method": "newton"}, "Use one of"),
        ({"rmse": 0}, "rmse"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        windfarm.optimize_yaw(ROW, key=0, **options)
