"""Jobs and chunks as a checkpoint's records: a description in JSON, and little-endian arrays."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmlmc._common.designs import fixed_leaves
from jaxmlmc.model._outputs import Layout
from jaxmlmc.sampling._chunk import NOT_FINITE, Failure, SampleChunk
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._replicates import Replicated
from jaxmlmc.sampling._summary import Summary
from jaxmlmc.sampling.checkpoint import _fingerprint

Record = tuple[dict[str, Any], bytes]

# In format 1, the text of a summarised chunk's first failure ends thus, whatever the error says.
_FAILURE_ENDING = (
    " Fix the model, or pass on_failure='skip' to leave such samples out, which can bias the "
    "result."
)


def pack(arrays: Iterable[Any]) -> tuple[list[Any], bytes]:
    """The type and shape of each array, and their bytes end to end."""
    little = [x.astype(x.dtype.newbyteorder("<"), copy=False) for x in map(np.asarray, arrays)]
    return [[x.dtype.str, x.shape] for x in little], b"".join(x.tobytes() for x in little)


def unpack(forms: list[Any], data: bytes) -> list[np.ndarray]:
    """The arrays that `pack` was given."""
    arrays, offset = [], 0
    for name, shape in forms:
        dtype = np.dtype(name)
        if dtype.kind not in "biufc":
            raise ValueError(f"{name} is no type of number.")
        array = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        arrays.append(array.astype(dtype.newbyteorder("="), copy=False))
        offset += array.nbytes
    return arrays


def job_record(job: Job) -> Record:
    leaves = jax.tree_util.tree_leaves_with_path(job.design)
    forms, data = pack(leaf for _, leaf in leaves)
    description = {
        "kind": "job",
        "key": [int(word) for word in job.words],
        "gradients": list(job.differentiate),
        "design": [jax.tree_util.keystr(path) for path, _ in leaves],
        "arrays": [[name, list(shape)] for name, shape in forms],
    }
    if fixed := fixed_leaves(job.design):
        description["fixed"] = _fingerprint.digest(_fingerprint.traits(fixed))
    return description, data


def chunk_record(series: int, chunk: SampleChunk) -> Record:
    layout = chunk.layout
    description: dict[str, Any] = {
        "kind": "samples",
        "lane": series,
        "start": chunk.start,
        "count": chunk.count,
        "seconds": chunk.seconds_each,
        "outputs": layout.shapes,
    }
    summaries = chunk.summaries or []
    optional = {
        "padding": chunk.padding,
        "gradients": layout.differentiated,
        "design_size": layout.design_size,
        "constant": [name for name, _ in layout.shapes if name not in chunk.random_outputs],
        "failures": _failure_texts(chunk),
        "replicated": any(isinstance(summary, Replicated) for summary in summaries),
    }
    description |= {name: value for name, value in optional.items() if value}
    if chunk.values is None:
        arrays = [value for summary in summaries for value in summary.parts()]
    else:
        arrays = [chunk.values]
    description["arrays"], data = pack(arrays)
    return description, data


def _failure_texts(chunk: SampleChunk) -> list[tuple[int, str]]:
    texts = []
    for sample, failure in chunk.failures.items():
        if chunk.values is None:
            texts.append((sample, failure.text + _FAILURE_ENDING if failure.text else ""))
        elif failure.text:  # The others show in the values.
            texts.append((sample, failure.text))
    return texts


def read_chunk(description: dict[str, Any], data: bytes, is_raw: bool) -> SampleChunk:
    shapes = tuple((name, tuple(shape)) for name, shape in description["outputs"])
    gradients = tuple(description.get("gradients", ()))
    layout = Layout(shapes, gradients, description.get("design_size", 0))
    random_outputs = frozenset(name for name, _ in shapes) - set(description.get("constant", ()))
    start, count = description["start"], description["count"]
    padding = description.get("padding", 0)
    seconds = float(description["seconds"]) * (count + padding)
    arrays = unpack(description["arrays"], data)
    texts = dict(description.get("failures", ()))

    if is_raw:
        (values,) = arrays
        if values.shape[1:] != (layout.width, count):
            raise ValueError("The values do not fit their description.")
        raised = {sample: Failure(text) for sample, text in texts.items()}
        return SampleChunk.from_values(
            start, values, layout, random_outputs, seconds, padding, raised
        )

    kind = Replicated if description.get("replicated") else Summary
    step = len(dataclasses.fields(kind))
    fields: list[Any] = [x if x.ndim else x.item() for x in arrays]
    summaries = [kind(*fields[k : k + step]) for k in range(0, len(fields), step)]
    failures = {
        sample: Failure(text.removesuffix(_FAILURE_ENDING)) if text else NOT_FINITE
        for sample, text in texts.items()
    }
    return SampleChunk(
        start, count, layout, random_outputs, seconds, padding, None, summaries, failures
    )
