"""Keeping Python's garbage collector from running after a time limit.

A pass of the collector over a model that took ten seconds to build takes several seconds, and
cannot be interrupted. So past the limit it is put off, and the next solve makes up for it.
"""

import gc
from dataclasses import dataclass

# Collecting a model takes up to about half as long as building it did (measured on missions).
COLLECTING_TO_BUILDING = 0.5

# Garbage that is collected faster than this is left to the collector's own schedule.
NEGLIGIBLE_SECONDS = 0.5


@dataclass
class _Backlog:
    seconds: float = 0.0  # that collecting all that was put off may take


_BACKLOG = _Backlog()


def can_postpone() -> bool:
    """False if the program has frozen objects of its own, which `postpone` would release."""
    return gc.get_freeze_count() == 0


def postpone() -> None:
    """Move all objects to the oldest generation, which is seldom collected. This takes no time."""
    gc.freeze()
    gc.unfreeze()


def add_backlog(building_seconds: float) -> None:
    """Note that the garbage from so much work was left uncollected."""
    _BACKLOG.seconds += COLLECTING_TO_BUILDING * building_seconds


def collect_backlog(seconds: float) -> None:
    """Collect what earlier solves have left, if that can be done within `seconds`."""
    if NEGLIGIBLE_SECONDS < _BACKLOG.seconds <= seconds:
        _BACKLOG.seconds = 0.0
        gc.collect()
