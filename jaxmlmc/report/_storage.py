"""Results as JSON files. What JSON lacks is an object whose one key names the type."""

import contextlib
import dataclasses
import json
import math
import os
import secrets
from typing import Any

import jax
import numpy as np

from jaxmlmc.report._result import Level, Result

_FORMAT, VERSION = "jaxmlmc result", 1
_LARGEST, _DEEPEST = 2**28, 64
_LIVE = ("_terms", "_method")  # These belong to a run. The others are saved, without underscores.
_FIELDS = {f.name.lstrip("_"): f for f in dataclasses.fields(Result) if f.name not in _LIVE}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    content = {name: _encode(getattr(result, field.name)) for name, field in _FIELDS.items()}
    text = json.dumps({"format": _FORMAT, "version": VERSION, **content}, indent=1, allow_nan=False)
    target = os.path.realpath(os.path.expanduser(path))
    draft = f"{target}.{secrets.token_hex(4)}.part"
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise OSError(0, "It is not a plain file")
        with open(draft, "x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(
            f"The result cannot be saved as {os.fspath(path)}: {error.strerror}. "
            "Nothing was changed."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def load(path: str | os.PathLike[str]) -> Result:
    name = os.fspath(path)
    with open(os.path.expanduser(name), "rb") as file:
        if os.fstat(file.fileno()).st_size > _LARGEST:
            raise ValueError(
                f"{name} is larger than {_LARGEST >> 20} MB, so it is no saved result."
            )
        data = file.read(_LARGEST)
    if data.startswith(b"jaxmlmc samples"):
        raise ValueError(f"{name} is a checkpoint, not a result. Pass it as checkpoint=...")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is cut short, or is not a saved result: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{name} was not written by Result.save.")
    if isinstance(content.get("version"), int) and content["version"] > VERSION:
        raise ValueError(
            f"{name} comes from a newer version of jaxmlmc: its format is {content['version']}, "
            f"and this version reads up to {VERSION}. Upgrade jaxmlmc."
        )
    try:
        given = {
            k: f for k, f in _FIELDS.items() if k in content or f.default is dataclasses.MISSING
        }
        result = Result(**{field.name: _decode(content[k], _DEEPEST) for k, field in given.items()})
        result._blocks(), result.interval()  # Fields that do not fit together show here.
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise ValueError(f"{name} is damaged: {type(error).__name__}: {error}.") from None
    return result


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array):
        items = [_encode(x) for x in np.ravel(value).tolist()]
        return {"$array": {"dtype": value.dtype.name, "shape": value.shape, "items": items}}
    if isinstance(value, np.generic):
        return _encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"$complex": [_encode(value.real), _encode(value.imag)]}
    if isinstance(value, Level):
        return {"$level": _encode(vars(value))}
    if isinstance(value, dict):
        if all(isinstance(key, str) and key[:1] != "$" for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {"$dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return {"$tuple": [_encode(item) for item in value]}
    # A class of the user's own cannot be rebuilt without running code, so it becomes a dict.
    parts = jax.tree_util.tree_leaves_with_path(value, is_leaf=lambda part: part is not value)
    if parts and parts[0][1] is value:
        raise TypeError(f"A result that holds {value!r} cannot be saved. Name statistics by text.")
    return _encode({jax.tree_util.keystr(path, simple=True): part for path, part in parts})


def _decode(value: Any, depth: int) -> Any:
    if depth == 0:
        raise ValueError(f"it is nested more than {_DEEPEST} deep")
    if isinstance(value, list):
        return [_decode(item, depth - 1) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {key: _decode(item, depth - 1) for key, item in value.items()}
    match list(parts.items()):
        case [("$array", array)]:
            dtype = np.dtype(array["dtype"])
            if dtype.kind not in "biufc":
                raise ValueError(f"{dtype} is no type of number")
            return np.array(array["items"], dtype).reshape(array["shape"])
        case [("$float", text)]:
            return float(text)
        case [("$complex", pair)]:
            return complex(*pair)
        case [("$level", fields)]:
            return Level(**fields)
        case [("$dict", pairs)]:
            return dict(pairs)
        case [("$tuple", items)]:
            return tuple(items)
    return parts
