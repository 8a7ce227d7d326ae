"""Running a job for the command line: what is printed and saved, and the exit status."""

import json
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

import click

from distmc import files
from distmc.errors import InputError, IntegrationWarning, RunError
from distmc.results import rows, storage
from distmc.results.result import Result
from distmc.results.sweep import Sweep, parameters_of

DONE, FAILED, WRONG_INPUT, NOT_MET, INTERRUPTED = 0, 1, 2, 3, 130
Outcome = Result | Sweep


def show(outcome: Outcome, as_json: bool) -> None:
    if not as_json:
        click.echo(repr(outcome))
    elif isinstance(outcome, Sweep):
        cases = [{"case": own} | _fields(result) for own, result in zip(parameters_of(outcome), outcome, strict=True)]
        click.echo(json.dumps(rows.jsonable(cases)))
    else:
        click.echo(json.dumps(rows.jsonable(_fields(outcome))))


def _fields(result: Result) -> dict[str, Any]:
    bulky = (*rows.TABLES, *rows.SAMPLED, "samples", "log_weights", "learned")
    fields = {name: value for name, value in vars(result).items() if name not in bulky}
    details = {name: value for name, value in result.details.items() if name != "map"}
    return fields | {"details": details, "seed": str(result.seed)}


def complain(error: BaseException) -> int:
    """Say what went wrong, and return the exit status for it."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    if isinstance(error, SystemExit):
        return error.code if isinstance(error.code, int) and error.code else FAILED
    if isinstance(error, InputError | RunError):
        points = [note for note in getattr(error, "__notes__", ()) if " x = " in note]
        click.echo("\n".join([f"Error: {_as_flags(str(error))}", *points]), err=True)
        return WRONG_INPUT if isinstance(error, InputError) else FAILED
    traceback.print_exception(error)
    return FAILED


def _as_flags(message: str) -> str:
    for keyword, flag in (
        ("vectorized=False", "--no-vectorized (vectorized=False)"),
        ("force_resume=True", "--force-resume"),
        ('on_failure="skip"', "--on-failure skip"),
        ("distmc.Factory", "--factory"),
        ('nonfinite="zero"', "--nonfinite zero"),
        ("value_range=(low, high)", "--value-range LOW,HIGH"),
    ):
        message = message.replace(keyword, flag)
    return message


def _each(outcome: Outcome) -> list[Result]:
    return list(outcome) if isinstance(outcome, Sweep) else [outcome]


def _status(result: Result) -> int:
    spends = not result.options["rtol"] and not result.options["atol"]
    if result.status == "failed":
        return FAILED
    if result.status == "interrupted":  # Only a session returns such a result, and it is waiting for more values.
        return DONE
    return DONE if result.status == "converged" or (spends and result.status != "no_signal") else NOT_MET


def run(
    job: Callable[[], Outcome],
    out: Path | None,
    as_json: bool,
    is_sweep: bool = False,
    epilogue: Callable[[Any], str] | None = None,
) -> NoReturn:
    try:
        if out is not None:
            files.check_writable(out) if is_sweep and out.suffix.lower() == ".csv" else storage.check_destination(out)
        # The result prints its warnings, and what the user's code prints must not spoil the JSON.
        with warnings.catch_warnings(action="ignore", category=IntegrationWarning), redirect_stdout(sys.stderr):
            result: Outcome | None = job()
    except BaseException as error:
        status, result = complain(error), getattr(error, "result", None)
        if not isinstance(result, Result | Sweep):
            sys.exit(status)
        if isinstance(error, Exception) and not any(each.history.num_rows for each in _each(result)):
            sys.exit(status)
    else:
        assert result is not None
        status = min({_status(each) for each in _each(result)} - {DONE}, default=DONE)
    show(result, as_json)
    try:
        if out is not None:
            result.save(out)
        if epilogue is not None and status in (DONE, NOT_MET):
            click.echo(epilogue(result), err=as_json)
    except (OSError, InputError) as error:
        click.echo(f"Error: the result above could not be saved to {out}: {error}", err=True)
        status = FAILED
    sys.exit(status)
