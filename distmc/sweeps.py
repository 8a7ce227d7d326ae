"""The entry point for many runs that share their workers."""

import hashlib
import inspect
import json
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import fields
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from distmc import checks, files
from distmc.checkpoints import identity
from distmc.checkpoints.lock import locked_folder
from distmc.errors import InputError, IntegrationWarning
from distmc.options import Options
from distmc.results.result import Result
from distmc.results.rows import jsonable
from distmc.results.sweep import Sweep, warnings_of
from distmc.runtime import pool
from distmc.runtime.driver import driving
from distmc.runtime.entry_point import JOBS
from distmc.runtime.job import Job
from distmc.runtime.progress import reporter
from distmc.runtime.signals import holding_signals
from distmc.runtime.sweeping import Case, Sweeper

SHARED_ONLY = ("workers", "address", "resources", "executor", "progress")
RUN_OPTIONS = {field.name for field in fields(Options)} | {"warm_start", "learn_from"}
PATHS = {"checkpoint", "evaluations", "warm_start", "learn_from"}
PREVIOUS = "previous"
MOST_ITEMS = 16  # Of a list whose items each get a column.


def sweep(entry_point: Callable[..., Result], cases: Iterable[Mapping[str, Any]], **shared: Any) -> Sweep:
    """Run many cases on the same workers. Each has the bits of its own call, and one that fails ends no other.

    Args:
        entry_point: `distmc.integrate`, or another entry point.
        cases: For each case, a dict of that function's keyword arguments, such as `{"args": (mass,)}`.
        **shared: Arguments for all cases, which a case's own override. These have a meaning of their own:
            `rng` gives every case that seed, which makes curves smooth and their errors correlated.
            `checkpoint` and `evaluations` are folders, with a part for each case.
            `warm_start="previous"` starts each case from what the one before it learned, so that it waits for that
            one. A case with `warm_start=None` begins a new chain.

    Raises:
        InputError: The shared arguments cannot be used, or those of every case.

    >>> def resonance(x, mass):
    ...     return 1 / ((x[:, 0] - mass) ** 2 + 1)
    >>> results = distmc.sweep(distmc.integrate, [{"args": (m,)} for m in (0, 5)], f=resonance, a=0, b=10, rng=1)
    >>> [round(result.estimate, 2) for result in results]
    [1.47, 2.75]
    """
    began = time.monotonic()
    if isinstance(entry_point, partial):
        given = inspect.signature(entry_point.func).bind_partial(*entry_point.args, **entry_point.keywords)
        entry_point, shared = entry_point.func, given.arguments | shared
    if not callable(entry_point) or entry_point not in JOBS:
        raise InputError(f"entry_point must be one of distmc's own, such as distmc.integrate, not {entry_point!r}")
    parameters = inspect.signature(entry_point).parameters
    listed, function = _checked(cases, shared, parameters), next(iter(parameters))
    defaults = {"atol": 0, "nonfinite": "raise", "min_round": 0} | {name: p.default for name, p in parameters.items()}
    options = Options.of(defaults | shared | {"value_range": None})
    shared |= {"rng": options.rng} if options.seed_given else {}  # A generator must give all cases one seed.
    n_own = 2 if function == "sampler" else 1
    names, columns = _names(listed), [_columns(case, (shared | case)[function], n_own) for case in listed]
    pool.wake(options.executor)
    with ExitStack() as stack:
        folders = _folders(stack, options)
        made = [
            _case(JOBS[entry_point], name, own, shared, folders, function)
            for name, own in zip(names, listed, strict=True)
        ]
        stack.enter_context(holding_signals())
        driver = stack.enter_context(driving(options, _common(listed, shared)))
        sweeper = Sweeper(made, options, driver, tuple(folders.values()))

        def so_far() -> Sweep:
            return Sweep([sweeper.results[key] for key in range(len(made))], names, columns)

        try:
            sweeper.run(stack.enter_context(reporter(options.progress)), began)
            if made and sum(isinstance(error, InputError) for error in sweeper.failures.values()) == len(made):
                raise sweeper.failures[0]
        except BaseException as error:
            sweeper.stop(error)
            with suppress(AttributeError):
                error.result = so_far()  # type: ignore[attr-defined]
            raise
    results = so_far()
    for text in warnings_of(results):
        warnings.warn(text, IntegrationWarning, stacklevel=2)
    return results


def _checked(cases: Any, shared: dict[str, Any], parameters: Mapping[str, inspect.Parameter]) -> list[dict[str, Any]]:
    if isinstance(cases, Mapping | str) or not isinstance(cases, Iterable):
        raise InputError(f'cases must be a list of dicts such as {{"args": (mass,)}}, not {type(cases).__name__}')
    listed = list(cases)
    for k, case in enumerate([shared, *listed], -1):
        where = f"case {k}" if k >= 0 else "the shared arguments"
        if not isinstance(case, Mapping):
            raise InputError(f'{where} must be a dict such as {{"args": (mass,)}}, not {case!r:.80}')
        for name in case.keys() - parameters.keys():
            checks.choice(f"each name in {where} (the function's own parameters go in args)", name, parameters)
        if k >= 0 and (odd := [name for name in SHARED_ONLY if name in case]):
            raise InputError(f"{where} sets {odd[0]}, which all cases share: pass it to sweep itself")
        for name in sorted(case.keys() & PATHS):  # Before any folder is made.
            files.check_local(name, case[name])
        required = [name for name, p in parameters.items() if p.default is p.empty]
        if k >= 0 and (missing := [name for name in required if name not in case and name not in shared]):
            raise InputError(f"{where} lacks {missing[0]}: give it there, or to sweep itself as {missing[0]}=...")
    return [dict(case) for case in listed]


def _folders(stack: ExitStack, options: Options) -> dict[str, Path]:
    paths = {"checkpoint": options.checkpoint, "evaluations": options.evaluations}
    folders = {name: path.resolve() for name, path in paths.items() if path is not None}
    for folder in folders.values():
        stack.enter_context(locked_folder(folder))
    return folders


def _case(job: Callable[..., Job], name: str, own: dict, shared: dict, folders: dict[str, Path], function: str) -> Case:
    paths = {
        option: folder / (f"{name}.ckpt" if option == "checkpoint" else name) for option, folder in folders.items()
    }
    arguments = shared | paths | own
    follows = isinstance(start := arguments.get("warm_start"), str) and start == PREVIOUS
    # Strings and flags often choose a branch of the function, which another case's check would not reach.
    branch = tuple(value for value in _columns(own).values() if isinstance(value, str | bool))
    # With an object that cannot be read, only the case's own values show that the files of its name are its own.
    is_named = identity.is_whole(_facts({key: value for key, value in own.items() if key != function}))

    def build(previous: Result | None) -> Job:
        return job(**arguments | ({"warm_start": previous} if follows else {}))

    return Case(name, build, follows, (id(arguments[function]), branch) if is_named else name)


def _names(cases: list[dict[str, Any]]) -> list[str]:
    """From what each case computes, so that its files are found again after others are added or moved."""
    names, seen = [], Counter[str]()
    for case in cases:
        digest = hashlib.sha256(json.dumps(_facts(case)).encode()).hexdigest()[:12]
        names.append(f"{digest}-{seen[digest]}" if seen[digest] else digest)
        seen[digest] += 1
    return names


def _facts(case: dict[str, Any]) -> Any:
    facts = {name: value for name, value in case.items() if name not in RUN_OPTIONS or name == "rng"}
    facts = {name: [v.args, v.keywords] if isinstance(v, partial) else v for name, v in facts.items()}
    return jsonable(identity.of_argument(facts))


def _columns(case: dict[str, Any], f: Any = None, n_own: int = 1) -> dict[str, Any]:
    """Its numbers and strings. Those of `args` are named as f names them, after its `n_own` first parameters."""
    named = {name: value for name, value in case.items() if name not in ("args", "warm_start")}
    args = case.get("args", ())
    args, names = args if isinstance(args, tuple) else (args,), list[str]()
    with suppress(TypeError, ValueError):
        given = inspect.signature(f).parameters.values()
        names = [p.name for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        names = names[n_own:]
    own: dict[str, Any] = {}
    for k, value in enumerate(args):
        own |= value if isinstance(value, Mapping) else {names[k] if k < len(names) else f"args_{k}": value}
    return dict(item for name, value in [*own.items(), *named.items()] for item in _scalars(str(name), value))


def _scalars(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) and np.size(value) <= MOST_ITEMS else value
    if isinstance(value, str | Real):
        yield name, value if isinstance(value, str | int) else float(value)
    elif isinstance(value, list | tuple) and len(value) <= MOST_ITEMS:
        yield from (item for k, part in enumerate(value) for item in _scalars(f"{name}_{k}", part))


def _common(cases: list[dict[str, Any]], shared: dict[str, Any]) -> list[Any]:
    """The user's objects that several cases have. A worker then builds a `Factory` once for them all."""

    def objects(arguments: dict[str, Any]) -> list[Any]:
        values = [value for name, value in arguments.items() if name not in RUN_OPTIONS]
        values += [item for value in values if isinstance(value, tuple) for item in value]
        return [value for value in values if not isinstance(value, str | Real | tuple | None)]

    every = [*objects(shared) * 2, *(value for case in cases for value in objects(case))]
    counts = Counter(map(id, every))
    return list({id(value): value for value in every if counts[id(value)] > 1}.values())
