"""The rows that a transformation adds or keeps follow the components that they come from."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx
from textbook import dynamic, fix, minimum_energy, odes

import lowthrust as lt

from .schemes import GAUSS, HLGL, LEFT_RADAU, LOBATTO, RADAU, each, high_order, objective, solve
from .test_bad_input import refused

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Skip = pyo.Constraint.Skip
collocating_the_start = each(HLGL, LOBATTO, LEFT_RADAU)


def decay(m, rate):
    return pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == -rate * m.x[t] if t else Skip)


def two_rates():
    m = dynamic(1, x={})
    m.slow, m.part = decay(m, 1), pyo.Block()
    m.part.fast = decay(m, 3)
    m.x[0].fix(1)
    return m


@high_order
def test_a_deactivated_block_adds_no_row_at_an_end(scheme):
    m = minimum_energy()
    m.limit = pyo.Block(m.t, rule=lambda b, t: setattr(b, "cap", pyo.Constraint(expr=m.u[t] <= 1)))
    m.limit.deactivate()
    assert objective(solve(scheme(m, nfe=3))) == approx(2.3130353)


@collocating_the_start
@pytest.mark.parametrize("solver", ["lowthrust.ipopt", "pounce"])
@pytest.mark.parametrize("fast", ["part", "part.fast"])
@pytest.mark.parametrize(
    "switch_off",
    [lambda m: m.slow.deactivate(), lambda m: m.slow[:].deactivate(), lambda m: delattr(m, "slow")],
    ids=["whole", "slice", "deleted"],
)
def test_equations_can_be_swapped_after_the_transformation(scheme, solver, fast, switch_off):
    m = two_rates()
    m.find_component(fast).deactivate()
    assert solve(scheme(m, nfe=6), solver).x[1].value == approx(math.exp(-1), rel=1e-6)
    m = m.clone()
    switch_off(m)
    m.find_component(fast).activate()
    assert solve(m, solver).x[1].value == approx(math.exp(-3), rel=1e-6)


@collocating_the_start
def test_an_equation_added_later_must_not_skip_the_start(scheme):
    m = two_rates()
    m.part.deactivate()
    scheme(m, nfe=4).slow.deactivate()
    m.new = decay(m, 2)
    with pytest.raises(ValueError, match=r"'dx\[0.*\]' has no equation"):
        solve(m)
    m.new[0] = m.dx[0] == -2 * m.x[0]
    assert solve(m).x[1].value == approx(math.exp(-2), rel=1e-6)


@collocating_the_start
def test_an_equation_replaced_later_must_be_replaced_at_the_start(scheme):
    m = two_rates()
    m.part.deactivate()
    for t, row in scheme(m, nfe=4).slow.items():
        row.set_value(m.dx[t] == -2 * m.x[t])
    with pytest.raises(ValueError, match=r"'slow' was changed.*'slow_first_eq\[0\]'"):
        solve(m)
    m.slow_first_eq[0].set_value(m.dx[0] == -2 * m.x[0])
    assert solve(m).x[1].value == approx(math.exp(-2), rel=1e-6)


def change(m, t):
    return m.u[t] - m.u[m.t.prev(t)]


def in_a_constraint(m):
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: change(m, t) <= t - m.t.prev(t) if t else Skip)


def looking_ahead(m):
    def rule(m, t):
        return m.u[m.t.next(t)] - m.u[t] <= m.t.next(t) - t if t < 1 else Skip

    m.rate = pyo.Constraint(m.t, rule=rule)


def by_a_param_and_an_expression(m):
    m.step = pyo.Param(m.t, initialize=lambda m, t: t - m.t.prev(t) if t else 0)
    m.rise = pyo.Expression(m.t, rule=lambda m, t: change(m, t) if t else 0)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] <= m.step[t] if t else Skip)


def in_blocks(m):
    @m.Block(m.t)
    def rate(b, t):
        if t:
            b.row = pyo.Constraint(expr=change(m, t) <= t - m.t.prev(t))


@each(RADAU, GAUSS, HLGL)
@pytest.mark.parametrize(
    "limit", [in_a_constraint, looking_ahead, by_a_param_and_an_expression, in_blocks]
)
def test_a_rule_that_uses_a_neighbour_gets_the_new_one(scheme, limit):
    m = dynamic(1, x={})
    m.t.add(0.5)
    m.u = pyo.Var(m.t, bounds=(None, 9))
    odes(m, x=lambda m, t: m.u[t])
    fix(m, 0, x=0, u=0)
    m.far = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    limit(m)
    method = getattr(lt, {"hlgl": "HLGL"}.get(scheme.name, scheme.name.title()))
    assert lt.solve(m, method(nfe=4)).objective == approx(0.5, abs=1e-6)
    solve(scheme(m, nfe=4))
    assert [m.u[t].value for t in m.t if t < 1] == approx(list(m.t)[:-1], abs=1e-6)
    assert np.isclose(objective(m), 0.5)


def modes():
    m = minimum_energy()
    m.gentle, m.hard = Disjunct(), Disjunct()
    m.gentle.cap = pyo.Constraint(m.t, rule=lambda d, t: m.u[t] <= 1.7)
    m.hard.cap = pyo.Constraint(m.t, rule=lambda d, t: m.u[t] <= 2.7)
    m.mode = Disjunction(expr=[m.gentle, m.hard])
    return m


@each(RADAU, HLGL)
def test_the_constraints_in_a_disjunct_get_the_points(scheme):
    m = scheme(modes(), nfe=40)
    m.gentle.indicator_var.fix(True)
    m.hard.indicator_var.fix(False)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)
    assert objective(solve(m)) == approx(2.3878668, abs=1e-4)


def test_the_disjuncts_that_no_mesh_can_extend_are_refused():
    with pytest.raises(ValueError, match="is a Disjunct"):
        lt.solve(modes())
    m = modes()
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    refused(RADAU, m, "'gentle.cap' lies in a Disjunct that is already transformed")
    m = minimum_energy()
    m.each = Disjunct(m.t)
    refused(RADAU, m, "'each' is a Disjunct at each point")
    m = modes()
    m.gentle.du = DerivativeVar(m.u)
    refused(RADAU, m, "'gentle.du' lies in a Disjunct")


def test_a_transformation_carries_a_plain_edit_and_warns_of_another():
    def model(values):
        m = dynamic(1, x={})
        m.k = pyo.Param(m.t, initialize=1, mutable=True)
        odes(m, x=lambda m, t: m.k[t])
        fix(m, 0, x=0)
        m.k.store_values(values)
        return m

    assert solve(RADAU(model(2))).x[1].value == approx(2)
    with pytest.warns(UserWarning, match="'k' has values") as caught:
        m = RADAU(model({0: 2, 1: 3}))
    assert lt.Solution.from_model(solve(m)).warnings == [str(caught[0].message)]
