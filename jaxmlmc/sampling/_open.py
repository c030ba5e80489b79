"""Choosing the runner for a model, an executor and a checkpoint."""

import warnings
from typing import Any

from jaxmlmc.model._external import ExternalModel
from jaxmlmc.model._model import BaseModel
from jaxmlmc.sampling._devices import default_devices, devices_in
from jaxmlmc.sampling._runner import Runner, threads

_ATTEMPTS = 4  # with on_failure="retry"


def open_runner(
    model: BaseModel, executor: Any = None, checkpoint: Any = None, on_failure: str = "raise"
) -> Runner:
    """The runner for these arguments of `estimate`. Close it after use."""
    devices = default_devices() if executor is None else devices_in(executor)
    is_external, attempts = isinstance(model, ExternalModel), 1
    if on_failure == "retry":
        attempts = _ATTEMPTS
    elif devices is not None and checkpoint is None and not is_external:
        return Runner(model, devices)

    from jaxmlmc.sampling.checkpoint._checkpoint import Checkpoint
    from jaxmlmc.sampling.workers._dispatch import Dispatcher
    from jaxmlmc.sampling.workers._evaluators import Compiled, Evaluator, External
    from jaxmlmc.sampling.workers._workers import Pool, Workers, forks, workers_of

    evaluator: Evaluator
    if isinstance(model, ExternalModel):
        if executor is not None and devices is not None:
            raise TypeError("Only a JAX model runs on devices. Give a pool or a Dask Client.")
        pool = Workers() if executor is None else workers_of(executor)
        evaluator = External(model, attempts)
    else:
        if forks(executor):
            warnings.warn(
                "JAX hangs in a forked process, so this model runs on threads instead. To use the "
                "pool, make it with mp_context=multiprocessing.get_context('spawn').",
                RuntimeWarning,
                stacklevel=4,
            )
            devices = default_devices()
        pool = workers_of(executor) if devices is None else Pool(threads("sampler"))
        evaluator = Compiled(Runner(model, devices or ()), attempts)
    saved = None if checkpoint is None else Checkpoint(checkpoint, model, on_failure)
    return Dispatcher(model, evaluator, pool, saved)
