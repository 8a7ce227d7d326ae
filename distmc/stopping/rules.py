"""The rules by name, and the default."""

from distmc import checks
from distmc.errors import InputError
from distmc.stopping.bernstein import Bernstein
from distmc.stopping.betting import Betting
from distmc.stopping.dklr import Dklr
from distmc.stopping.gbas import Gbas
from distmc.stopping.hoeffding import Hoeffding
from distmc.stopping.rule import Rule

PROVED: dict[str, type[Rule]] = {
    "gbas": Gbas,
    "dklr": Dklr,
    "hoeffding": Hoeffding,
    "bernstein": Bernstein,
    "betting": Betting,
}
NAMES = ("student", *PROVED)


def candidates(stop: str | None, rtol: float, atol: float, signed: bool | None) -> tuple[str, ...]:
    """The proved rules that may run; none for Student's. `signed` is None if the values have no range."""
    if stop is None:
        return () if signed is None else tuple(n for n, rule in PROVED.items() if not rule.refusal(rtol, atol, signed))
    if checks.choice("stop", stop, NAMES) == "student":
        return ()
    if signed is None:
        raise InputError(f"stop={stop!r} proves its result from bounds on the values: pass value_range=(low, high)")
    if refusal := PROVED[stop].refusal(rtol, atol, signed):
        raise InputError(f"stop={stop!r} {refusal}")
    return (stop,)
