"""Jobs and pieces as a checkpoint's records: a description in JSON, and little-endian arrays."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmlmc.model._outputs import Layout
from jaxmlmc.sampling._kernel import Job
from jaxmlmc.sampling._piece import Failure, Piece
from jaxmlmc.sampling._replicates import Replicated
from jaxmlmc.sampling._summary import Summary

Record = tuple[dict[str, Any], bytes]


def pack(arrays: Iterable[Any]) -> tuple[list[Any], bytes]:
    """The type and shape of each array, and their bytes end to end."""
    little = [x.astype(x.dtype.newbyteorder("<"), copy=False) for x in map(np.asarray, arrays)]
    return [[x.dtype.str, x.shape] for x in little], b"".join(x.tobytes() for x in little)


def unpack(forms: list[Any], data: bytes) -> list[np.ndarray]:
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
    return {
        "kind": "job",
        "key": [int(word) for word in job.words],
        "gradients": list(job.differentiate),
        "design": [jax.tree_util.keystr(path) for path, _ in leaves],
        "arrays": [[name, list(shape)] for name, shape in forms],
    }, data


def piece_record(lane: int, piece: Piece) -> Record:
    layout = piece.layout
    description: dict[str, Any] = {
        "kind": "samples",
        "lane": lane,
        "start": piece.start,
        "count": piece.count,
        "seconds": piece.seconds_each,
        "outputs": layout.shapes,
    }
    optional = {
        "padding": piece.padding,
        "gradients": layout.differentiated,
        "design_size": layout.design_size,
        "constant": [name for name, _ in layout.shapes if name not in piece.random_outputs],
        "failures": [(k, failure.text) for k, failure in piece.failures.items()],
    }
    description |= {name: value for name, value in optional.items() if value}
    summaries = piece.summaries or []
    if any(isinstance(each, Replicated) for each in summaries):
        description["replicated"] = True
    sums = (getattr(each, field.name) for each in summaries for field in dataclasses.fields(each))
    description["arrays"], data = pack(sums if piece.values is None else [piece.values])
    return description, data


def read_piece(description: dict[str, Any], data: bytes, is_raw: bool) -> Piece:
    shapes = tuple((name, tuple(shape)) for name, shape in description["outputs"])
    gradients, size = description.get("gradients", ()), description.get("design_size", 0)
    layout = Layout(shapes, tuple(gradients), size)
    arrays, count = unpack(description["arrays"], data), description["count"]
    if is_raw and arrays[0].shape[1:] != (layout.width, count):
        raise ValueError("The values do not fit their description.")
    kind = Replicated if description.get("replicated") else Summary
    step = len(dataclasses.fields(kind))
    fields: list[Any] = [] if is_raw else [x if x.ndim else x.item() for x in arrays]
    return Piece(
        description["start"],
        count,
        layout,
        frozenset(name for name, _ in shapes) - set(description.get("constant", ())),
        float(description["seconds"]),
        description.get("padding", 0),
        arrays[0] if is_raw else None,
        None if is_raw else [kind(*fields[k : k + step]) for k in range(0, len(fields), step)],
        {sample: Failure(text) for sample, text in description.get("failures", ())},
    )
