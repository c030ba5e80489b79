"""The measurements of speed.py that need a process of their own. Each prints one line of JSON."""

import gc
import json
import re
import sys
import time
from pathlib import Path


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def library():
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxmlmc as ml
    import jaxmlmc_models as models

    return ml, models.european_call


def ours(rmse):
    ml, call = library()
    return {"value": ml.estimate(call(), ml.Mean(), key=0, rmse=rmse).value}


def qmcpy(rmse):
    import qmcpy_call

    return {"value": qmcpy_call.solve("CubMLMC", rmse, 0)}


def many(count, before=lambda: None):
    ml, call = library()
    model, method = call(), ml.MonteCarlo(level=0)
    ml.estimate(model, ml.MeanPlusStd(3), key=0, budget=1e6, method=method)
    before()
    began = time.perf_counter()
    ml.estimate(model, ml.MeanPlusStd(3), key=1, budget=count, method=method)
    return {"seconds": time.perf_counter() - began}


def rate(count):
    return many(count, before=lambda: (print(flush=True), input()))


def notebook():
    """A user who edits a model and runs it, again and again."""
    ml, call = library()
    resident = []
    for turn in range(1, 61):
        ml.estimate(call(spot=turn), ml.Mean(), key=0, budget=100, method=ml.MonteCarlo(level=0))
        if turn in (20, 60):
            gc.collect()
            resident.append(megabytes("VmRSS"))
    return {"resident": resident}


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*map(float, sys.argv[2:]))
    print(json.dumps({**measured, "megabytes": megabytes("VmHWM")}))
