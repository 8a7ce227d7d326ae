"""Finding a program's values in its report, by the user's regular expression.

A pattern is written with ordinary numerals in mind. It would take 1. from 1.#INF, and pass over a NaN to the value of
an earlier line. So it is also tried with a numeral in the place of each such word.
"""

import bisect
import math
import re
from typing import NamedTuple

from distmc.problem.program_output import NOT_FINITE, read_number

NUMERAL = re.compile(r"(?:(?<![\w.])[-−])?(?:\d*\.\d+[-+]\d{3}\b|(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)")
OVERFLOW = r"(?:(?<=[=:])|(?<=[=:][ ]))\*{3,}"  # Fortran fills a field with stars if the number does not fit.
NO_NUMERAL = re.compile(f"{NOT_FINITE.pattern}|{OVERFLOW}", NOT_FINITE.flags)
STAND_INS = ("1.0", "1.0e+00", "1.0E+00", "1.0D+00", "1")  # A pattern for numerals should match one of them.
HARMLESS_CUT = 1e-3  # Relative. A pattern may leave out a number's last digits.


class Found(NamedTuple):
    end: int  # Of the last value, in the report.
    values: list[str]


def last_match(pattern: re.Pattern[str], text: str) -> list[str]:
    """The groups of the last match, or the whole match if it has none. Raises ValueError if that cuts a number."""
    words = list(NO_NUMERAL.finditer(text))
    matches = list(pattern.finditer(text))
    others = [_with_stand_in(stand_in, pattern, text, words) for stand_in in STAND_INS if words]
    other = max(filter(None, others), default=None)
    if other is not None and (not matches or other.end > matches[-1].start(_groups(matches[-1])[0])):
        return other.values
    if not matches:
        return []
    return [_uncut(matches[-1], group, words) for group in _groups(matches[-1])]


def _groups(match: re.Match[str]) -> list[int]:
    return [group for group in range(1, match.re.groups + 1) if match[group]] or [0]


def _with_stand_in(stand_in: str, pattern: re.Pattern[str], text: str, words: list[re.Match[str]]) -> Found | None:
    """The last match that takes the stand-in for one of the words, with the words put back."""
    starts, shift = [], 0
    for word in words:
        starts.append(word.start() + shift)
        shift += len(stand_in) - len(word[0])
    changed = NO_NUMERAL.sub(stand_in, text)
    for match in reversed(list(pattern.finditer(changed))):
        values, end = [], None
        for group in _groups(match):
            start, stop = match.span(group)
            inside = range(bisect.bisect_right(starts, start - len(stand_in)), bisect.bisect_left(starts, stop))
            value = ""
            for k in inside:
                value += changed[start : starts[k]] + words[k][0]
                start, end = starts[k] + len(stand_in), words[k].end()
            values.append(value + changed[start:stop])
        if end is not None:
            return Found(end, values)
    return None


def _uncut(match: re.Match[str], group: int, words: list[re.Match[str]]) -> str:
    """A group's text, or all of the word that it is a part of."""
    text, (start, end) = match.string, match.span(group)
    for word in words:
        if word.start() <= start and end <= word.end():
            return word[0]
    for numeral in NUMERAL.finditer(text, text.rfind("\n", 0, start) + 1):
        if numeral.start() > start:
            break
        sticks_out = numeral.start() < match.start() or match.end() < numeral.end()
        if end <= numeral.end() and sticks_out and not _is_near(match[group], numeral[0]):
            raise ValueError(f"wrote {numeral[0]}, of which the pattern takes only {match[group]}: match it by (\\S+)")
    return match[group]


def _is_near(part: str, whole: str) -> bool:
    try:
        return math.isclose(read_number(part), read_number(whole), rel_tol=HARMLESS_CUT)
    except ValueError:
        return False
