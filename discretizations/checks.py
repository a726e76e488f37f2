"""Modelling slips that only show once a set gains points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var

from . import internals
from .assumptions import warn
from .derivatives import derivatives_in
from .expansion import Expander
from .expressions import nodes, variable_ids
from .mesh import Mesh
from .record import is_discretized
from .series import all_series, enclosing_sets, is_active, series_of
from .states import state_ids


def check_order(sets: Sequence[Any]) -> None:
    """Blocks that another set adds later would hold derivatives that nothing joins to a state."""
    for time in sets:
        for derivative in derivatives_in(time):
            for other in enclosing_sets(derivative.parent_block()):
                if not is_discretized(other) and not any(other is each for each in sets):
                    raise ValueError(
                        f"'{derivative.name}' lies in a Block that '{other.name}' indexes. "
                        f"Discretize '{other.name}' before '{time.name}'."
                    )


def check_new_point(time: Any, mesh: Mesh) -> None:
    """Compare the model at a point of `mesh` that it lacks with the model at the points it has."""
    model, old = time.model(), list(time)
    new = np.setdiff1d(mesh.times, old).tolist()
    if not new:
        return
    t = new[len(new) // 3]
    in_rows: set[int] = set()
    missed: dict[tuple[str, str], list[str]] = {}
    with Expander(time).visit(t):
        for series in all_series(model, time, Constraint, t):
            row = series.at(t)
            refuse_foreign(series.name, row.expr, model)
            if is_active(row):
                in_rows |= variable_ids(row.expr)
        continuous = state_ids(time, t)
        loose = [
            series
            for derivative in derivatives_in(time)
            for series in series_of(derivative, time)
            if id(series.at(t)) not in in_rows and id(series.at(t)) not in continuous
        ]
        for series in all_series(model, time, Var, t):
            members = [member for member in series.over(old) if member is not None]
            if slip := _missed(members, series.at(t), id(series.at(t)) in continuous):
                missed.setdefault(slip, []).append(series.name)
    if loose:
        _refuse_listed_equations(model, loose, old)
    for (what, advice), names in missed.items():
        more = f" (and {len(names) - 1} more)" if len(names) > 1 else ""
        warn(
            f"'{names[0]}'{more} {what} at every point that the set has now, but not at the "
            f"points that the mesh adds: fix(), setlb() and setub() miss those. {advice}."
        )


def refuse_foreign(name: str, expression: Any, model: Any) -> None:
    for node in nodes(expression):
        if node.is_variable_type() and node.model() is not model:
            raise ValueError(
                f"The rule of '{name}' uses '{node.name}' of another model. "
                "Write the rule with the model or Block that it is given."
            )


def _missed(members: list[Any], new: Any, is_state: bool) -> tuple[str, str] | None:
    """What all the `members` of a variable have and the `new` one lacks, and the way out."""
    if len(members) < 2:
        return None
    if all(member.fixed for member in members) and not new.fixed and not is_state:
        return "is fixed", "Make it a Param, or fix it after the transformation"
    if not internals.has_bounds_by_index(new.parent_component()):
        for side in (0, 1):
            bounds = {member.bounds[side] for member in members}
            if new.bounds[side] not in bounds and (len(bounds) == 1 or len(members) > 2):
                return "has a bound", "Declare it with Var(bounds=...), which covers every point"
    return None


def _refuse_listed_equations(model: Any, loose: list[Any], old: list[float]) -> None:
    """A loop over the set writes the ODE at its present points only, and the rest fly free."""
    used: set[int] = set()
    for row in model.component_data_objects(Constraint, active=True):
        ids = variable_ids(row.expr)
        if row.equality and len(ids) > 1:
            used |= ids
    stated = old[1:] if len(old) > 2 else old  # one row alone may be a condition at the end
    for series in loose:
        if all(id(member) in used for member in series.over(stated)):
            raise ValueError(
                f"'{series.name}' has an equation at each present point of the set, but would "
                "have none at the points that the mesh adds. State it as "
                "Constraint(<the ContinuousSet>, rule=...), not in a loop or a ConstraintList."
            )
