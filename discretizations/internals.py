"""Every use of Pyomo's private attributes, so that a new Pyomo can break only this file."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.core import ConstraintList, Var
from pyomo.core.base.initializer import Initializer, InitializerBase


def stored(component: Any) -> dict[Any, Any]:
    """The members that exist, by index. Looking here never runs a rule."""
    return component._data


def call_rule(component: Any, index: Any) -> Any:
    """Run a component's rule without storing the result; None if it has no rule for `index`."""
    rule = component._rule
    if rule is None or rule.contains_indices():
        return None
    return rule(component.parent_block(), index)


def index_of(member: Any) -> Any:
    """A member's index, even after its component has been given another member there."""
    return member._index if member.parent_component().is_indexed() else None


def has_function(component: Any) -> bool:
    """Whether a Constraint, Expression or Objective has a rule that is called for each member."""
    return hasattr(component._rule, "_fcn") and not isinstance(component, ConstraintList)


def set_param(param: Any, index: Any, value: Any) -> None:
    """Give a Param a value, even if it is immutable."""
    if param.mutable:
        param[index] = value
    else:
        param._data[index] = value


class _WatchedMembers(dict[Any, Any]):
    def __init__(self, members: dict[Any, Any]) -> None:
        super().__init__(members)
        self.reads: set[Any] = set()

    def __getitem__(self, index: Any) -> Any:
        self.reads.add(index)
        return super().__getitem__(index)

    def get(self, index: Any, default: Any = None) -> Any:
        self.reads.add(index)
        return super().get(index, default)


def watch_reads(component: Any) -> set[Any]:
    """A set that gains every index at which the component is read from now on."""
    if not isinstance(component._data, _WatchedMembers):
        component._data = _WatchedMembers(component._data)
    return component._data.reads


def shares_terms(first: Any, second: Any) -> bool:
    """Whether one sum was made by adding to the other, for which Pyomo extends one list."""
    return first._args is second._args


def call_bounds_rule(var: Any, index: Any) -> None:
    if var._rule_bounds is not None:
        var._rule_bounds(var.parent_block(), index)


def bounds_of(variables: Iterable[Any]) -> list[tuple[float | None, float | None]]:
    """Each variable's `bounds`, worked out once for all that hold the same objects."""
    known: dict[tuple[int, int, int], Any] = {}
    return [
        known.get(key := (id(var._lb), id(var._ub), id(var._domain)))
        or known.setdefault(key, var.bounds)
        for var in variables
    ]


def has_bounds_by_index(var: Any) -> bool:
    """Whether a Var's declared bounds come from a rule or a table."""
    return var._rule_bounds is not None and not var._rule_bounds.constant()


def apply_operation(node: Any, arguments: list[float]) -> Any:
    """The value of one node of an expression, given the values of its arguments."""
    return node._apply_operation(arguments)


def create(component: Any, index: Any) -> Any:
    """Make a member of a Var, Block, Param or Expression, without checking the index."""
    return component._getitem_when_not_present(index)


def create_like(first: Any, index: Any) -> None:
    """Make another member of a Var whose rules give all the domain and bounds of `first`."""
    var = first.parent_component()
    member = var._data[index] = first.copy(first)
    member._index = index
    if var._rule_init is not None:
        member.set_value(var._rule_init(var.parent_block(), index))


def is_dense(var: Any) -> bool:
    """Whether a Var was given a member for every index that it had when it was declared."""
    return bool(var._dense)


def has_alike_members(var: Any) -> bool:
    return var._rule_domain.constant() and not has_bounds_by_index(var)


def integrand(integral: Any) -> Callable[..., Any]:
    """The user's rule inside an Integral's trapezoid sum, or inside a sum of ours."""
    total = integral._rule._fcn
    ours = getattr(total, "__self__", total)  # Pyomo keeps a callable object's `__call__`
    return ours.integrand if hasattr(ours, "integrand") else total.__globals__["rule"]


def call_integrand(integral: Any, index: tuple[Any, ...], t: float) -> Any:
    """The integrand of an Integral's member `index` at time `t`."""
    k = integral_position(integral)
    return integrand(integral)(integral.parent_block(), *index[:k], t, *index[k:])


def integral_position(integral: Any) -> int:
    """Where the variable of integration stands among the integrand's indices."""
    return int(integral.loc)


def set_rule(component: Any, rule: Callable[..., Any]) -> None:
    """Give a component the rule for any members made later."""
    component._rule = Initializer(rule)


def finish_derivative(block: Any, derivative: Any) -> None:
    """Make a DerivativeVar an ordinary Var, and list it where Pyomo's tools look for it."""
    derivative.parent_block().reclassify_component_type(derivative, Var)
    if not hasattr(block, "_pyomo_dae_reclassified_derivativevars"):
        block._pyomo_dae_reclassified_derivativevars = []
    block._pyomo_dae_reclassified_derivativevars.append(derivative)


def set_finite_elements(time: Any, boundaries: list[float]) -> None:
    time._fe = boundaries


def forget_pending_blocks(block: Any) -> None:
    """Drop the note that `expand_components` leaves on a Block when it fails."""
    vars(block).pop("_dae_missing_idx", None)


def rule_holders(component: Any) -> Iterator[Any]:
    """The Initializers of a component that hold a function, in their attribute `_fcn`."""
    pending = [value for value in vars(component).values() if isinstance(value, InitializerBase)]
    while pending:
        holder = pending.pop()
        slots = [s for cls in type(holder).__mro__ for s in getattr(cls, "__slots__", ())]
        inner = (getattr(holder, slot, None) for slot in slots)
        pending += [value for value in inner if isinstance(value, InitializerBase)]
        if hasattr(holder, "_fcn"):
            yield holder


def replace_rule(holder: Any, change: Callable[[Any], Any]) -> None:
    holder._fcn = change(holder._fcn)


def attach_symbol_map(results: Any, symbol_map: Any) -> None:
    """Let `model.solutions.load_from(results)` find the components."""
    results._smap = symbol_map


def solver_log(solver: Any) -> str:
    """What an executable solver printed in its last run."""
    return str(getattr(solver, "_log", ""))
