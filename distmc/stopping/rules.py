"""The rules by name, and the default."""

from distmc import checks
from distmc.errors import InputError
from distmc.stopping.dklr import Dklr
from distmc.stopping.gbas import Gbas
from distmc.stopping.rule import Rule

PROVED: dict[str, type[Rule]] = {"gbas": Gbas, "dklr": Dklr}
NAMES = ("student", *PROVED)


def choose(stop: str | None, rtol: float, atol: float, signed: bool | None) -> str:
    """The name of the rule to run. `signed` tells whether values may be negative, and is None if they have no range."""
    if stop is None:
        stop = "student" if signed is None else "dklr"
    if checks.choice("stop", stop, NAMES) == "student":
        return stop
    if signed is None:
        raise InputError(f"stop={stop!r} proves its result from bounds on the values: pass value_range=(low, high)")
    if refusal := PROVED[stop].refusal(rtol, atol, signed):
        raise InputError(f"stop={stop!r} {refusal}")
    return stop
