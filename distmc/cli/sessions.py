"""A session on the command line. Its checkpoint keeps the flags that describe the run."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import distmc
from distmc import files
from distmc.checkpoints import content
from distmc.cli import boxes, points
from distmc.cli.inputs import Inputs
from distmc.errors import InputError
from distmc.results import storage
from distmc.results.result import Result
from distmc.sessions import Session

Flags = dict[str, Any]
PATHS = ("inputs", "evaluations")  # They are kept relative to the checkpoint, so that their folder may be moved.


class _Described(Session):
    def __init__(self, checkpoint: Path, flags: Flags) -> None:
        arguments = flags | {name: checkpoint.parent / flags[name] for name in PATHS if name in flags}
        entry_point, self.names = _take_problem(arguments)
        super().__init__(entry_point, checkpoint=checkpoint, **arguments)
        self._own_notes = {"flags": json.dumps(flags)}

    def tell_file(self, path: Path) -> None:
        self._tell(lambda x: points.read_values(path, self.names, x))


def ask(checkpoint: Path, path: Path, given: Flags) -> int:
    """Write the points that are wanted now, and return their number."""
    files.check_writable(path)
    if path.resolve() == checkpoint.resolve():
        raise InputError("the points need a file of their own, not the checkpoint")
    for name in given.keys() & PATHS:
        given[name] = os.path.relpath(given[name].resolve(), checkpoint.parent.resolve())
    stored, is_waiting = _stored(checkpoint) if checkpoint.exists() else ({}, False)
    if is_waiting and stored and stored | given != stored:
        raise InputError(
            f"{checkpoint} waits for the values of its last points, and other flags might make those useless. Tell "
            "them first, or delete it to start again"
        )
    session = _Described(checkpoint, stored | given)
    x = session.ask()
    points.write(path, session.names, x)
    return len(x)


def tell(checkpoint: Path, path: Path) -> Result:
    flags, is_waiting = _stored(checkpoint)
    if not flags:
        raise InputError(f"{checkpoint} was not made by distmc ask")
    if not is_waiting:
        raise InputError(f"{checkpoint} has been told its last values already. Run distmc ask for the next points")
    session = _Described(checkpoint, flags)
    session.tell_file(path)
    return session.result


def _stored(checkpoint: Path) -> tuple[Flags, bool]:
    """The flags so far, and whether points are waiting for their values."""
    with storage.reading(checkpoint):
        notes = content.read(checkpoint).problem.get("session", {})
    return json.loads(notes.get("flags", "{}")), notes.get("asked") is not None


def _take_problem(arguments: Flags) -> tuple[Callable[..., Result], list[str]]:
    """Turn the flags that state the problem into its arguments. Returns the entry point and the variables' names."""
    lower, upper, dim, path = (arguments.pop(name, None) for name in ("lower", "upper", "dim", "inputs"))
    is_evidence, is_probability = arguments.pop("evidence", False), "below" in arguments or "above" in arguments
    if (path is None) == (lower is None) or (lower is None) != (upper is None):
        raise InputError("describe the run at its first ask, with either --lower and --upper, or --inputs")
    if is_probability and (is_evidence or path is None):
        raise InputError("--below and --above go with --inputs, and not with --evidence")
    if path is None:
        a, b = boxes.corners(lower, upper, dim)
        arguments |= boxes.uniform_prior(lower, upper, dim) if is_evidence else {"a": a, "b": b}
        return distmc.evidence if is_evidence else distmc.integrate, [f"x{axis}" for axis in range(len(a))]
    inputs = Inputs.read(path)
    if not is_evidence:
        arguments |= {"distribution": inputs.distributions({}), "correlation": inputs.correlation}
        return distmc.probability if is_probability else distmc.expect, inputs.names
    if inputs.correlation is not None:
        raise InputError(f"a prior's parameters are independent, but {path} has correlations")
    arguments["prior_transform"] = inputs.distributions({})
    return distmc.evidence, inputs.names
