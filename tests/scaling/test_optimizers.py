import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scaling import toy

import jaxmlmc as ml
import ouu


def bowl(level, inputs, design):
    return toy.simulate(level, inputs, design[0]) + (design[1] - 0.3) ** 2


def slope(level, inputs, design):
    return [2 * (design[0] - inputs["x"]), 2 * (design[1] - 0.3)]


@pytest.mark.filterwarnings("ignore::jaxmlmc.AccuracyWarning")
@pytest.mark.parametrize("method", [None, ouu.CMAES(), ouu.GradientDescent()], ids=repr)
def test_an_optimizer_resumes_and_does_not_depend_on_the_executor(method, tmp_path):
    calls, path = [], tmp_path / "run"
    gradient = slope if isinstance(method, ouu.GradientDescent) else None

    def minimize(model, key=0, **more):
        options = {"key": key, "bounds": (-2, 2), "budget": 300, "method": method, **more}
        best = ouu.minimize(model, ml.Mean(), [1.5, -1.0], **options)
        return [*best.x], best.value, best.rmse, best.cost

    whole = minimize(toy.counted(calls, bowl, gradient=gradient))
    assert math.dist(whole[0], [0, 0.3]) < 0.8 * math.dist([1.5, -1.0], [0, 0.3])
    needed, distinct = len(calls), {repr(call) for call in calls}
    calls.clear()

    def interrupted(*arguments):
        if len(calls) == needed // 2:
            raise KeyboardInterrupt
        return bowl(*arguments)

    model = toy.counted(calls, interrupted, gradient=gradient)
    with pytest.raises(KeyboardInterrupt):
        minimize(model, checkpoint=path)
    with ThreadPoolExecutor(3) as pool:
        assert minimize(model, checkpoint=path, executor=pool) == whole
    count = len(calls)
    assert {repr(call) for call in calls} == distinct and count <= needed + 8
    assert minimize(model, checkpoint=path) == whole and len(calls) == count
    with pytest.raises(ValueError, match="another key"):
        minimize(model, key=1, checkpoint=path)
