"""The settings of one solve, checked and put in a form that no particular solver dictates."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np

DEFAULT_TOL = 1e-9
INEXACT_TOL = 1e-7  # without second derivatives a solver rarely gets further
DEFAULT_MAX_ITER = 3000
DERIVATIVES = ("exact", "quasi-newton", "finite-difference", "central-difference", "complex-step")

_ONLY_FOR_AMPL = ("halt_on_ampl_error", "wantsol", "solver")


@dataclass(frozen=True)
class Request:
    """One run's settings. `options` are the user's, in the solver's own names, and come last."""

    options: Mapping[str, Any]
    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    seconds: float = inf
    tee: bool = False
    near: bool = False  # the start is close to the solution
    warm: bool = False  # multipliers are given too
    shooting: bool = False  # the rows come from an integrator, and any multipliers are estimates
    plain: bool = False  # the problem is unscaled, and the solver's own defaults apply
    cautious: bool = False  # the usual settings have failed, so take slower and safer steps
    redundant: bool = False  # some equations may repeat others
    shaped: bool = False  # the start has the look of a trajectory, and is worth staying near
    violation: float = 0.0  # the sum of the scaled rows' violations at such a start
    reach: float = 1e20  # a scaled variable that is larger ends the run
    derivatives: str = "exact"  # all others go with a quasi-Newton Hessian


def make_request(given: Mapping[str, Any], seconds: float | None, tee: bool, near: bool) -> Request:
    """Take the options that every solver shares out of `given`."""
    options = {k: _number(v) for k, v in given.items() if k not in _ONLY_FOR_AMPL}
    for name, value in options.items():
        if not isinstance(value, str | int | float | Mapping):
            raise ValueError(f"The solver option {name} is {value!r}. Give a number or a word.")
    derivatives = str(options.pop("derivatives", "exact")).lower().replace("_", "-")
    if derivatives not in DERIVATIVES:
        raise ValueError(
            f"The solver option derivatives is {given['derivatives']!r}. "
            f"Use {', '.join(DERIVATIVES)}."
        )
    tol = options.pop("tol", DEFAULT_TOL if derivatives == "exact" else INEXACT_TOL)
    max_iter = options.pop("max_iter", DEFAULT_MAX_ITER)
    if not _is_number(tol) or not 0 < tol < inf:
        raise ValueError(f"The solver option tol is {tol!r}. Give a positive number.")
    if not _is_number(max_iter) or not 0 <= max_iter < 2**31 or max_iter % 1:
        raise ValueError(f"The solver option max_iter is {max_iter!r}. Give a whole number.")
    if options.get("nlp_scaling_method") == "user-scaling":  # the suffix is applied already
        del options["nlp_scaling_method"]
    wall_time = options.pop("max_wall_time", None)
    check_time_limit("max_wall_time", wall_time)
    limit = min((float(s) for s in (seconds, wall_time) if s is not None), default=inf)
    plain = "nlp_scaling_method" in options
    limits = float(tol), int(max_iter), limit
    return Request(options, *limits, bool(tee), near, plain=plain, derivatives=derivatives)


def check_time_limit(name: str, seconds: Any) -> None:
    if seconds is not None and (not _is_number(seconds) or not seconds > 0):
        raise ValueError(f"{name}={seconds!r}: give a positive number of seconds, or None.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _number(value: Any) -> Any:
    """Pyomo's solvers take their options as text or as numbers."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
    return value
