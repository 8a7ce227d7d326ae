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
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
vectorized = click.option("--vectorized/--no-vectorized", default=None, help="Whether it takes many points, or one.")
eval_cost = click.option("--eval-cost", type=DURATION, help="What one evaluation takes, such as 2s, for auto to weigh.")
function = together(
    click.argument("function", metavar="FILE.py:NAME"),
    click.option("--factory", is_flag=True, help="NAME builds the function, once in each worker."),
    click.option("--program", is_flag=True, help="The argument is a command: points on stdin, values on stdout."),
    click.option("--timeout", type=DURATION, help="For one call of the program.  [default: 1h]"),
)
proof = together(
    click.option("--value-range", type=NUMBERS, metavar="LOW,HIGH", help="Bounds on the values, for a proved result."),
    click.option("--stop", type=click.Choice(rules.NAMES), help="The stopping rule."),
)
run = together(
    click.option("--rtol", type=NUMBER, help="Relative tolerance. With 0 and no --atol, spend the budget."),
    click.option("--atol", type=NUMBER, help="Absolute tolerance."),
    click.option("--confidence", type=NUMBER, help="The probability that the error stands for.  [default: 0.95]"),
    click.option("--nonfinite", type=click.Choice(["raise", "zero"]), help="What a NaN or infinite value does."),
    click.option("--max-evals", type=COUNT, help="A cap on evaluations.  [default: 1e8]"),
    click.option("--max-time", type=DURATION, help="A cap on time, such as 90s or 2h."),
    click.option("--min-round", type=COUNT, help="The fewest points in a round, for a large cluster."),
    click.option("--seed", "rng", type=click.IntRange(min=0), metavar="INTEGER", help="Repeats a run."),
    click.option("--workers", type=int, help="Run on Ray with this many workers; -1 for all."),
    click.option("--address", help="A Ray cluster to join: auto, or HOST:PORT."),
    click.option("--resources", type=RESOURCES, help="What one task needs, such as CPU=4,GPU=1,memory=8e9."),
    click.option("--checkpoint", type=FILE, help="A file to keep current, and to continue from if it exists."),
    click.option("--checkpoint-every", type=DURATION, help="The time between writes.  [default: about 10s]"),
    click.option("--force-resume", is_flag=True, help="Continue even though the function's values have changed."),
    click.option("--progress/--no-progress", default=None, help="A bar on stderr.  [default: on a terminal]"),
    click.option("--out", type=FILE, help="Save the result as .parquet or .arrow."),
    as_json,
)
