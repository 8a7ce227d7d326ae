"""Reading the numbers that an external program writes."""

import math
import re

import numpy as np

from distmc.stored import Array
from distmc.text import decode

SPREADSHEET_ERROR = r"\#(?:NUM!|DIV/0!|VALUE!|N/A\b)"
NOT_FINITE = re.compile(
    rf"""
    (?P<sign>[-+−]?) (?<![\w.]) (?:
        (?P<infinite>
            1[.,]\#INF\d*(?:e[-+]\d+)?          # Microsoft's C before 2015
          | 1\.0e\+INF                          # Lisp
          | \.?inf(?:inity|16|32|\.0)? | ∞      # C, Fortran, Java, YAML, Julia, Scheme, .NET
        )
      | 1[.,](?:\#[a-z]+\d*|\$)(?:e[-+]\d+)?    # Microsoft's again, which rounds these letters as if they were digits
      | 0\.0e\+NaN
      | \.?[qs]?nan(?:[qs%]|16|32|\.0|\(\w*\))?
      | (?-i:NA|NA_real_|Indeterminate|ComplexInfinity|null|{SPREADSHEET_ERROR})
    ) (?!\w)
    """,
    re.VERBOSE | re.IGNORECASE,
)


def parse(content: bytes, n: int) -> Array:
    """n lines of numbers. Blank lines and comments after # are passed over. What is ambiguous raises ValueError."""
    rows: list[list[float]] = []
    for number, line in enumerate(decode(content).rstrip("\x1a\0").splitlines(), 1):
        if words := without_comment(line).replace(";", " ").replace(", ", " ").split():
            try:
                rows.append([value for word in words for value in _numbers(word)])
            except ValueError as error:
                raise ValueError(f"wrote {line.strip()[:80]!r} on line {number}: {error}") from None
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(f"wrote {len(rows[-1])} values on line {number}, and {len(rows[0])} on the first")
    if len(rows) != n:
        raise ValueError(f"wrote {len(rows)} lines of values for {n} points: it must answer every line of stdin")
    return np.array(rows)


def without_comment(line: str) -> str:
    """The line up to its first # that cannot be part of a value, as it is in 1.#INF, 16#FF or #NUM!."""
    at = line.find("#")
    while at >= 0:
        before, rest = line[:at], line[at:]
        is_within_number = re.search(r"\d[.,]$", before) or (re.search(r"(?<![\d.])\d+$", before) and rest[1:2].strip())
        if not is_within_number and not re.match(SPREADSHEET_ERROR, rest):
            return before
        at = line.find("#", at + 1)
    return line


def _numbers(word: str) -> list[float]:
    try:
        return [float(word)]
    except ValueError:
        word = word.rstrip(",")
    parts = [word] if NOT_FINITE.fullmatch(word) else [part.strip('"') for part in word.split(",")]
    if len(parts) > 1 and not all("." in part or NOT_FINITE.fullmatch(part) for part in parts):
        raise ValueError("a comma may be a decimal mark. Write decimal points (LC_ALL=C), and blanks between values")
    return [read_number(part) for part in parts]


def read_number(word: str) -> float:
    if found := NOT_FINITE.fullmatch(word):
        if not found["infinite"]:
            return math.nan
        return math.inf if found["sign"] in ("", "+") else -math.inf
    if set(word) == {"*"}:
        raise ValueError("stars stand for a number that is too long for its field. Widen the format")
    try:
        # Fortran writes 1.0D-5, and 1.0-100 when the exponent has three digits.
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", word.replace("−", "-")))
    except ValueError:
        raise ValueError("that is not a number. Anything else belongs on stderr, or after #") from None
