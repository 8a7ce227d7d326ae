"""The options that every entry point shares, checked once."""

import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from distmc import checks, files
from distmc.errors import InputError

TOLERANCES = ("rtol", "atol")
Tolerance = float | Mapping[Any, float]
Seed = int | str | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback is given. With array values, it describes the output furthest from its tolerance.

    Attributes:
        n_evals: Evaluations so far.
        estimate: The estimate so far, or NaN.
        error: Its error.
        elapsed: Seconds since the start.
        fraction: A forecast of the part of the run that is done, from 0 to 1.
        cases: In a sweep, how many have ended and how many there are. The estimate is then that of the last to end.
        stage: "starting", "first round", and then the estimate's stage, as in `Result.history`. Empty in a sweep.

    >>> seen = []
    >>> result = distmc.integrate(lambda x: x[:, 0], 0, 1, progress=seen.append)
    >>> seen[-1].n_evals == result.n_evals
    True
    """

    n_evals: int
    estimate: float
    error: float
    elapsed: float
    fraction: float
    cases: tuple[int, int] | None = None
    stage: str = ""


ProgressOption = bool | Callable[[Progress], object] | None


@dataclass(frozen=True)
class Options:
    rtol: float
    atol: float
    confidence: float
    value_range: tuple[float, float] | None
    lipschitz: float | None
    stop: str | None
    nonfinite: str
    on_failure: str
    timeout: float | None
    max_evals: int
    max_time: float | None
    min_round: int
    eval_cost: float | None
    effective_sample_size: int | None
    rng: int
    workers: int | None
    address: str | None
    resources: dict[str, float]
    executor: Executor | None
    checkpoint: Path | None
    checkpoint_every: float | None
    evaluations: Path | None
    force_resume: bool
    progress: ProgressOption
    seed_given: bool
    by_output: dict[str, dict[Any, float]]  # rtol and atol, if they were given for some outputs only.

    @staticmethod
    def of(arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of an entry point's arguments."""
        given: dict[str, Any] = {field.name: arguments.get(field.name) for field in fields(Options)}
        by_output = {name: _by_output(name, given[name]) for name in TOLERANCES if isinstance(given[name], Mapping)}
        given |= {name: min(filter(None, each.values()), default=0) for name, each in by_output.items()}
        checked: dict[str, Any] = {
            "by_output": by_output,
            "rtol": checks.number("rtol", given["rtol"]),
            "atol": checks.number("atol", given["atol"]),
            "confidence": checks.fraction("confidence", given["confidence"]),
            "value_range": _value_range(given["value_range"], bool(arguments.get("log"))),
            "nonfinite": checks.choice("nonfinite", given["nonfinite"], ("raise", "zero")),
            "max_evals": checks.whole("max_evals", given["max_evals"]),
            "max_time": None if given["max_time"] in (None, math.inf) else checks.number("max_time", given["max_time"]),
            "min_round": checks.whole("min_round", given["min_round"], least=0, most=2**24),
            "rng": _seed(given["rng"]),
            "seed_given": given["rng"] is not None,
            "workers": _workers(given["workers"]),
            "resources": _resources(given["resources"]),
            "checkpoint": None if given["checkpoint"] is None else files.as_path("checkpoint", given["checkpoint"]),
            "on_failure": checks.choice("on_failure", arguments.get("on_failure", "raise"), ("raise", "skip")),
        }
        if given["evaluations"] is not None:
            checked["evaluations"] = files.as_path("evaluations", given["evaluations"], "folder")
            if checked["checkpoint"] and checked["checkpoint"].resolve().is_relative_to(
                checked["evaluations"].resolve()
            ):
                raise InputError("checkpoint must lie outside the folder of evaluations, which holds nothing else")
        if given["timeout"] is not None:
            checked["timeout"] = (
                None if given["timeout"] == math.inf else checks.number("timeout", given["timeout"], 1e-3)
            )
        if given["checkpoint_every"] is not None:
            checked["checkpoint_every"] = checks.number("checkpoint_every", given["checkpoint_every"])
        if given["lipschitz"] is not None:
            checked["lipschitz"] = checks.number("lipschitz", given["lipschitz"], 1e-300)
        if given["eval_cost"] is not None:
            checked["eval_cost"] = checks.number("eval_cost", given["eval_cost"])
        if (size := given["effective_sample_size"]) is not None:
            checked["effective_sample_size"] = checks.whole("effective_sample_size", size, most=2**22)
        if not isinstance(given["address"], str | None):
            raise InputError(f'address must be a string such as "auto" or "host:6379", not {given["address"]!r}')
        if not (isinstance(given["progress"], bool | None) or callable(given["progress"])):
            raise InputError(f"progress must be None, True, False or a function, not {given['progress']!r}")
        _check_executor(given)
        return Options(**given | checked)

    @property
    def uses_ray(self) -> bool:
        return self.executor is None and (self.workers is not None or self.address is not None)

    def describe(self) -> dict[str, Any]:
        """The options that shape the result, as JSON. Where it ran does not."""
        names = ("rtol", "atol", "confidence", "value_range", "nonfinite", "max_evals", "max_time", "min_round")
        optional = ("lipschitz", "eval_cost", "effective_sample_size", "timeout")
        stated = [name for name in optional if getattr(self, name) is not None]
        stated += ["on_failure"] * (self.on_failure != "raise")
        return {name: getattr(self, name) for name in (*names, *stated)} | self.by_output


def _check_executor(given: Mapping[str, Any]) -> None:
    executor = given["executor"]
    if executor is None:
        return
    if not isinstance(executor, Executor):
        advice = "pass its get_executor()" if hasattr(executor, "get_executor") else "such as ProcessPoolExecutor(8)"
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r:.80}: {advice}")
    if odd := [name for name in ("address", "resources") if given[name]]:
        raise InputError(f"{odd[0]} is for Ray, and does not go with executor")


def _by_output(name: str, given: Mapping[Any, Any]) -> dict[Any, float]:
    if not given:
        raise InputError(f"{name} is an empty dict: name the outputs that it applies to")
    return {key: checks.number(f"{name}[{key!r}]", value, 1e-300) for key, value in given.items()}


def _value_range(given: Any, log: bool) -> tuple[float, float] | None:
    if given is None:
        return None
    given = checks.unitless("value_range", given)
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"value_range must be a pair (low, high), not {given!r}") from None
    if not (low < high and math.isfinite(high) and (log or math.isfinite(low))):
        raise InputError(f"value_range must be two finite numbers with low < high, not {given!r}")
    return low, high


def _seed(rng: Seed) -> int:
    """A whole number that repeats the run."""
    if rng is None:
        return int.from_bytes(os.urandom(16))
    if isinstance(rng, np.random.SeedSequence):
        rng = np.random.default_rng(rng)
    if isinstance(rng, np.random.Generator):
        return int.from_bytes(rng.bytes(16))
    if isinstance(rng, int | np.integer | str) and str(rng).isdecimal():
        return int(rng)
    raise InputError(f"rng must be a whole number of at least 0, a SeedSequence or a Generator, not {rng!r}")


def _workers(workers: Any) -> int | None:
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or (workers < 1 and workers != -1):
        raise InputError(
            f"workers must be None for this process, a count of at least 1, or -1 for all, not {workers!r}"
        )
    return int(workers)


def _resources(given: Any) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'resources must be a mapping such as {{"CPU": 2, "GPU": 1, "memory": 4e9}}, not {given!r}')
    names = {"cpu": "CPU", "cpus": "CPU", "gpu": "GPU", "gpus": "GPU", "memory": "memory"}
    resources = {
        names.get(str(name).lower().removeprefix("num_"), str(name)): checks.number(f"resources[{name!r}]", amount)
        for name, amount in given.items()
    }
    if not any(({"CPU": 1} | resources).values()):
        raise InputError("resources must ask for some of something, or nothing would bound the number of tasks")
    if odd := [name for name, amount in resources.items() if amount > 1 and amount % 1]:
        raise InputError(f"resources[{odd[0]!r}] must be a whole number, or a fraction below 1")
    return resources
