"""Warnings about what was assumed of a problem, and their collection for `Solution.warnings`."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOT_THE_CALLER = ("lowthrust", "pyomo", "functools", "contextlib")
_COLLECTED: ContextVar[list[str] | None] = ContextVar("lowthrust_warnings", default=None)


def warn(message: str) -> None:
    """Issue a UserWarning at the line of the first caller outside this package and Pyomo.

    Inside `collecting_warnings` the message is also recorded, and is issued only once.
    """
    collected = _COLLECTED.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield the list of the messages that `warn` gets. A nested use shares the outer list."""
    collected = _COLLECTED.get()
    token = _COLLECTED.set(collected := [] if collected is None else collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
