"""The schemes under test, and the few steps that every test takes."""

import io
from dataclasses import dataclass

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.core.expr.visitor import identify_variables
from pyomo.core.staleflag import StaleFlagManager

import lowthrust  # noqa: F401


@dataclass(frozen=True)
class Scheme:
    name: str
    ncp: int
    order: int
    side: str | None = None

    @property
    def transformation(self):
        return pyo.TransformationFactory("lowthrust." + self.name)

    def options(self, **given):
        return {"ncp": self.ncp, **({"side": self.side} if self.side else {}), **given}

    def __call__(self, m, **given):
        self.transformation.apply_to(m, **self.options(**given))
        return m

    def __str__(self):
        return "-".join(filter(None, (self.name, self.side)))


HLGL = Scheme("hlgl", 5, 8)
GAUSS = Scheme("gauss", 4, 8)
RADAU = Scheme("radau", 4, 7)
LEFT_RADAU = Scheme("radau", 4, 7, "left")
LOBATTO = Scheme("lobatto", 5, 8)
EULER = Scheme("euler", 1, 1)


def each(*schemes):
    return pytest.mark.parametrize("scheme", schemes, ids=str)


high_order = each(HLGL, GAUSS, RADAU, LEFT_RADAU, LOBATTO)
every_scheme = each(HLGL, GAUSS, RADAU, LEFT_RADAU, LOBATTO, EULER)


def stock(m, name="dae.collocation", **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def solve(m, solver="lowthrust.ipopt"):
    if not list(m.component_data_objects(pyo.Objective, active=True)):
        m.nothing = pyo.Objective(expr=0)
    results = pyo.SolverFactory(solver).solve(m, options={"tol": 1e-10, "max_iter": 300})
    pyo.assert_optimal_termination(results)
    return m


def objective(m):
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def freedom(m):
    """Unfixed variables in the active equalities, less the number of those."""
    rows = [row for row in m.component_data_objects(pyo.Constraint, active=True) if row.equality]
    used = {id(v) for row in rows for v in identify_variables(row.expr, include_fixed=False)}
    return len(used) - len(rows)


def printed(m):
    # Pyomo keeps one stale flag for all models, which any model's change after a solve advances.
    StaleFlagManager.mark_all_as_stale()
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()
