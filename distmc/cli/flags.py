"""Flags that several commands share. A flag that is left out keeps the library's default."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from distmc.cli.numbers import COUNT, DURATION, NUMBER, NUMBERS, RESOURCES
from distmc.stopping import rules

Decorator = Callable[[Any], Any]


def together(*flags: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(path_type=Path)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
vectorized = click.option("--vectorized/--no-vectorized", default=None, help="Whether it takes many points, or one.")
eval_cost = click.option("--eval-cost", type=DURATION, help="What one evaluation takes, such as 2s, for auto to weigh.")
on_failure = click.option("--on-failure", type=click.Choice(["raise", "skip"]), help="What a point that fails does.")
evaluations = click.option(
    "--evaluations", type=FOLDER, help="A folder that keeps every value, and gives them to a rerun."
)
function = together(
    click.argument("function", metavar="FILE.py:NAME"),
    click.option("--factory", is_flag=True, help="NAME builds the function, once in each worker."),
    click.option("--program", is_flag=True, help="The argument is a command: points on stdin, values on stdout."),
    click.option("--names", metavar="NAME,...", help="The variables, for a program that takes one point a run."),
    click.option("--template", type=FILE, help="That program's input file, with {NAME} for each value."),
    click.option(
        "--file", "files", type=FILE, multiple=True, help="A file that it needs in its folder. May be repeated."
    ),
    click.option("--output", metavar="FILE", help="The file in which it leaves its values.  [default: stdout]"),
    click.option("--pattern", metavar="REGEX", help="Its groups are the values.  [default: the last line]"),
    click.option("--encoding", metavar="NAME", help="That in which it gets the template.  [default: utf-8]"),
    click.option("--env", metavar="NAME=VALUE", multiple=True, help="A variable in its environment. May be repeated."),
    click.option("--umbridge", is_flag=True, help="The argument is a UM-Bridge server's URL, with #MODEL if need be."),
    click.option("--timeout", type=DURATION, help="For one point, or one run of a program.  [default: none, or 1h]"),
    on_failure,
    evaluations,
)
inputs = click.option("--inputs", type=FILE, required=True, help="A table of names, distributions and correlations.")
sweep = click.option("--sweep", type=FILE, help="A table of cases, with a column for each thing that changes.")
warm = together(
    click.option(
        "--warm-start", metavar="FILE", help="Start from what a saved result learned. With --sweep: previous."
    ),
    click.option("--learn-from", type=FOLDER, help="Start from what another run's evaluations show."),
)
proof = together(
    click.option("--value-range", type=NUMBERS, metavar="LOW,HIGH", help="Bounds on the values, for a proved result."),
    click.option("--stop", type=click.Choice(rules.NAMES), help="The stopping rule."),
)
goal = together(
    click.option("--rtol", type=NUMBER, help="Relative tolerance. With 0 and no --atol, spend the budget."),
    click.option("--atol", type=NUMBER, help="Absolute tolerance."),
    click.option("--confidence", type=NUMBER, help="The probability that the error stands for.  [default: 0.95]"),
    click.option("--nonfinite", type=click.Choice(["raise", "zero"]), help="What a NaN or infinite value does."),
    click.option("--max-evals", type=COUNT, help="A cap on evaluations.  [default: 1e8]"),
    click.option("--min-round", type=COUNT, help="How many points take no longer than one."),
    click.option("--seed", "rng", type=click.IntRange(min=0), metavar="INTEGER", help="Repeats a run."),
)
out = click.option("--out", type=FILE, help="Save the result as .parquet or .arrow; a sweep also as .csv.")
run = together(
    goal,
    click.option("--max-time", type=DURATION, help="A cap on time, such as 90s or 2h."),
    click.option("--workers", type=int, help="Run on Ray with this many workers; -1 for all."),
    click.option("--address", help="A Ray cluster to join: auto, or HOST:PORT."),
    click.option("--resources", type=RESOURCES, help="What one task needs, such as CPU=4,GPU=1,memory=8e9."),
    click.option("--checkpoint", type=FOLDER, help="A file to keep current and continue from; for a sweep, a folder."),
    click.option("--checkpoint-every", type=DURATION, help="The time between writes.  [default: about 3s]"),
    click.option("--force-resume", is_flag=True, help="Use the stored values although the function has changed."),
    click.option("--progress/--no-progress", default=None, help="A bar on stderr.  [default: on a terminal]"),
    out,
    as_json,
)
