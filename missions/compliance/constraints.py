"""The check of the radius limits, the [[constraints]] and the objective."""

from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np

from ...astro.algebra import square
from ...astro.constants import DAY_S
from ...results.voyage.record import Track
from ..files.schema import Constraint
from .flight import Flight, Measure, Mismatch, States
from .itinerary import time_slack
from .places import relative_state, seconds_of_date
from .quantities import measure_of

_OBJECTIVES = {"fuel": "fuel_kg", "time": "days", "mass": "mass_kg", "c3": "c3_km2_s2"}


def constraint_mismatches(flight: Flight) -> Iterator[Mismatch]:
    for key, limit in flight.file.transfer.given().items():
        if key.startswith(("min_", "max_")):
            bounds = (limit, inf) if key.startswith("min_") else (-inf, limit)
            yield from flight.compare(
                f"transfer.{key}",
                limit,
                measure_of(flight, key[len("min_") :]),
                flight.states,
                "transfer.radius",
                bounds=bounds,
                on_path=True,
            )
    for number, table in enumerate(flight.file.constraints or (), 1):
        yield from _constraint(flight, f"constraints.{number}", table)


def objective_mismatches(flight: Flight, objective: float) -> Iterator[Mismatch]:
    """The objective that the solver reports must be the file's formula at arrival."""
    key, asked = flight.file.transfer.first("minimize", "maximize")
    if asked == "correction":
        return
    formula = _OBJECTIVES.get(asked, asked) if isinstance(asked, str) else asked
    measure = _measure(flight, formula, len(flight.legs) - 1, at_arrival=True)
    if (found := flight.outside(measure, flight.states[-1], (objective, objective))) is not None:
        text = f"{found:.9g} for it, where the solver has {objective:.9g}"
        yield Mismatch(f"transfer.{key}", asked, text, "objective")


def _constraint(flight: Flight, name: str, table: Constraint) -> Iterator[Mismatch]:
    legs = [table.leg - 1] if table.leg else list(range(len(flight.legs)))
    key, when = table.first("at", "day", "date", "date_jd")
    if when in (None, "path"):
        places = [(leg, States.of(flight.legs[leg])) for leg in legs]
    elif key == "at":
        end = 0 if when == "departure" else -1
        places = [(legs[end], States.of(flight.legs[legs[end]])[end])]
    else:
        seconds = seconds_of_date(when) - (flight.voyage.epoch or 0.0) if key != "day" else None
        seconds = flight.voyage.departure + when * DAY_S if seconds is None else seconds
        rows = ((leg, _row_at(flight, flight.legs[leg], seconds)) for leg in legs)
        places = [(leg, row) for leg, row in rows if row is not None][:1]
        if not places:
            yield Mismatch(f"{name}.{key}", when, "no such time", name)
    on_path = when in (None, "path")
    sides = {"min": (table.min, inf), "max": (-inf, table.max), "equals": (table.equals,) * 2}
    for leg, states in places:
        at_arrival = not on_path and (states.rows == flight.states[-1].rows).all()
        measure = _measure(flight, table.quantity, leg, bool(at_arrival))
        for side in sorted(sides.keys() & table.model_fields_set):
            yield from flight.compare(
                f"{name}.{side}",
                getattr(table, side),
                measure,
                states,
                name,
                bounds=sides[side],
                on_path=on_path,
            )


def _row_at(flight: Flight, leg: Track, seconds: float) -> States | None:
    """The leg's state at a time, or None if the leg is not under way then."""
    states = States.of(leg)
    ends = np.flatnonzero(np.abs(states.seconds[[0, -1]] - seconds) <= time_slack(flight))
    if ends.size:
        return states[-ends[-1]]
    if not states.seconds[0] < seconds < states.seconds[-1]:
        return None
    return States(leg.flown.at(np.array([seconds]))[1])


def _measure(flight: Flight, formula: Any, leg: int, at_arrival: bool) -> Measure:
    """A formula on one leg, from 0. At arrival the fuel includes a partner's."""
    file, first, last = flight.file, flight.states[0], flight.states[-1]
    offset = first.mass[0] - sum(one.drop_mass_kg or 0 for one in (file.legs or [])[:leg])
    for track in flight.voyage.tracks[1:] if at_arrival else ():
        offset += np.subtract(*States.of(track).mass[[0, -1]])
    given = {"fuel_offset_kg": offset}
    for name, end, state in (("launch", file.departure, first), ("arrival", file.arrival, last)):
        relative = end and relative_state(flight, end, state)
        given[f"{name}_c3_km2_s2"] = square(relative[1])[0] if relative else np.nan
    return measure_of(flight, formula, **given)
