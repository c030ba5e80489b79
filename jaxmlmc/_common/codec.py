"""Python values as JSON: exactly with `encode` and `decode`, or for display with `plain`.

What JSON lacks is encoded as an object whose one key names the type, such as {"$tuple": [1, 2]}.
Decoding builds only numbers, containers and the dataclasses that the caller lists, so nothing in a
file is ever run.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args, get_origin

import jax
import numpy as np

T = TypeVar("T")
Records = Mapping[str, type]
"""The dataclasses that a file may hold, by the name that they have in it."""

# Far deeper than any design is nested, and far below Python's recursion limit.
_MAX_DEPTH = 64


def plain(value: Any, *, by_name: bool = False) -> Any:
    """`value` as lists, dicts, text and numbers, which is what `to_dict` methods return.

    A dataclass becomes a dict, a complex number {"real": ..., "imag": ...}, and a float that is not
    finite None. With `by_name`, named tuples and other pytree classes become dicts as well, and all
    keys become text.
    """
    value = _without_key_type(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if by_name and _is_pytree_class(value):
        value = _children(value)
    elif dataclasses.is_dataclass(value):
        value = vars(value)

    if isinstance(value, Mapping):
        items = {key: plain(item, by_name=by_name) for key, item in value.items()}
        return {str(key): item for key, item in items.items()} if by_name else items
    if isinstance(value, list | tuple):
        return [plain(item, by_name=by_name) for item in value]
    return _name_of(value) if callable(value) else value


def _without_key_type(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(value)
    return value


def _name_of(function: Any) -> str:
    """What stands for a function in a design, such as a network's activation."""
    return str(getattr(function, "__name__", type(function).__name__))


def encode(value: Any, records: Records) -> Any:
    """`value` in JSON's types, from which `decode` rebuilds it to its last digit."""
    value = _without_key_type(value)
    if isinstance(value, np.ndarray | jax.Array):
        items = encode(np.ravel(value).tolist(), records)
        return {"$array": {"dtype": value.dtype.name, "shape": list(value.shape), "items": items}}
    if isinstance(value, np.generic):
        return encode(value.item(), records)
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"$complex": encode([value.real, value.imag], records)}
    for name, kind in records.items():
        if isinstance(value, kind):
            return {f"${name}": encode(vars(value), records)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item, records) for key, item in value.items()}
        return {"$dict": [encode([key, item], records) for key, item in value.items()]}
    if _is_pytree_class(value):
        # A class of the user's own cannot be rebuilt without running code, so it becomes a dict.
        return encode(_children(value), records)
    if isinstance(value, list):
        return [encode(item, records) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": [encode(item, records) for item in value]}
    if callable(value):
        return _name_of(value)
    raise TypeError(f"A result that holds {value!r} cannot be saved. Name statistics by text.")


def decode(value: Any, records: Records, depth: int = 0) -> Any:
    """The value that `encode` was given. A pytree class comes back as a dict."""
    if depth > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    if isinstance(value, list):
        return [decode(item, records, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    items = {key: decode(item, records, depth + 1) for key, item in value.items()}
    if len(items) != 1:
        return items

    [(key, content)] = items.items()
    if not key.startswith("$"):
        return items
    name = key.removeprefix("$")
    if name in records:
        return build_record(records[name], content)
    if name in _BUILDERS:
        return _BUILDERS[name](content)
    raise ValueError(f"{key!r} is no known type")


def build_record(kind: type[T], content: Mapping[str, Any]) -> T:
    """The dataclass `kind` from decoded fields, which are checked against its annotations.

    A field with a default may be missing, and an enum is rebuilt from its value.
    """
    arguments = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in content:
            if field.default is dataclasses.MISSING:
                raise ValueError(f"{field.name!r} is missing")
            continue
        value = content[field.name]
        if isinstance(field.type, enum.EnumType):
            value = field.type(value)
        elif field.type is int and isinstance(value, float) and value.is_integer():
            value = int(value)  # A tool that rewrites JSON may have turned 5 into 5.0.
        if not _fits(value, field.type):
            raise ValueError(f"{field.name!r} has the wrong type")
        arguments[field.name] = value
    return kind(**arguments)


def _fits(value: Any, annotation: Any) -> bool:
    """Whether `value` can have this type. Only classes and `tuple[X, ...]` are looked at."""
    if get_origin(annotation) is tuple:
        item_type = get_args(annotation)[0]
        return isinstance(value, tuple) and all(_fits(item, item_type) for item in value)
    if annotation is float:
        return isinstance(value, int | float)
    if annotation is not Any and isinstance(annotation, type):
        return isinstance(value, annotation)
    return True


def _is_pytree_class(value: Any) -> bool:
    """Whether `value` is a named tuple, or of a class registered with JAX."""
    if isinstance(value, tuple):
        return hasattr(value, "_fields")
    if value is None or isinstance(value, Mapping | list):
        return False
    return not jax.tree_util.all_leaves([value])


def _children(node: Any) -> dict[str, Any]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in children}


def _build_array(content: Any) -> np.ndarray:
    if isinstance(content, list):  # Version 1 of ouu's files has nested lists of floats.
        return np.array(content, float)
    dtype = np.dtype(content["dtype"])
    if dtype.kind not in "biufc":
        raise ValueError(f"{dtype} is no type of number")
    return np.array(content["items"], dtype).reshape(content["shape"])


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "array": _build_array,
    "complex": lambda pair: complex(*pair),
    "dict": dict,
    "float": float,
    "tuple": tuple,
}
