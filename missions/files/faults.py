"""What is wrong with a mission, key by key, gathered into one error."""

import json
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time
from pathlib import PurePath
from typing import Any

_LONGEST_VALUE = 90
_MOST_LISTED = 20


class Fault(Exception):
    """`value` is None for a key that is missing."""

    def __init__(self, key: str, value: Any, advice: str) -> None:
        stated = key if value is None else f"{key} = {shown(value)}"
        hidden = [c for c in stated if not c.isprintable()]
        if hidden and (name := character_name(hidden[0])) not in advice:
            advice += f" The text holds {name}, which is invisible."
        super().__init__(f"{stated}: {advice}")


class Faults:
    def __init__(self, source: str) -> None:
        self._source = source
        self._lines: list[str] = []

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, key: str, value: Any, advice: str) -> None:
        self._lines.append(str(Fault(key, value, advice)))

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Notes a Fault that the block raises, and goes on after the block."""
        try:
            yield
        except Fault as fault:
            self._lines.append(str(fault))

    def settle(self) -> None:
        """Raises a ValueError that lists the faults, if there are any."""
        lines = list(dict.fromkeys(self._lines))
        if len(lines) == 1:
            raise ValueError(f"{self._source}: {lines[0]}") from None
        if lines:
            rest = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
            head = f"{self._source} has {len(lines)} faults:"
            raise ValueError("\n  ".join([head, *lines[:_MOST_LISTED], *rest])) from None


def shown(value: Any) -> str:
    """A value much as a mission file would spell it."""
    text = _spelt(value, depth=3)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


def character_name(character: str) -> str:
    """Such as "U+00A0 (no-break space)". Control characters have no name in Unicode."""
    unnamed = "line break" if character in "\r\n" else "control character"
    return f"U+{ord(character):04X} ({unicodedata.name(character, unnamed).lower()})"


def either(words: Iterable[Any], last: str = "or") -> str:
    *first, final = map(str, words)
    return f"{', '.join(first)} {last} {final}" if first else final


def _spelt(value: Any, depth: int) -> str:
    if isinstance(value, PurePath):
        value = value.as_posix()
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float):
        return f"{value:.15g}" if isinstance(value, float) or abs(value) < 1e300 else "inf"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Mapping | list | tuple) and not depth:
        return "..."
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k} = {_spelt(v, depth - 1)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_spelt(item, depth - 1) for item in value[:30]) + "]"
    name = getattr(value, "__name__", type(value).__name__).strip("<>")
    return "None" if value is None else f"<{name}>"
