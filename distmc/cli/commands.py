"""The commands."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import distmc
from distmc import files
from distmc.cli import boxes, flags, reporting, scans, sessions
from distmc.cli import demo as example
from distmc.cli.inputs import Inputs
from distmc.cli.loading import load_object, take_function
from distmc.cli.numbers import COUNT, DURATION, NUMBER, NUMBERS
from distmc.cli.reporting import Outcome
from distmc.errors import InputError
from distmc.methods.table import EVIDENCE_METHODS, METHODS
from distmc.results import plots, storage
from distmc.results.sweep import figure_of


class _Command(click.Command):
    """A command that refuses a URL in place of any of its paths, before it reads or makes anything."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            for parameter in self.params:
                if isinstance(parameter.type, click.Path) or parameter.metavar in ("FILE", "FILE.py:NAME"):
                    self.check(parameter, ctx.params)
        except InputError as error:
            sys.exit(reporting.complain(error))
        return super().invoke(ctx)

    def check(self, parameter: click.Parameter, given: dict[str, Any]) -> None:
        if parameter.name == "function" and given["umbridge"]:  # That one is meant to be a URL.
            return
        name = parameter.opts[0] if isinstance(parameter, click.Option) else parameter.human_readable_name
        value = given[str(parameter.name)]
        for path in value if parameter.multiple else [value]:
            files.check_local(name, path)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(distmc.__version__, prog_name="distmc", message="%(prog)s %(version)s")
def main() -> None:
    """Adaptive Monte Carlo integration.

    Exit status: 0 done, 1 the run failed, 2 wrong usage or input, 3 tolerance not met, 128 + signal.
    """


main.command_class = _Command


def _solve(entry_point: Callable[..., Any], rest: dict[str, Any], inputs: Inputs | None = None, **own: Any) -> Outcome:
    """One run, or with --sweep one for each row."""
    cases = rest.pop("sweep")
    arguments = own | flags.given(rest)
    return entry_point(**arguments) if cases is None else scans.run(entry_point, arguments, cases, inputs)


def _with_inputs(entry_point: Callable[..., Any], name: str, rest: dict[str, Any]) -> Outcome:
    inputs = Inputs.read(rest.pop("inputs"))
    own = {name: take_function(rest, inputs.names), "distribution": inputs.distributions({})}
    outcome = _solve(entry_point, rest, inputs, correlation=inputs.correlation, **own)
    if isinstance(outcome, distmc.Sweep):
        return outcome
    return replace(outcome, options=outcome.options | {"names": inputs.names})


@main.command()
@flags.function
@click.option("--lower", type=NUMBERS, required=True, help="The lower limits, such as 0, -inf or -1,-2.")
@click.option("--upper", type=NUMBERS, required=True, help="The upper limits, such as 1 or pi,2*pi.")
@click.option("--dim", type=COUNT, help="The number of dimensions, if the limits do not show it.")
@click.option("--method", type=click.Choice(list(METHODS)), help="[default: auto]")
@click.option("--point", "points", type=NUMBERS, multiple=True, help="A known peak or break. It may be repeated.")
@flags.vectorized
@flags.eval_cost
@click.option("--log", is_flag=True, help="The function returns ln f, and the result is ln I.")
@flags.warm
@flags.proof
@click.option("--lipschitz", type=NUMBER, help="A bound on the function's slope, for a proved result.")
@flags.sweep
@flags.run
def integrate(
    lower: list[float], upper: list[float], dim: int | None, out: Path | None, as_json: bool, **rest: Any
) -> None:
    """Integrate a function over a box, by default to a relative error of 1e-3."""

    def job() -> Outcome:
        a, b = boxes.corners(lower, upper, dim)
        return _solve(distmc.integrate, rest, f=take_function(rest), a=a, b=b)

    reporting.run(job, out, as_json, rest["sweep"] is not None)


@main.command()
@flags.function
@flags.inputs
@click.option("--method", type=click.Choice(list(METHODS)), help="[default: auto]")
@flags.vectorized
@flags.eval_cost
@click.option("--log", is_flag=True, help="The function returns logarithms, and so is the result.")
@flags.warm
@flags.proof
@flags.sweep
@flags.run
def expect(out: Path | None, as_json: bool, **rest: Any) -> None:
    """The expectation of a function of random inputs, by default to a relative error of 1e-3."""
    reporting.run(lambda: _with_inputs(distmc.expect, "h", rest), out, as_json, rest["sweep"] is not None)


@main.command()
@flags.function
@flags.inputs
@click.option("--below", type=NUMBER, help="The event is that the function is below this.  [default: 0]")
@click.option("--above", type=NUMBER, help="The event is that it is above this.")
@flags.vectorized
@flags.eval_cost
@flags.sweep
@flags.run
def probability(out: Path | None, as_json: bool, **rest: Any) -> None:
    """The probability that a function of random inputs crosses a threshold, by default to a relative error of 0.05."""
    reporting.run(lambda: _with_inputs(distmc.probability, "g", rest), out, as_json, rest["sweep"] is not None)


@main.command()
@click.argument("sampler", metavar="FILE.py:NAME")
@click.option("--factory", is_flag=True, help="NAME builds the sampler, once in each worker.")
@click.option("--batch-size", type=COUNT, help="The draws in one call.  [default: 256, growing]")
@click.option("--log", is_flag=True, help="The draws are logarithms, and so is the result.")
@click.option("--timeout", type=DURATION, help="For one call.")
@flags.proof
@flags.sweep
@flags.run
def mean(sampler: str, factory: bool, out: Path | None, as_json: bool, **rest: Any) -> None:
    """Average the draws of sampler(rng, n), by default to a relative error of 1e-3."""

    def job() -> Outcome:
        loaded = load_object(sampler)
        return _solve(distmc.mean, rest, sampler=distmc.Factory(loaded) if factory else loaded)

    reporting.run(job, out, as_json, rest["sweep"] is not None)


@main.command()
@flags.function
@click.option(
    "--prior",
    "--prior-transform",
    metavar="FILE.py:NAME",
    help="A prior transform, or a list or dict of distributions.",
)
@click.option("--lower", type=NUMBERS, help="With --upper, a uniform prior instead.")
@click.option("--upper", type=NUMBERS)
@click.option("--dim", "--ndim", type=COUNT, help="The number of parameters.")
@click.option("--method", type=click.Choice(list(EVIDENCE_METHODS)), help="[default: auto]")
@click.option("--periodic", metavar="AXIS,...", help="Parameters whose two ends join: names, or axes from 0.")
@click.option("--effective-sample-size", type=COUNT, help="Go on until the samples are worth so many.")
@flags.vectorized
@flags.eval_cost
@flags.sweep
@flags.run
def evidence(
    prior: str | None, lower: Any, upper: Any, dim: int | None, out: Path | None, as_json: bool, **rest: Any
) -> None:
    """The Bayesian evidence of a log-likelihood, by default to a relative error of 0.05."""

    def job() -> Outcome:
        if (prior is None) == (lower is None) or (lower is None) != (upper is None):
            raise InputError("give the prior either as --prior FILE.py:NAME, or as --lower and --upper")
        if rest["periodic"] is not None:
            words = rest["periodic"].replace(",", " ").split()
            rest["periodic"] = [int(word) if word.isdecimal() else word for word in words]
        f = take_function(rest)
        if prior is not None:
            return _solve(distmc.evidence, rest, log_likelihood=f, prior_transform=load_object(prior), ndim=dim)
        return _solve(distmc.evidence, rest, log_likelihood=f, **boxes.uniform_prior(lower, upper, dim))

    reporting.run(job, out, as_json, rest["sweep"] is not None)


@main.command()
@click.argument("checkpoint", type=flags.FILE)
@click.argument("points", type=flags.FILE)
@click.option("--lower", type=NUMBERS, help="With --upper, the box to integrate over.")
@click.option("--upper", type=NUMBERS)
@click.option("--dim", type=COUNT, help="The number of dimensions, if the limits do not show it.")
@click.option("--inputs", type=flags.FILE, help="Instead, a table of random inputs, for an expectation.")
@click.option("--below", type=NUMBER, help="With --inputs, the probability that a value is below this.")
@click.option("--above", type=NUMBER, help="With --inputs, the probability that a value is above this.")
@click.option("--evidence", is_flag=True, default=None, help="The values are ln L, and the box or inputs its prior.")
@click.option("--method", type=click.Choice(list(METHODS | EVIDENCE_METHODS)), help="[default: auto]")
@click.option("--log", is_flag=True, default=None, help="The values are logarithms, and so is the result.")
@flags.eval_cost
@flags.on_failure
@flags.evaluations
@flags.proof
@flags.goal
def ask(checkpoint: Path, points: Path, **rest: Any) -> None:
    """Write the points that a run wants now to POINTS, as CSV, and print their number: 0 once it has ended.

    Evaluate them in any way, and pass their values to `distmc tell`. The first call describes the run, and CHECKPOINT
    keeps that. A flag in a later call changes it, for example to go on to a smaller --rtol.
    """
    try:
        click.echo(sessions.ask(checkpoint, points, flags.given(rest)))
    except BaseException as error:
        sys.exit(reporting.complain(error))


@main.command()
@click.argument("checkpoint", type=flags.FILE)
@click.argument("values", type=flags.FILE)
@flags.out
@flags.as_json
def tell(checkpoint: Path, values: Path, out: Path | None, as_json: bool) -> None:
    """Give a run the values at the points that `distmc ask` wrote, and print its result so far.

    VALUES is the file of points with a column added for each output, or has one number on each line.
    """
    reporting.run(lambda: sessions.tell(checkpoint, values), out, as_json)


def _load(path: Path) -> Outcome:
    with storage.reading(path):
        is_sweep = storage.is_sweep(storage.read(path, several=True))
    return distmc.Sweep.load(path) if is_sweep else distmc.load(path)


@main.command()
@click.argument("file", type=flags.FILE)
@flags.as_json
def show(file: Path, as_json: bool) -> None:
    """Print a saved result or sweep, or the result so far in a checkpoint."""
    try:
        reporting.show(_load(file), as_json)
    except InputError as error:
        sys.exit(reporting.complain(error))


@main.command()
@click.argument("file", type=flags.FILE)
@click.option("--kind", type=click.Choice(plots.KINDS), help="[default: all that the result has]")
@click.option("--axes", type=NUMBERS, help="The axes to show, counted from 0, such as 0,2.")
@click.option("--against", metavar="COLUMN", help="For a sweep.  [default: the first that varies]")
@click.option("--out", type=flags.FILE, help="The picture: .png, .pdf or .svg.  [default: FILE with .png]")
def plot(file: Path, kind: str | None, axes: list[int] | None, against: str | None, out: Path | None) -> None:
    """Draw a saved result or sweep, or the result so far in a checkpoint."""
    out = out or file.with_suffix(".png")
    try:
        files.check_writable(out)
        loaded = _load(file)
        if (kind or axes) if isinstance(loaded, distmc.Sweep) else against:
            raise InputError("--against goes with a sweep, and --kind and --axes with a single result")
        if isinstance(loaded, distmc.Sweep):
            figure = figure_of(loaded, against)
        else:
            figure = plots.draw(loaded, kind, axes, managed=False)
        if out.suffix.lower()[1:] not in figure.canvas.get_supported_filetypes():
            raise InputError(f"cannot tell the format of {out}: end its name in .png, .pdf or .svg")
    except InputError as error:
        sys.exit(reporting.complain(error))
    figure.savefig(out)
    click.echo(out)


@main.command()
@flags.run
def demo(out: Path | None, as_json: bool, **rest: Any) -> None:
    """Integrate a 30-dimensional example on two local Ray workers, into demo.parquet and demo.png."""
    out = out or Path("demo.parquet")
    reporting.run(lambda: example.run(flags.given(rest)), out, as_json, epilogue=lambda r: example.sum_up(r, out))
