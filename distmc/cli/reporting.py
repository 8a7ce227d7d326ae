"""Running a job for the command line: what is printed and saved, and the exit status."""

import json
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import NoReturn

import click

from distmc.errors import InputError, IntegrationWarning, RunError
from distmc.results import rows, storage
from distmc.results.result import Result

DONE, FAILED, WRONG_INPUT, NOT_MET, INTERRUPTED = 0, 1, 2, 3, 130


def show(result: Result, as_json: bool) -> None:
    if not as_json:
        click.echo(repr(result))
        return
    fields = {
        name: value
        for name, value in vars(result).items()
        if name not in (*rows.TABLES, *rows.SAMPLED, "samples", "log_weights")
    }
    fields["details"] = {name: value for name, value in result.details.items() if name != "map"}
    click.echo(json.dumps(rows.jsonable(fields | {"seed": str(result.seed)})))


def complain(error: BaseException) -> int:
    """Say what went wrong, and return the exit status for it."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    if isinstance(error, SystemExit):
        return error.code if isinstance(error.code, int) and error.code else FAILED
    if isinstance(error, InputError | RunError):
        click.echo(f"Error: {_as_flags(str(error))}", err=True)
        return WRONG_INPUT if isinstance(error, InputError) else FAILED
    traceback.print_exception(error)
    return FAILED


def _as_flags(message: str) -> str:
    for keyword, flag in (
        ("vectorized=False", "--no-vectorized (vectorized=False)"),
        ("force_resume=True", "--force-resume"),
        ("distmc.Factory", "--factory"),
        ('nonfinite="zero"', "--nonfinite zero"),
        ("value_range=(low, high)", "--value-range LOW,HIGH"),
    ):
        message = message.replace(keyword, flag)
    return message


def run(job: Callable[[], Result], out: Path | None, as_json: bool) -> NoReturn:
    try:
        if out is not None:
            storage.check_destination(out)
        # The result prints its warnings, and what the user's code prints must not spoil the JSON.
        with warnings.catch_warnings(action="ignore", category=IntegrationWarning), redirect_stdout(sys.stderr):
            result: Result | None = job()
    except BaseException as error:
        status, result = complain(error), getattr(error, "result", None)
        if not isinstance(result, Result) or (isinstance(error, Exception) and not result.history.num_rows):
            sys.exit(status)
    else:
        assert result is not None
        spends = not result.options["rtol"] and not result.options["atol"]
        status = DONE if result.status == "converged" or (spends and result.status != "no_signal") else NOT_MET
    show(result, as_json)
    try:
        if out is not None:
            result.save(out)
    except (OSError, InputError) as error:
        click.echo(f"Error: the result above could not be saved to {out}: {error}", err=True)
        status = FAILED
    sys.exit(status)
