"""Numbers as people type them: -inf, 2*pi, 1e7, 2h. Nothing typed is ever run."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

import click

NAMES = {"pi": math.pi, "π": math.pi, "tau": math.tau, "e": math.e, "inf": math.inf, "infinity": math.inf}
FUNCTIONS: dict[str, Callable[[float], float]] = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log}
OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600, "d": 86400}


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(name):
            return NAMES[name]
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](_value(left), _value(right))
        case ast.Call(ast.Name(name), [argument], []):
            return FUNCTIONS[name](_value(argument))
    raise ValueError


def number(text: str) -> float:
    tidy = text.strip().lower().replace("−", "-").replace("∞", "inf").replace("^", "**")
    tidy = re.sub(r"(?<=\d)(?=pi|π)", "*", re.sub(r"(?<![\w.])0+(?=\d)", "", tidy))
    try:
        value = _value(ast.parse(tidy, mode="eval").body) if len(tidy) < 200 and "#" not in tidy else math.nan
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{text!r} is not a number such as 0.5, -1e3, pi/2 or inf")
    return value


def numbers(text: str) -> list[float]:
    if re.search(r"\d,0\d\d(?![\d.])", text):
        raise ValueError(f"{text!r} is not a list of numbers: commas separate axes, so write 1000 for 1,000")
    return [number(part) for part in text.strip().removeprefix("[").removesuffix("]").split(",")]


def count(text: str) -> int:
    value = number(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
    if not value.is_integer():
        raise ValueError(f"{text!r} is not a whole number such as 1000, 1e7 or 2**20")
    return int(value)


def duration(text: str) -> float:
    tidy = text.strip().lower()
    if re.fullmatch(r"\d+:\d\d:\d\d", tidy):
        return sum(float(part) * unit for part, unit in zip(tidy.split(":"), (3600, 60, 1), strict=True))
    term = rf"(\d+(?:\.\d*)?|\.\d+) ?({'|'.join(sorted(SECONDS, key=len, reverse=True))}) ?"
    if re.fullmatch(f"(?:{term})+", tidy):
        return sum(float(amount) * SECONDS[unit] for amount, unit in re.findall(term, tidy))
    try:
        return number(tidy)
    except ValueError:
        raise ValueError(f"{text!r} is not a duration such as 90, 30m, 1h30m or 02:00:00") from None


def resources(text: str) -> dict[str, float]:
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and equals for name, equals, _ in pairs):
        raise ValueError(f"{text!r} is not a list such as CPU=4,GPU=1")
    return {name.strip(): number(amount) for name, _, amount in pairs}


class Parsed(click.ParamType):
    def __init__(self, parse: Callable[[str], Any]) -> None:
        self.parse, self.name = parse, parse.__name__

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


NUMBER, NUMBERS, COUNT, DURATION, RESOURCES = map(Parsed, (number, numbers, count, duration, resources))
