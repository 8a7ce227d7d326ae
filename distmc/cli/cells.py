"""What the text in one cell of a table stands for: a number, a missing value or a spreadsheet's error."""

import re
import unicodedata

from distmc import checks
from distmc.cli import numbers

DASHES = ("-", "–", "—")
MISSING = ("", *DASHES, "NA", "N/A", "n/a")
DITTO_MARKS = ('"', "''", "〃", "„")
# Spreadsheets translate their errors. Most end in ! or ?, or have a slash, as #N/A does.
ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w./]*[!?]|#[^\W\d]/[^\W\d]|#(?:NV|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI|GETTING_DATA|ERROR)"
    r"|#{3,}|Err:\d{3}",
    re.IGNORECASE,
)
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{gap}' ’]\d{{3}})+(?:[{mark}]\d*)?") for mark, gap in (".,", ",.")
}
DECIMAL = {mark: re.compile(rf"[-+]?(?:\d*[{mark}]\d+|\d+[{mark}])(?:[eEdD][-+]?\d+)?") for mark in ".,"}
PLAIN = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf|∞)", re.IGNORECASE)


def is_error(text: str) -> bool:
    """Whether a spreadsheet wrote this in place of a value, as it does #N/A, #DIV/0! or #WERT!."""
    return bool(ERROR.fullmatch(text))


def is_number(text: str) -> bool:
    """Whether it is a number in digits, with either decimal mark."""
    digits = _digits(text)[0]
    return bool(PLAIN.fullmatch(digits) or GROUPED["."].fullmatch(digits) or decimal_marks(text))


def is_formula(text: str) -> bool:
    """Whether it is arithmetic such as 1/4 or pi. A bare e or tau is more often a particle, and 2024-01 a date."""
    if not re.search(r"[\d*/^]|^pi$", text) or re.search(r"\d-\d", text):
        return False
    return checks.succeeds(numbers.number, text)


def decimal_marks(text: str) -> set[str]:
    """If it has a point or a comma, the decimal marks under which it is a number: both of them for 1,200."""
    digits = _digits(text)[0]
    if "." not in digits and "," not in digits:
        return set()
    return {mark for mark in ".," if GROUPED[mark].fullmatch(digits) or DECIMAL[mark].fullmatch(digits)}


def value(text: str, mark: str | None) -> int | float | str:
    """The number that the text spells in digits, or else the text. Whole numbers stay whole.

    `mark` is the file's decimal mark, if that is known. Raises ValueError if the number does not go with it.
    """
    marks = decimal_marks(text)
    if mark is None and len(marks) == 2:
        raise ValueError(f"{text} may be a fraction or thousands: write it with no separator or more digits")
    mark = mark or "."
    if marks and mark not in marks:
        raise ValueError(f"{text} has another decimal mark than the rest of the file: use {mark!r} throughout")
    digits, scale = _digits(text)
    if GROUPED[mark].fullmatch(digits) or DECIMAL[mark].fullmatch(digits):
        digits = re.sub(rf"[^\d{mark}eEdD+-]", "", digits).replace(mark, ".").lower().replace("d", "e")
    if re.fullmatch(r"[-+]?\d+", digits) and scale == 1:
        return int(digits)
    if PLAIN.fullmatch(digits):
        return numbers.number(digits) / scale
    return text


def number(text: str, mark: str | None) -> float:
    """The value of digits or of a formula. Raises ValueError for any other text."""
    found = value(text, mark)
    if not isinstance(found, str):
        return found
    if re.search(r"\d[-/]\d+[-/]\d", text):
        raise ValueError(f"{text!r} looks like a date")
    return numbers.number(text)


def _digits(text: str) -> tuple[str, int]:
    """The text in ASCII, with an accountant's (3) as -3 and no percent sign; and what to divide it by."""
    if not text.isascii():
        text = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        text = text.replace("−", "-").replace("–", "-")
    if text.startswith("("):
        text = re.sub(r"^\((.*\d)\)$", r"-\1", text)
    return text.removesuffix("%").strip(), 100 if text.endswith("%") else 1
