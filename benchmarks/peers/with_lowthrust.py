"""The plain model through `lowthrust.solve`, with its defaults but for any mesh."""

from math import nan
from pathlib import Path
from typing import Any

import timing
from in_pyomo import model_of
from problems import Problem

import lowthrust as lt

_MISSIONS = Path(__file__).parents[2] / "examples/missions"


def solve(problem: Problem, scheme: str = "Radau", mission: str = "", **mesh: Any) -> float:
    """`mission` names a file that states the same problem, and needs no guess."""
    model = lt.Mission.from_toml(_MISSIONS / f"{mission}.toml") if mission else model_of(problem)
    solution = lt.solve(model, getattr(lt, scheme)(**mesh), time_limit=300)
    best = solution.summary["final_mass_kg"] if mission else solution.objective
    return best if solution.converged else nan


if __name__ == "__main__":
    timing.main(solve, {})
