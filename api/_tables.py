"""A table of cases on standard output."""

import json
import math
from typing import Any

_DIGITS = {"objective": 10, "max_error": 3, "miss_km": 3}


def _rows(table: Any) -> list[dict[str, Any]]:
    """JSON has no infinity, so a cell without a finite value is None."""
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]


def as_object(table: Any, seconds: float) -> str:
    rows = _rows(table)
    errors = [row["max_error"] for row in rows]
    whole = {
        "converged": bool(table.converged.all()),
        "max_error": None if None in errors else max(errors),
        "seconds": round(seconds, 3),
    }
    return json.dumps(whole | {"cases": rows}, default=str)


def as_text(table: Any) -> str:
    def shown(name: str, cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:.2f}" if name == "seconds" else f"{cell:.{_DIGITS.get(name, 6)}g}"
        return "-" if cell is None else str(cell)

    apart = ("converged", "message", "solution", "warnings")
    names = [name for name in table.columns if name not in apart]
    lines = [["case", *names]]
    lines += [[str(n), *(shown(k, row[k]) for k in names)] for n, row in enumerate(_rows(table))]
    return "\n".join([aligned(lines), *_warnings(table)])


def _warnings(table: Any) -> list[str]:
    """A line for each distinct warning, with the first case that has it."""
    cases: dict[str, list[int]] = {}
    for number, cell in enumerate(table["warnings"]):
        for message in cell.splitlines():
            cases.setdefault(message, []).append(number)
    return [
        f"Warning for case {first}{f' and {len(others)} more' if others else ''}: {message}"
        for message, (first, *others) in cases.items()
    ]


def aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
