"""Reading the numbers that an external program writes."""

import re

import numpy as np

from distmc.stored import Array
from distmc.text import decode


def parse(content: bytes, n: int) -> Array:
    """n lines of numbers. Blank lines and comments after # are passed over. What is ambiguous raises ValueError."""
    rows: list[list[float]] = []
    for number, line in enumerate(decode(content).rstrip("\x1a\0").splitlines(), 1):
        if words := line.partition("#")[0].replace(";", " ").replace(", ", " ").split():
            try:
                rows.append([value for word in words for value in _numbers(word)])
            except ValueError as error:
                raise ValueError(f"wrote {line.strip()[:80]!r} on line {number}: {error}") from None
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(f"wrote {len(rows[-1])} values on line {number}, and {len(rows[0])} on the first")
    if len(rows) != n:
        raise ValueError(f"wrote {len(rows)} lines of values for {n} points: it must answer every line of stdin")
    return np.array(rows)


def _numbers(word: str) -> list[float]:
    try:
        return [float(word)]
    except ValueError:
        parts = word.rstrip(",").split(",")
    if len(parts) > 1 and not all("." in part for part in parts):
        raise ValueError("a comma may be a decimal mark. Write decimal points (LC_ALL=C), and blanks between values")
    try:
        # Fortran writes 1.0D-5, and 1.0-100 when the exponent has three digits.
        return [float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", p.strip('"').replace("−", "-"))) for p in parts]
    except ValueError:
        raise ValueError("that is not a number. Anything else belongs on stderr, or after #") from None
