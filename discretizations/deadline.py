"""The time limit of the solve in progress, and its progress lines on standard error.

A limit acts in two steps. At the limit, solvers stop and no new work starts: code that has a
result to offer asks `seconds_left`. A little later `check_time` raises, which ends work that has
no partial result, such as building a mesh. Outside `time_limited` neither has any effect.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf

# A solve may overrun its limit by 2 s plus 10%. About half of that goes to finishing the work in
# hand, such as reading the solver's last iterate, and the rest to building the Solution.
GRACE_SECONDS = 0.8
GRACE_FRACTION = 0.04

# The longest silence once progress is shown. The promise is 5 s, and a thread can wake late.
HEARTBEAT_SECONDS = 3.5


class TimeLimitReached(BaseException):
    """Abandons the work in hand. It never reaches the caller of `solve`.

    Like KeyboardInterrupt it is no Exception, so handlers for failing rules do not catch it.
    """


@dataclass(eq=False)
class _Clock:
    """All times are readings of `time.perf_counter`."""

    started: float = field(default_factory=time.perf_counter)
    deadline: float = inf
    cutoff: float = inf  # when `check_time` starts to raise
    show_from: float = inf
    last_line: float = -inf
    activity: str = "working"


_CLOCK: ContextVar[_Clock | None] = ContextVar("lowthrust_clock", default=None)


@contextmanager
def time_limited(seconds: float | None, progress_after: float = inf) -> Iterator[None]:
    """Limit the enclosed work to `seconds`, and show progress after `progress_after` seconds."""
    clock = _Clock()
    clock.show_from, clock.last_line = clock.started + progress_after, clock.started
    if seconds is not None:
        clock.deadline = clock.started + seconds
        clock.cutoff = clock.deadline + GRACE_SECONDS + GRACE_FRACTION * seconds
    token, finished = _CLOCK.set(clock), threading.Event()
    heartbeat = threading.Thread(target=_show_heartbeat, args=(clock, finished), daemon=True)
    if progress_after < inf:
        heartbeat.start()
    try:
        yield
    finally:
        _CLOCK.reset(token)
        finished.set()
        if progress_after < inf:
            heartbeat.join()


def _show_heartbeat(clock: _Clock, finished: threading.Event) -> None:
    """Print a line whenever no other has been printed for HEARTBEAT_SECONDS."""
    while True:
        due = max(clock.last_line + HEARTBEAT_SECONDS, clock.show_from)
        now = time.perf_counter()
        if now >= due:
            _print(clock, f"{clock.activity}, {now - clock.started:.0f} s so far")
        elif finished.wait(due - now):
            return


def _print(clock: _Clock, line: str) -> None:
    clock.last_line = time.perf_counter()
    print(f"lowthrust: {line}\n", end="", file=sys.stderr, flush=True)  # one write for each line


def seconds_left() -> float:
    """The time until the limit: negative after it, and infinite if there is none."""
    clock = _CLOCK.get()
    return inf if clock is None else clock.deadline - time.perf_counter()


def check_time() -> None:
    """Raise TimeLimitReached if the limit and its grace period have passed."""
    clock = _CLOCK.get()
    if clock is not None and time.perf_counter() > clock.cutoff:
        raise TimeLimitReached


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Keep `check_time` from raising, for small work without which there is no result."""
    clock = _CLOCK.get() or _Clock()
    cutoff, clock.cutoff = clock.cutoff, inf
    try:
        yield
    finally:
        clock.cutoff = cutoff


@contextmanager
def activity(name: str) -> Iterator[None]:
    """Name the enclosed work, as in "scanning dates", for the lines that fill a long silence."""
    clock = _CLOCK.get() or _Clock()
    outer, clock.activity = clock.activity, name
    try:
        yield
    finally:
        clock.activity = outer


def shows_progress() -> bool:
    """Whether the solve has run long enough for progress lines to be shown."""
    clock = _CLOCK.get()
    return clock is not None and time.perf_counter() >= clock.show_from


def show_progress(line: str) -> None:
    """Print one line of progress on standard error, if `shows_progress`."""
    clock = _CLOCK.get()
    if clock is not None and shows_progress():
        _print(clock, line)
