"""Leaving the result so far with a `KeyboardInterrupt`."""

from typing import Any


def attach_result(interrupt: KeyboardInterrupt, result: Any) -> None:
    """Set its `result`, which is None if there is none yet. It replaces that of an inner run."""
    had_result = getattr(interrupt, "result", None) is not None
    interrupt.result = result  # type: ignore[attr-defined]
    if result is not None and not had_result:
        interrupt.add_note(
            "The result so far is this exception's .result. At a prompt or in a notebook, that is "
            "sys.last_value.result."
        )
