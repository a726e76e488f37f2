"""Telling the user about parts of a model that the points of a mesh do not get."""

from collections.abc import Iterable
from dataclasses import dataclass

from .assumptions import warn
from .edits import Key


@dataclass(frozen=True)
class Finding:
    name: str  # of the component
    text: str  # the rest of a sentence that starts with the name, and the way out
    refused: bool = False  # `solve` does not go on. A transformation only warns
    key: Key | None = None  # `after_discretization` settles the matter by setting this attribute


def report(findings: Iterable[Finding], may_refuse: bool) -> list[str]:
    """Raise for the first refusal, or else warn once of each kind. Returns the warnings."""
    names: dict[tuple[str, bool], dict[str, None]] = {}
    for finding in findings:
        names.setdefault((finding.text, finding.refused), {})[finding.name] = None
    messages = []
    for (text, refused), (first, *others) in names.items():
        more = f" (and {len(others)} more)" if others else ""
        also = f" The same holds for {_listed(others)}." if others else ""
        messages.append(f"'{first}'{more} {text}{also}")
        if refused and may_refuse:
            raise ValueError(messages[-1])
    for message in messages:
        warn(message)
    return messages


def _listed(names: list[str], limit: int = 8) -> str:
    return ", ".join(f"'{name}'" for name in names[:limit]) + " and others" * (len(names) > limit)
