"""What goes to a worker, and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Any

Cell = float | int | bool | str | None

ERROR, CRASHED, TIME_LIMIT = "error", "crashed", "time_limit"

_LONGEST_MESSAGE = 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """One call of `solve` on `build(**parameters)`."""

    build: Callable[..., Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    method: Any = None
    solver: Any = "lowthrust.ipopt"
    tol: float | None = None
    refine: str | None = "auto"
    options: Mapping[str, Any] | None = None
    guess: Any = None
    # The position of an earlier case. This one starts from that one's solution if it converged,
    # or else from the last that did along the chain, or else from `guess`.
    after: int | None = None
    # More columns, worked out in the worker from the Solution, converged or not.
    extras: Callable[[Any], Mapping[str, Any]] | None = None
    # Cells to show as they are, which have no bearing on the result. They follow the parameters,
    # or take the place of a column of the same name.
    labels: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Result:
    """How a case ended."""

    status: str
    message: str
    seconds: float
    objective: float = nan
    max_error: float = nan
    iterations: int | None = None
    nfe: int | None = None  # of the last mesh, over all phases
    ncp: int | None = None  # the largest there
    figures: Mapping[str, Cell] = field(default_factory=dict)
    warnings: str = ""  # those of the Solution, one to a line

    @property
    def converged(self) -> bool:
        return self.status == "optimal"


@dataclass(frozen=True)
class Task:
    """A case on its way. It is plain data, so only the worker ever unpacks the user's code."""

    sweep: str  # tells one run's tasks from another's
    case: bytes
    start: bytes | None  # a solution file that takes the place of the case's guess
    time_limit: float | None
    wants_solution: bool


@dataclass(frozen=True)
class Reply:
    result: Result
    solution: bytes | None = None  # as `Solution.save` would write it
    output: str = ""  # what the case printed


def printable(text: str) -> str:
    """Text that fits a cell, and that any file can hold."""
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_MESSAGE else text[:_LONGEST_MESSAGE] + " ..."
