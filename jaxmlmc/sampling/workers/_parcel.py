"""Sending objects to workers, so that each is packed once and unpacked once a process."""

import collections
import hashlib
import pickle
import threading
from typing import Any

_SMALL = 2**16  # bytes that are sent along every time, rather than on demand
_KEPT = 16

# A model that stays here keeps its compiled programs from one errand to the next.
_opened: collections.OrderedDict[bytes | None, Any] = collections.OrderedDict()
_lock = threading.Lock()


class NotDelivered(Exception):
    """A worker got only the label of a parcel that it has not seen. Send it again in full."""


class Parcel:
    """An object for workers. It is pickled only if it leaves the process, and lambdas may be in it.

    Args:
        on_demand: Send just a label if the content is large.
    """

    def __init__(self, content: Any, on_demand: bool = False) -> None:
        self._content, self._on_demand = content, on_demand
        self._packed: list[bytes] = []

    def in_full(self) -> "Parcel":
        twin = Parcel(self._content)
        twin._packed = self._packed
        return twin

    def open(self) -> Any:
        return self._content

    def pack(self) -> list[bytes]:
        """The label and the data."""
        if not self._packed:
            data = _dumps(self._content)
            self._packed[:] = hashlib.blake2b(data, digest_size=16).digest(), data
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        label, data = self.pack()
        return _Sealed, (label, None if self._on_demand and len(data) > _SMALL else data)


class Letter(Parcel):
    """A parcel that is used once, and so is not kept."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (None, _dumps(self._content))


class _Sealed:
    """A parcel on a worker. An error in unpickling would break a pool, so that waits for `open`."""

    def __init__(self, label: bytes | None, data: bytes | None) -> None:
        self._label, self._data = label, data

    def open(self) -> Any:
        with _lock:
            if self._label in _opened:
                _opened.move_to_end(self._label)
                return _opened[self._label]
            if self._data is None:
                raise NotDelivered
            try:
                content = pickle.loads(self._data)
            except Exception as error:
                raise ValueError(
                    f"A worker cannot load the model or the statistic: {error!r}. Workers need "
                    "the same packages, and your own modules on their path."
                ) from error
            if self._label is not None:
                _opened[self._label] = content
                if len(_opened) > _KEPT:
                    _opened.popitem(last=False)
            return content


def _dumps(content: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(content))
    except Exception as error:
        raise ValueError(
            f"The model or the statistic cannot be sent to other processes: {error}. Open files, "
            "locks and connections inside simulate, or use a ThreadPoolExecutor."
        ) from error
