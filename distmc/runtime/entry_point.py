"""An entry point is written as the job that its arguments describe, so that a sweep can gather many."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from distmc.results.result import Result
from distmc.runtime.driver import solve
from distmc.runtime.job import Job

Arguments = ParamSpec("Arguments")
JOBS: dict[Callable[..., Result], Callable[..., Job]] = {}


def entry_point(job: Callable[Arguments, Job]) -> Callable[Arguments, Result]:
    @functools.wraps(job)
    def run(*args: Any, **options: Any) -> Result:
        return solve(job(*args, **options), options.get("progress"))

    run.__signature__ = inspect.signature(job).replace(return_annotation=Result)  # type: ignore[attr-defined]
    run.__annotations__ = job.__annotations__ | {"return": Result}
    JOBS[run] = job
    return run
