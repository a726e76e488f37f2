"""What is done to a model after its rules ran is honoured, refused or warned of: never lost."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pytest import approx
from textbook import dynamic, fix, minimise_integral, minimum_energy, odes

import lowthrust as lt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Skip = pyo.Constraint.Skip
FREE = 2 / (1 - math.exp(-2))  # the least energy of `minimum_energy`
CAPPED = 2.3878668  # with u <= 1.7, by integrating min(c e^t, 1.7) for the c that arrives


def solved(m, method=None, warning=None, **options):
    """A converged solution, with one warning that matches `warning` or with none."""
    if warning is None:
        sol = lt.solve(m, method, time_limit=60, **options)
    else:
        with pytest.warns(UserWarning, match=warning) as caught:
            sol = lt.solve(m, method, time_limit=60, **options)
        assert [(str(w.message), w.filename) for w in caught] == [(sol.warnings[0], __file__)]
    assert sol.converged and len(sol.warnings) == (warning is not None), sol.message
    return sol


def decaying(points=(0, 1), **param):
    """x' = -k(t) x from 1, so that x ends at exp(-integral of k)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.k = pyo.Param(m.t, **(param or {"initialize": 1, "mutable": True}))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k[t] * m.x[t])
    m.x[0].fix(1)
    return m


def exponent(sol):
    return -math.log(sol.to_dataframe()["x"].iloc[-1])


@pytest.mark.parametrize("method", ["radau", "hlgl", "gauss", "single-shooting"])
@pytest.mark.parametrize(
    "declared",
    [{"initialize": 1}, {"default": 1}, {"initialize": lambda m, t: 5 + t}, {}],
    ids=["value", "default", "rule", "nothing"],
)
def test_one_value_set_at_every_point_holds_at_all_times(declared, method):
    m = decaying(mutable=True, **declared)
    for t in m.t:
        m.k[t] = 2
    sol = solved(m, method)
    assert exponent(sol) == approx(2, abs=1e-5)
    assert sol.verify().max_error < 1e-6 and len(m.k) == len(m.t) == 2


def test_each_member_of_an_indexed_param_keeps_its_own_value():
    m = dynamic(1, x={})
    m.part = pyo.Block()
    m.part.k = pyo.Param("ab", m.t, default=0, mutable=True)
    odes(m, x=lambda m, t: m.part.k["a", t] + 10 * m.part.k["b", t])
    fix(m, 0, x=0)
    m.part.k["a", :] = 2
    m.part.k["b", :] = 3
    assert solved(m).at(1)["x"] == approx(32)


def test_a_param_in_a_bound_and_in_an_integrand():
    m = dynamic(1, x={})
    m.cap, m.aim = (pyo.Param(m.t, initialize=9, mutable=True) for _ in range(2))
    m.u = pyo.Var(m.t, bounds=lambda m, t: (None, m.cap[t]))
    odes(m, x=lambda m, t: m.u[t])
    fix(m, 0, x=0)
    minimise_integral(m, lambda m, t: (m.u[t] - m.aim[t]) ** 2)
    m.cap.store_values(1)
    m.aim.store_values(3)
    assert solved(m).objective == approx(4, abs=1e-6)


def test_a_level_table_overrides_its_default_with_a_warning():
    m = decaying(range(4), initialize=dict.fromkeys(range(4), 0.5), default=0)
    assert exponent(solved(m, warning="'k' .* made alike")) == approx(1.5, abs=1e-5)


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("table", [{0: 1, 1: 2, 2: 3}, {1: 2, 2: 2}], ids=["whole", "part"])
def test_a_table_with_a_default_is_refused_with_a_way_out_that_works(table, mutable):
    with pytest.raises(ValueError, match=r"'k' .*numpy\.interp.*after_discretization"):
        lt.solve(decaying(range(3), initialize=table, default=0, mutable=mutable))
    m = decaying(range(3), initialize=lambda m, t: np.interp(t, [0, 1, 2], [1, 2, 3]))
    assert exponent(solved(m)) == approx(4, abs=1e-4)


def test_a_table_stands_where_the_mesh_adds_no_point():
    table = {0: 0.1, 1: 0.2, 2: 0.3}
    m = decaying(range(3), initialize=table)
    assert solved(m, lt.Euler(nfe=2)).at(2)["x"] == approx(0.9 * 0.8)
    with pytest.raises(ValueError, match="'k'"):  # the default is a step, which adds twin points
        lt.solve(decaying(range(3), initialize=table, default=0), lt.Euler(nfe=2))


def test_a_table_of_measurements_or_starting_values_is_no_edit():
    m = dynamic(2, x={})
    m.t.add(1)
    m.seen = pyo.Param(m.t, initialize={0: 0, 1: 3, 2: 6}, default=0)
    m.y = pyo.Var(m.t, initialize=lambda m, t: m.seen[t])
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])
    m.speed = pyo.Var()
    odes(m, x=lambda m, t: m.speed)
    m.misfit = pyo.Objective(rule=lambda m: sum((m.x[t] - m.seen[t]) ** 2 for t in (0, 1, 2)))
    assert solved(m).parameters["speed"] == approx(3)


def test_a_value_set_at_one_instant_is_warned_of():
    m = decaying((0, 0.5, 1))
    m.k[0] = 7
    assert exponent(solved(m, warning="'k' .* instants only")) == approx(1, abs=1e-5)


def cap(b, t):
    b.row = pyo.Constraint(expr=b.model().u[t] <= 1.7)


@pytest.mark.parametrize("method", ["radau", "lobatto", "multiple-shooting", "indirect"])
@pytest.mark.parametrize(
    ("in_blocks", "switch_off"),
    [
        (False, lambda m: m.cap[:].deactivate()),
        (False, lambda m: m.cap.clear()),
        (True, lambda m: m.cap.deactivate()),
        (True, lambda m: m.cap[:].deactivate()),
        (True, lambda m: m.cap[:].row.deactivate()),
        (True, lambda m: [block.del_component("row") for block in m.cap.values()]),
    ],
    ids=["slice", "cleared", "block", "slice of blocks", "within blocks", "deleted from blocks"],
)
def test_what_is_switched_off_at_every_point_stays_off(in_blocks, switch_off, method):
    m = minimum_energy()
    rule = lambda m, t: m.u[t] <= 1.7  # noqa: E731
    m.cap = pyo.Block(m.t, rule=cap) if in_blocks else pyo.Constraint(m.t, rule=rule)
    switch_off(m)
    assert solved(m, method).objective == approx(FREE, abs=1e-4)


def test_a_constraint_that_is_switched_off_for_a_while_is_refused():
    m = dynamic(2, x={})
    m.t.add(1)
    m.u = pyo.Var(m.t)
    odes(m, x=lambda m, t: m.u[t])
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 1)
    m.cap[1].deactivate()
    m.cap[2].deactivate()
    with pytest.raises(ValueError, match=r"'cap' is .*deactivated.*Constraint\.Skip"):
        lt.solve(m)


def test_a_deleted_member_does_not_come_back():
    m = dynamic(1, x={})
    odes(m, x=lambda m, t: 1)
    fix(m, 0, x=0)
    m.above = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= 0.01)
    del m.above[0]
    assert solved(m, lt.Radau(nfe=2), "'above' .* instants only").at(1)["x"] == approx(1)


def test_an_equation_overwritten_at_both_ends_states_boundary_conditions():
    m = dynamic(1, x={})
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == 2)
    for t in m.t:
        m.ode[t].set_value(m.x[t] == 0)
    sol = solved(m, lt.Gauss(nfe=4), warning="'ode' .* instants only")
    assert sol.at(0.5)["x"] == approx(-0.25)


@pytest.mark.parametrize("method", ["radau", "hlgl", "single-shooting", "indirect"])
@pytest.mark.parametrize("what", ["loss", "ode"])
def test_one_formula_put_at_every_point_is_used_throughout(what, method):
    m = dynamic(1, x={})
    m.u = pyo.Var(m.t)
    m.loss = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.loss[t])
    fix(m, 0, x=0)
    fix(m, 1, x=1)
    minimise_integral(m, lambda m, t: m.u[t] ** 2)
    for t in m.t:
        if what == "loss":
            m.loss[t] -= m.x[t] + m.u[t]
        else:
            m.ode[t] = m.dx[t] == 2 * m.u[t]
    sol = solved(m, method, warning=f"'{what}' is not what its rule gives")
    assert sol.objective == approx(0.25, abs=1e-5)


def test_a_formula_that_changes_with_time_is_refused():
    m = decaying()
    for t in m.t:
        m.ode[t].set_value(m.dx[t] == -(1 + t) * m.x[t])
    with pytest.raises(ValueError, match=r"'ode' is not what its rule gives.*declare it again"):
        lt.solve(m)


def test_rules_that_share_a_loop_variable_keep_their_own_values():
    m = dynamic(1, x={}, y={})
    for name, rate in (("x", 1), ("y", 2)):
        rule = lambda m, t: m.component("d" + name)[t] == rate  # noqa: B023, E731
        m.add_component(name + "_ode", pyo.Constraint(m.t, rule=rule))
    fix(m, 0, x=0, y=0)
    sol = solved(m, warning="'x_ode' .* loop variable")
    assert sol.at(1).tolist() == approx([1, 2])


def test_a_bound_set_on_a_whole_control_holds_throughout():
    m = minimum_energy()
    m.u.setub(1.7)
    assert solved(m, warning="'u' has a bound .* all times").objective == approx(CAPPED, abs=1e-5)


def test_a_bound_or_a_domain_lifted_from_a_whole_variable_is_gone():
    m = dynamic(1, x={"bounds": (None, 0.5)})
    m.u = pyo.Var(m.t, within=pyo.NonPositiveReals)
    odes(m, x=lambda m, t: m.u[t] - m.x[t])
    fix(m, 0, x=0)
    m.x.setub(None)
    m.u.domain = pyo.Reals
    fix(m, 1, x=1)
    minimise_integral(m, lambda m, t: m.u[t] ** 2)
    assert solved(m).objective == approx(FREE, abs=1e-5)


def test_an_input_fixed_at_three_points_or_more_is_fixed_throughout():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    odes(m, x=lambda m, t: m.u[t])
    fix(m, 0, x=0)
    m.u.fix(3)
    assert solved(m).at(2)["x"] == approx(6)


def listed(m):
    m.caps = pyo.ConstraintList()
    for t in m.t:
        m.caps.add(m.u[t] <= 5 + t)


def named_one_by_one(m):
    for t in m.t:
        m.add_component(f"caps{t}", pyo.Constraint(expr=m.u[t] <= 5))


def summed(m):
    m.caps = pyo.Constraint(expr=sum(m.u[t] for t in m.t) <= 99)


def summed_by_a_rule(m):
    m.caps = pyo.Constraint(rule=lambda m: sum(m.x[t] for t in m.t) <= 99)


@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        (listed, "'caps' is stated at each point.*ConstraintList"),
        (named_one_by_one, "'caps1' is stated at each point"),
        (summed, "'caps' refers to the points.*Integral"),
        (summed_by_a_rule, "'caps' refers to the points"),
        (lambda m: m.x.setub(5), "'x' has a bound at every point"),
        (lambda m: m.u.fix(2.3130353), "'u' is fixed at every point.*after_discretization"),
    ],
)
def test_what_may_be_meant_for_the_ends_alone_holds_there_with_a_warning(edit, warning):
    m = minimum_energy()
    edit(m)
    assert solved(m, warning=warning).objective == approx(FREE, abs=1e-5)


def test_boundary_conditions_in_a_list_raise_no_warning():
    m = dynamic(1, x={})
    m.u = pyo.Var(m.t)
    odes(m, x=lambda m, t: m.u[t] - m.x[t])
    m.x_ode[0].deactivate()
    m.ends = pyo.ConstraintList()
    for t in m.t:
        m.ends.add(m.x[t] == t)
    minimise_integral(m, lambda m, t: m.u[t] ** 2)
    assert solved(m).objective == approx(FREE, abs=1e-5)


@pytest.mark.parametrize("rename", [False, True])
def test_scale_model_is_refused_before_the_mesh(rename):
    m = minimum_energy()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.u] = 3
    assert solved(m).objective == approx(FREE, abs=1e-5)
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=rename)
    with pytest.raises(ValueError, match=r"core\.scale_model has scaled.*Suffix"):
        lt.solve(m)


def regulator(points=(0, 1)):
    """Two Integrals whose sum has the least value 2 tanh(end)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    odes(m, x=lambda m, t: m.u[t])
    fix(m, 0, x=1)
    m.miss = Integral(m.t, rule=lambda m, t: 2 * m.x[t] ** 2)
    m.effort = Integral(m.t, rule=lambda m, t: 2 * m.u[t] ** 2)
    return m


def added(m):
    total = 0
    for part in (m.miss, m.effort):
        total += part
    return total


def subtracted(m):
    total = m.effort
    total -= -m.miss
    return total


def multiplied(m):
    first, second = m.miss, m.effort
    first *= 3
    second /= 2
    return first / 3 + 2 * second


def taken_apart_twice(m):
    return (added(m) + added(m)) / 2


@pytest.mark.parametrize("points", [(0, 1), (0, 2), (0, 0.3, 1)], ids=str)
@pytest.mark.parametrize("total", [added, subtracted, multiplied, taken_apart_twice])
def test_an_integral_in_an_in_place_operation_is_still_integrated(total, points):
    m = regulator(points)
    m.total = pyo.Expression(expr=total(m))
    m.cost = pyo.Objective(expr=m.total)
    assert solved(m).objective == approx(2 * math.tanh(points[-1]), abs=1e-6)
    pyo.TransformationFactory("lowthrust.gauss").apply_to(m)
    pyo.SolverFactory("lowthrust.ipopt").solve(m)
    assert m.cost() == approx(2 * math.tanh(points[-1]), abs=1e-6)


def test_so_is_a_linear_one_whose_trapezoid_is_a_plain_sum():
    m = dynamic(2, x={})
    odes(m, x=lambda m, t: 3 * t**2)
    fix(m, 0, x=0)
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    total = m.area
    total += m.x[2]
    m.cost = pyo.Objective(expr=total)
    assert solved(m).objective == approx(4 + 8)


def test_an_integral_that_was_itself_changed_is_refused():
    m = regulator()
    m.miss += m.effort
    m.cost = pyo.Objective(expr=m.miss)
    with pytest.raises(ValueError, match=r"'miss' is not what its rule gives.*\+="):
        lt.solve(m)


def test_a_rule_over_time_that_takes_an_integral_apart_is_refused():
    m = regulator()
    m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= added(m))
    with pytest.raises(ValueError, match="'below' takes the Integral 'miss' apart"):
        lt.solve(m)
