"""Random small optimal control problems, written in many Pyomo idioms, with independent answers.

Each is the convex problem

    minimise  integral of (q (x - r)^2 + u^2) dt  +  w x(end)^2
    with      x' = u - a(t) x + f(t)

and perhaps a final value, a cap on u, a limit on its rate, or a start that is tied to u(0).
`optimum` solves it by bounded least squares on a fine grid, with no Pyomo and no lowthrust.
`Writer` states it in idioms drawn at random, many of which edit the model after declaring it.
"""

import math
import random
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.optimize import lsq_linear

import lowthrust as lt

Skip = pyo.Constraint.Skip
STEPS = 240  # of the reference, whose error falls with their square: about 1e-5 of the cost
AGREEMENT = 5e-4  # relative. A lost component changes the cost by a hundredth or more
TOL = 3e-5

IDIOMS = {
    "points": ["ends", "ends", "inner", "added late"],
    "ode": [
        "plain",
        "implicit",
        "skips first",
        "first deactivated",
        "first deleted",
        "algebraic",
        "expression",
        "closure",
        "in a block",
        "in a block over time",
        "indexed",
        "states start",
    ],
    "decay": [
        "number",
        "scalar param set",
        "fixed var",
        "rule",
        "param rule",
        "store_values",
        "set in a loop",
        "level table",
        "sloping table",
        "sloping param set",
        "param in blocks",
        "expression replaced",
        "expression replaced by time",
        "equation replaced",
        "slices swapped",
        "equation replaced by time",
        "loop variable",
        "callback",
        "scaled",
    ],
    "forcing": ["none", "none", "none", "cosine", "step", "fixed var", "callback", "callback step"],
    "limit": [
        "none",
        "bounds",
        "bounds rule",
        "constraint",
        "ranged",
        "block",
        "setub",
        "loosened",
        "list",
        "copied set",
        "added to blocks",
        "deactivated",
        "slice deactivated",
        "cleared",
        "block deactivated",
        "blocks deactivated",
        "deactivated in blocks",
        "callback",
        "rate",
    ],
    "start": ["fix", "fix", "constraint", "list", "equal bounds", "with control", "with rate"],
    "cost": [
        "one",
        "sum",
        "+=",
        "*=",
        "quicksum",
        "objective +=",
        "indexed",
        "state",
        "maximise",
        "epigraph",
        "integral changed",
    ],
}


@dataclass
class Problem:
    first: float
    last: float
    q: float
    r: float
    w: float
    start: tuple[float, float]  # the range of x(first)
    final: float | None
    a: Callable[[float], float]
    f: Callable[[float], float] = lambda t: 0.0
    lower: float = -math.inf
    upper: float = math.inf
    rate: float | None = None


def optimum(p, steps=STEPS):
    """The least cost, and the controls. u is constant over each step of the midpoint rule."""
    h = (p.last - p.first) / steps
    # Every quantity is a row of coefficients of the unknowns: x(first), the controls, and 1.
    unit = np.eye(steps + 2)
    x, one, u = unit[0], unit[-1], unit[1:-1]
    lower, upper = np.full(steps, p.lower), np.full(steps, p.upper)
    if p.rate is not None:  # the unknowns are then u(first) and its increments
        u = np.cumsum(u, axis=0)
        lower[1:], upper[1:] = -p.rate * h, p.rate * h
    residuals = list(math.sqrt(h) * u)
    for k in range(steps):
        t = p.first + (k + 0.5) * h
        middle = (x + h / 2 * (u[k] + p.f(t) * one)) / (1 + h / 2 * p.a(t))
        residuals.append(math.sqrt(p.q * h) * (middle - p.r * one))
        x = 2 * middle - x
    residuals.append(math.sqrt(p.w) * x)
    cost_rows = len(residuals)
    if p.final is not None:
        residuals.append(1e4 * (x - p.final * one))
    matrix = np.array(residuals)
    bounds = np.r_[p.start[0] - 1e-12, lower], np.r_[p.start[1] + 1e-12, upper]
    found = np.append(lsq_linear(matrix[:, :-1], -matrix[:, -1], bounds, method="bvls").x, 1.0)
    return float(np.sum((matrix[:cost_rows] @ found) ** 2)), u @ found


@dataclass
class Case:
    seed: int
    idioms: dict[str, str]
    problem: Problem
    knots: list[float]  # between the phases, with both ends
    cost: float = math.nan
    # Components with two plausible readings. Another answer is excused if a warning names one.
    ambiguous: set[str] = field(default_factory=set)
    may_be_refused: bool = False  # by collocation, which takes everything else

    def build(self):
        """The model, its `after_discretization` or None, and the sign of its objective."""
        return Writer(self).model()


def draw(seed):
    rng = random.Random(seed)
    # Half the features stay plain, so that one refusal does not hide too many others.
    idioms = {k: rng.choice(v) if rng.random() < 0.6 else v[0] for k, v in IDIOMS.items()}
    first = rng.choice([0, 0, 1, -2.5])
    last = first + rng.choice([1, 2, 1.5])
    a0, x0 = rng.uniform(0.3, 1.5), rng.uniform(-1, 0)
    p = Problem(
        first,
        last,
        q=rng.uniform(1, 5),
        r=rng.uniform(1.5, 2.5),
        w=rng.choice([0, 0.5]),
        start=(x0, x0),
        final=None,
        a=lambda t: a0,
    )
    if idioms["decay"].endswith("by time") or idioms["decay"].startswith("sloping"):
        p.a = lambda t: a0 + 0.6 * (t - first)
    elif idioms["decay"] in ("rule", "param rule", "callback"):
        p.a = lambda t: a0 + 0.5 * math.sin(4 * t)
    jump = first + (last - first) / 3
    p.f = {
        "none": p.f,
        "cosine": lambda t: math.cos(3 * t),
        "callback": lambda t: 0.5 * math.cos(25 * t) - 0.4,
        "fixed var": lambda t: -0.7,
    }.get(idioms["forcing"], lambda t: -1.0 if t <= jump else 0.5)
    if idioms["ode"] == "states start":
        idioms["start"] = "in the rule"
    if idioms["limit"] in ("none", "rate") and rng.random() < 0.4:
        p.final = rng.uniform(0, 1)
    _add_limits(p, idioms)
    phases = 1 if idioms["limit"] == "rate" else rng.choice([1, 1, 1, 2, 3])
    case = Case(seed, idioms, p, np.linspace(first, last, phases + 1).tolist())
    case.cost = optimum(p)[0]
    return case


def _add_limits(p, idioms):
    """Limits that are active at the optimum."""
    u = optimum(p, 30)[1]
    if idioms["limit"] in ("bounds", "bounds rule", "constraint", "ranged", "block", "setub"):
        p.upper = 0.6 * float(u.max())
    elif idioms["limit"] in ("list", "copied set", "added to blocks", "callback"):
        p.upper = 0.7 * float(u.max())
    elif idioms["limit"] == "rate":
        p.rate = 0.4 * float(np.abs(np.diff(u)).max()) * 30 / (p.last - p.first)
    if idioms["start"] in ("with control", "with rate"):
        if idioms["limit"] not in ("bounds", "constraint", "ranged", "block"):
            idioms["start"] = "fix"
        else:  # u(first) is tied to x(first), and its cap then holds the start back
            p.start = (-math.inf, p.start[0])


class Writer:
    def __init__(self, case):
        self.case, self.p, self.idioms = case, case.problem, case.idioms
        self.callbacks = []  # each takes a phase of the discretized model

    def model(self):
        m, knots = pyo.ConcreteModel(), self.case.knots
        count = len(knots) - 1
        if count > 1:
            m.phase = pyo.Block(range(count))
        phases = self.phases(m)
        for number, b in enumerate(phases):
            self.write_phase(b, knots[number], knots[number + 1], number == 0)
        for number in range(1, count):
            m.add_component(f"link{number}", lt.link(phases[number - 1], phases[number], only="x"))
        self.write_start(phases[0])
        if self.p.final is not None:
            phases[-1].x[knots[-1]].fix(self.p.final)
        sign = self.write_cost(m, phases)
        if self.idioms["decay"] == "scaled":
            m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
            m.scaling_factor[phases[0].u] = 3
            pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
            self.case.may_be_refused = True
        return m, self.after_discretization if self.callbacks else None, sign

    def phases(self, m):
        return list(m.phase.values()) if len(self.case.knots) > 2 else [m]

    def after_discretization(self, m):
        for callback in set(self.callbacks):
            for b in self.phases(m):
                callback(b)

    def write_phase(self, b, first, last, is_first):
        inner = [first + 0.25 * (last - first), first + 0.6 * (last - first)]
        points = self.idioms["points"]
        b.t = ContinuousSet(bounds=(first, last), initialize=inner if points == "inner" else [])
        b.x = pyo.Var(b.t, initialize=0)
        b.u = pyo.Var(b.t, initialize=0, bounds=self.declared_bounds())
        b.dx = DerivativeVar(b.x)
        self.write_ode(b, is_first)
        self.write_limit(b)
        if points == "added late":
            b.t.add(inner[1])

    def declared_bounds(self):
        upper = self.p.upper
        return {
            "bounds": (None, upper),
            "bounds rule": lambda b, t: (None, upper),
            "loosened": (None, 0.2),
        }.get(self.idioms["limit"])

    def forcing(self, b):
        """A function of a phase and a time, for the rule."""
        idiom, f = self.idioms["forcing"], self.p.f
        if not idiom.startswith(("fixed", "callback")):
            return lambda b, t: f(t)
        b.f = pyo.Var(b.t, initialize=0)
        if idiom == "fixed var":
            b.f.fix(f(0))
            if len(b.t) == 2:
                self.case.ambiguous.add("f")
        else:
            self.callbacks.append(self.fix_forcing)
        return lambda b, t: b.f[t]

    def fix_forcing(self, b):
        for t in b.t:
            b.f[t].fix(self.p.f(t))

    def set_decay(self, b):
        for t in b.t:
            b.a[t] = self.p.a(t)

    def decay(self, b):
        """The term a(t) x for the rule, and what to do once the equation is declared."""
        idiom, a = self.idioms["decay"], self.p.a
        if idiom.startswith("sloping") or idiom.endswith("by time"):
            self.case.may_be_refused = True
        if idiom in ("scalar param set", "fixed var"):
            is_var = idiom == "fixed var"
            b.a = pyo.Var(initialize=9) if is_var else pyo.Param(initialize=9, mutable=True)
            return lambda b, t: b.a * b.x[t], lambda: (b.a.fix if is_var else b.a.set_value)(a(0))
        if idiom.startswith("expression replaced"):
            b.loss = pyo.Expression(b.t, rule=lambda b, t: 9 * b.x[t])
            return lambda b, t: b.loss[t], lambda: [b.loss[t].set_value(a(t) * b.x[t]) for t in b.t]
        if idiom == "param in blocks":
            b.cell = pyo.Block(b.t, rule=_with_param)
            return (
                lambda b, t: b.cell[t].a * b.x[t],
                lambda: [b.cell[t].a.set_value(a(0)) for t in b.t],
            )
        if idiom == "loop variable":
            data = {"a": a(0)}
            return lambda b, t: data["a"] * b.x[t], lambda: data.update(a=9)
        if idiom.startswith("equation replaced") or idiom == "slices swapped":
            return lambda b, t: 9 * b.x[t], lambda: None
        if idiom in ("number", "rule", "scaled"):
            return lambda b, t: a(t) * b.x[t], lambda: None
        if idiom.endswith("table"):
            b.a = pyo.Param(b.t, initialize={t: a(t) for t in b.t}, default=9)
        elif idiom == "param rule":
            b.a = pyo.Param(b.t, initialize=lambda b, t: a(t))
        else:
            b.a = pyo.Param(b.t, initialize=9, mutable=True)
        edit = {
            "store_values": lambda: b.a.store_values(a(0)),
            "set in a loop": lambda: self.set_decay(b),
            "sloping param set": lambda: self.set_decay(b),
            "callback": lambda: self.callbacks.append(self.set_decay),
        }
        return lambda b, t: b.a[t] * b.x[t], edit.get(idiom, lambda: None)

    def write_ode(self, b, is_first):
        forcing, (loss, edit), a = self.forcing(b), self.decay(b), self.p.a
        idiom, decay = self.idioms["ode"], self.idioms["decay"]

        def rate(b, t):
            return b.u[t] - loss(b, t) + forcing(b, t)

        def true_equation(b, t):
            return b.dx[t] == b.u[t] - a(t) * b.x[t] + forcing(b, t)

        if decay.startswith("equation replaced") or decay == "slices swapped":
            idiom = idiom if idiom in ("skips first", "implicit", "states start") else "plain"
        self.declare_ode(b, rate, idiom if is_first or idiom != "states start" else "plain")
        edit()
        stated = [t for t in b.t if t > b.t.first() or idiom != "states start" or not is_first]
        if decay.startswith("equation replaced"):
            for t in filter(b.ode.__contains__, stated):
                b.ode[t].set_value(true_equation(b, t))
        elif decay == "slices swapped":
            b.other = pyo.Constraint(b.t, rule=true_equation)
            for t in filter(b.ode.__contains__, stated):
                b.ode[t].deactivate()
        time_in_formula = self.idioms["forcing"] in ("cosine", "step")
        if decay.startswith(("equation", "slices", "loop")):
            if time_in_formula or idiom == "states start":
                self.case.may_be_refused = True
            if len(b.t) == 2 and idiom in ("skips first", "states start", "first deleted"):
                self.case.ambiguous.add("ode")  # one member shows nothing of its course in time
            if idiom == "first deactivated" or time_in_formula:
                self.case.ambiguous |= {"ode", "net", "define", "over"}

    def declare_ode(self, b, rate, idiom):
        x0 = self.p.start[0]
        rules = {
            "implicit": lambda b, t: 2 * (b.dx[t] - rate(b, t)) == 0,
            "skips first": lambda b, t: b.dx[t] == rate(b, t) if t > b.t.first() else Skip,
            "states start": lambda b, t: b.dx[t] == rate(b, t) if t > b.t.first() else b.x[t] == x0,
            "algebraic": lambda b, t: b.dx[t] == b.net[t],
            "expression": lambda b, t: b.dx[t] == b.net[t],
            "closure": lambda _, t: b.dx[t] == rate(b, t),
        }
        if idiom == "algebraic":
            b.net = pyo.Var(b.t, initialize=0)
            b.define = pyo.Constraint(b.t, rule=lambda b, t: b.net[t] == rate(b, t))
        elif idiom == "expression":
            b.net = pyo.Expression(b.t, rule=rate)
        if idiom == "in a block":
            b.part = pyo.Block()
            b.part.ode = pyo.Constraint(b.t, rule=lambda _, t: b.dx[t] == rate(b, t))
        elif idiom == "in a block over time":

            @b.Block(b.t)
            def over(cell, t):
                phase = cell.parent_block()
                cell.ode = pyo.Constraint(expr=phase.dx[t] == rate(phase, t))

        elif idiom == "indexed":
            b.ode = pyo.Constraint(["x"], b.t, rule=lambda b, _, t: b.dx[t] == rate(b, t))
        else:
            b.ode = pyo.Constraint(b.t, rule=rules.get(idiom, lambda b, t: b.dx[t] == rate(b, t)))
        if idiom == "first deactivated":
            b.ode[b.t.first()].deactivate()
        elif idiom == "first deleted":
            del b.ode[b.t.first()]

    def write_limit(self, b):
        idiom, limit = self.idioms["limit"], self.p.rate
        cap = self.p.upper if self.p.upper < math.inf else 0.2  # which must then have no effect

        def in_block(cell, t):
            cell.row = pyo.Constraint(expr=cell.parent_block().u[t] <= cap)

        def rate(b, t):
            if t == b.t.first():
                return Skip
            before = b.t.prev(t)
            return (-limit * (t - before), b.u[t] - b.u[before], limit * (t - before))

        if idiom in ("constraint", "deactivated", "slice deactivated", "cleared"):
            b.cap = pyo.Constraint(b.t, rule=lambda b, t: b.u[t] <= cap)
        elif idiom == "ranged":
            b.cap = pyo.Constraint(b.t, rule=lambda b, t: (-99, b.u[t], cap))
        elif idiom == "rate":
            b.cap = pyo.Constraint(b.t, rule=rate)
        elif idiom == "added to blocks":
            b.cap = pyo.Block(b.t)
            for t in b.t:
                in_block(b.cap[t], t)
        elif "block" in idiom:
            b.cap = pyo.Block(b.t, rule=in_block)
        elif idiom == "list":
            b.cap = pyo.ConstraintList()
            for t in b.t:
                b.cap.add(b.u[t] <= cap)
        elif idiom == "copied set":
            b.cap = pyo.Constraint(list(b.t), rule=lambda b, t: b.u[t] <= cap)
        if idiom in ("list", "copied set", "added to blocks"):
            self.case.ambiguous.add("cap")
        edits = {
            "setub": lambda: b.u.setub(cap),
            "loosened": lambda: b.u.setub(None),
            "deactivated": lambda: b.cap.deactivate(),
            "block deactivated": lambda: b.cap.deactivate(),
            "slice deactivated": lambda: b.cap[:].deactivate(),
            "blocks deactivated": lambda: b.cap[:].deactivate(),
            "deactivated in blocks": lambda: b.cap[:].row.deactivate(),
            "cleared": lambda: b.cap.clear(),
            "callback": lambda: self.callbacks.append(self.set_cap),
        }
        edits.get(idiom, lambda: None)()

    def set_cap(self, b):
        b.u.setub(self.p.upper)

    def write_start(self, b):
        idiom, p, t = self.idioms["start"], self.p, b.t.first()
        x0 = p.start[1]
        if idiom == "fix":
            b.x[t].fix(x0)
        elif idiom == "constraint":
            b.start = pyo.Constraint(expr=b.x[t] == x0)
        elif idiom == "list":
            b.start = pyo.ConstraintList()
            b.start.add(2 * b.x[t] == 2 * x0)
        elif idiom == "equal bounds":
            b.x[t].bounds = x0, x0
        elif idiom == "with control":
            b.start = pyo.Constraint(expr=b.x[t] - b.u[t] == x0 - p.upper)
        elif idiom == "with rate":  # the same, with u(first) written by the equation of motion
            u = b.dx[t] + p.a(t) * b.x[t] - p.f(t)
            b.start = pyo.Constraint(expr=b.x[t] - u == x0 - p.upper)
            if self.idioms["ode"] in ("skips first", "first deactivated", "first deleted"):
                b.start.set_value(b.x[t] - b.u[t] == x0 - p.upper)

    def write_cost(self, m, phases):
        idiom, p = self.idioms["cost"], self.p

        def miss(b, t):
            # The second term is zero, but keeps the problem regular if f is taken to be free.
            is_fixed = self.idioms["forcing"] == "fixed var"
            return p.q * (b.x[t] - p.r) ** 2 + ((b.f[t] - p.f(t)) ** 2 if is_fixed else 0)

        def running(b, t):
            return miss(b, t) + b.u[t] ** 2

        terms = []
        for b in phases:
            if idiom == "state":
                b.paid = pyo.Var(b.t, initialize=0)
                b.dpaid = DerivativeVar(b.paid)
                b.pay = pyo.Constraint(b.t, rule=lambda b, t: b.dpaid[t] == running(b, t))
                b.paid[b.t.first()].fix(0)
                terms.append(b.paid[b.t.last()])
            elif idiom == "indexed":
                b.parts = Integral(
                    [0, 1], b.t, wrt=b.t, rule=lambda b, k, t: b.u[t] ** 2 if k else miss(b, t)
                )
                terms += b.parts.values()
            elif idiom == "one":
                b.running = Integral(b.t, rule=running)
                terms.append(b.running)
            else:
                b.miss = Integral(b.t, rule=miss)
                b.effort = Integral(b.t, rule=lambda b, t: b.u[t] ** 2)
                terms += [b.miss, b.effort]
        if p.w:
            terms.append(p.w * phases[-1].x[p.last] ** 2)
        return self.write_objective(m, phases[0], terms)

    def write_objective(self, m, b, terms):
        idiom, total = self.idioms["cost"], sum(terms)
        if idiom in ("+=", "indexed", "epigraph"):
            total = 0
            for term in terms:
                total += term
        elif idiom == "*=":
            total = terms[0]
            total *= 4
            total = total / 4 + sum(terms[1:])
        elif idiom == "quicksum":
            total = pyo.quicksum(terms)
        elif idiom == "integral changed":
            b.miss += b.effort
            total = b.miss + sum(terms[2:])
            self.case.may_be_refused = True
        if idiom == "objective +=":
            m.cost = pyo.Objective(expr=terms[0])
            for term in terms[1:]:
                m.cost.expr += term
        elif idiom == "epigraph":
            m.bound = pyo.Var(initialize=10)
            m.above = pyo.Constraint(expr=total <= m.bound)
            m.cost = pyo.Objective(expr=m.bound)
        elif idiom == "maximise":
            m.cost = pyo.Objective(expr=-total, sense=pyo.maximize)
        else:
            m.cost = pyo.Objective(expr=total)
        return -1 if idiom == "maximise" else 1


def _with_param(cell, t):
    cell.a = pyo.Param(initialize=9, mutable=True)


COLLOCATION = {
    "radau": lt.Radau(),
    "hlgl": lt.HLGL(),
    "gauss": lt.Gauss(),
    "lobatto": lt.Lobatto(),
}
METHODS = COLLOCATION | {
    "euler": lt.Euler(nfe=240),
    "single-shooting": lt.SingleShooting(),
    "multiple-shooting": lt.MultipleShooting(),
    "indirect": lt.Indirect(),
    "hddp": lt.HDDP(),
}
EULER_AGREEMENT = 3e-2  # Euler's method is of first order, and is not refined

RIGHT, REFUSED, NOT_CONVERGED, WARNED, FALSE = (
    "right",
    "refused",
    "not converged",
    "warned",
    "false",
)


def judge(case, name):
    """How the method `name` does on a case, and a line that says why."""
    model, callback, sign = case.build()
    options = {"tol": None if name == "euler" else TOL, "time_limit": 20}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            sol = lt.solve(model, METHODS[name], after_discretization=callback, **options)
        except ValueError as error:
            return REFUSED, str(error)
    if not sol.converged:
        return NOT_CONVERGED, sol.message
    error = abs(sign * sol.objective / case.cost - 1)
    said = f"{sign * sol.objective:.6g} for {case.cost:.6g}. {' '.join(sol.warnings)}"
    if error < (EULER_AGREEMENT if name == "euler" else AGREEMENT):
        return RIGHT, said
    named = {part for text in sol.warnings for part in _names_in(text)}
    return WARNED if named & case.ambiguous else FALSE, said


def _names_in(warning):
    return [part.split("[")[0] for part in warning.split("'")[1].split(".")]
