"""Whether the user's function was edited since a checkpoint or a folder of evaluations got its values."""

import sys
from typing import Any, NamedTuple

from distmc.checkpoints.source import WRAPPER, Inventory
from distmc.problem.integrand import Problem

SCHEME = 1  # Raise it if the checksum of an unchanged function changes. Records of another scheme are passed over.
PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
MOST_NAMED = 4
Record = dict[str, Any]  # As it is stored: the scheme, the Python, and the checksums of the parts.


class Inspected(NamedTuple):
    f: Any  # Held, so that no other object gets its id.
    inventory: Inventory
    parts: dict[str, str]


def record_of(problem: Problem, known: dict[int, Inspected]) -> Record:
    """`known` holds the functions that were inspected for earlier cases of a sweep."""
    if id(problem.f) not in known:
        inventory = Inventory()
        inventory.settle_at(problem.f)
        known[id(problem.f)] = Inspected(problem.f, inventory, inventory.parts(problem.name, problem.f))
    _, inventory, parts = known[id(problem.f)]
    for name, value in (("args", problem.args), ("the limits or the prior", problem.domain)):
        found = Inventory(inventory).parts(name, value)
        parts = parts | {part if part == name else f"{part} in {name}": digest for part, digest in found.items()}
    return {"scheme": SCHEME, "python": PYTHON, "parts": parts}


def changed(then: Record, now: Record) -> set[str]:
    """The names of the parts that differ. One that came or went shows as a change of the part that uses it."""
    if then.get("scheme") != now["scheme"]:
        return set()
    if then["python"] != now["python"]:
        return {then["python"]}
    return {name for name in then["parts"].keys() & now["parts"].keys() if then["parts"][name] != now["parts"][name]}


def warning(place: str, stored: list[Record], before: Record, after: Record, name: str) -> str | None:
    """If the stored values may be another function's. `before` and `after` are the records at the run's two ends.

    What changed in between is no edit, but something that the function keeps up itself, such as a log.
    """
    parts = set().union(*(changed(record, before) for record in stored)) - changed(before, after)
    names = sorted({part.removeprefix(WRAPPER) for part in parts})
    if not names:
        return None
    if pythons := sorted({record["python"] for record in stored if record.get("scheme") == SCHEME} - {PYTHON}):
        finding = f"were computed under {pythons[0]}, whose code cannot be compared with that of {PYTHON}"
    else:
        listed = ", ".join(names[:MOST_NAMED]) + (", ..." if len(names) > MOST_NAMED else "")
        finding = f"were computed before an edit (changed: {listed})"
    return (
        f"values in the {place} {finding}. They were used, so the result may be that of an earlier {name}. Name a new "
        f"{place}, or if the values still hold, say so once with force_resume=True"
    )
