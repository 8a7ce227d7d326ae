"""Small tables as people save them: from a spreadsheet in any locale, or typed by hand."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from distmc.cli import numbers
from distmc.errors import InputError
from distmc.text import decode

MOST_BYTES = 2**26
DELIMITERS = ";\t,| "  # Of those that fit equally, the first is the least likely to be part of a cell.
BLANKS = ("", "-", "–", "—", "NA", "N/A", "n/a", "#N/A")
NOTES = ("unit", "units", "note", "notes", "comment", "comments", "remark", "remarks", "description")
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{gap}' ’]\d{{3}})+(?:[{mark}]\d*)?") for mark, gap in (".,", ",.")
}
DECIMAL = {mark: re.compile(rf"[-+]?(?:\d*[{mark}]\d+|\d+[{mark}])(?:[eEdD][-+]?\d+)?") for mark in ".,"}


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]  # By heading. Blank ones are left out.


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]
    rows: list[Row]
    mark: str | None  # The decimal one, if the file shows it.

    def refusal(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {problem}")

    def value(self, row: Row, heading: str) -> int | float | str:
        """A number if the cell is one. Whole numbers stay whole."""
        text = row.cells[heading]
        digits, scale = _digits(text)
        if self.mark is None and _marks(digits) == {".", ","}:
            raise self.refusal(row, f"{text} may be a fraction or thousands: write it with no separator or more digits")
        mark = self.mark or "."
        if _marks(digits) and mark not in _marks(digits):
            raise self.refusal(
                row, f"{text} has another decimal mark than the rest of the file: use {mark!r} throughout"
            )
        if GROUPED[mark].fullmatch(digits) or DECIMAL[mark].fullmatch(digits):
            digits = re.sub(rf"[^\d{mark}eEdD+-]", "", digits).replace(mark, ".").lower().replace("d", "e")
        if re.fullmatch(r"[-+]?\d+", digits) and scale == 1:
            return int(digits)
        # Sums are left alone, since a date or a label such as 2024-01 looks like one.
        if re.fullmatch(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|∞)", digits, re.IGNORECASE):
            return numbers.number(digits) / scale
        return text

    def number(self, row: Row, heading: str) -> float:
        value = self.value(row, heading)
        try:
            if isinstance(value, str) and re.search(r"\d[-/]\d+[-/]\d", value):
                raise ValueError(f"{value!r} looks like a date")
            return numbers.number(value) if isinstance(value, str) else value
        except ValueError as error:
            raise self.refusal(row, f"under {heading}, {error}") from None


def _digits(text: str) -> tuple[str, int]:
    text = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    tidy = re.sub(r"^\((.*\d)\)$", r"-\1", text.replace("−", "-").replace("–", "-"))
    return tidy.removesuffix("%").strip(), 100 if tidy.endswith("%") else 1


def _marks(digits: str) -> set[str]:
    """The decimal marks under which this is a number, if it has a point or a comma."""
    has_one = "." in digits or "," in digits
    return {mark for mark in ".," if has_one and (GROUPED[mark].fullmatch(digits) or DECIMAL[mark].fullmatch(digits))}


def key(heading: str) -> str:
    """For headings that are ours, and may be spelled in any case."""
    return re.sub(r"[\s_.-]+", "_", heading.casefold()).strip("_")


def read(path: Path) -> Table:
    text = _text(path)
    stated = re.match(r'\s*"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE)
    text = "\n" * text.count("\n", 0, stated.end()) + text[stated.end() :] if stated else text
    tried = {delimiter: _lines(path, text, delimiter) for delimiter in (stated[1] if stated else DELIMITERS)}
    delimiter = max(tried, key=lambda each: _fit(tried[each]))
    lines = tried[delimiter] if _fit(tried[delimiter]) or stated else tried[delimiter := ";"]
    while len(lines) > 2 and sum(map(bool, lines[0][1])) == 1 < sum(map(bool, lines[1][1])):  # A title.
        del lines[0]
    if len(lines) < 2:
        raise InputError(f"{path} needs a line of headings, and rows below it")
    (line, headings), rows = lines[0], []
    named = [heading for heading in headings if heading]
    if odd := [heading for heading in named if named.count(heading) > 1 or re.fullmatch(r"[-+\d.,eE]*\d", heading)]:
        raise InputError(f"{path}, line {line}: each column needs a name of its own as a heading, and {odd[0]} is none")
    for line, cells in lines[1:]:
        is_index = not headings[0]  # As pandas and R write one.
        if any(cell and (k >= len(headings) or not headings[k]) for k, cell in enumerate(cells) if k or not is_index):
            raise InputError(f"{path}, line {line}: a cell has no heading. With decimal commas, separate cells by ;")
        if delimiter == " " and any(key(heading) not in NOTES for heading in headings[len(cells) :]):
            raise InputError(f"{path}, line {line}: a cell is missing, and blanks do not show which. Write - for it")
        if cells != headings:
            pairs = zip(headings, cells, strict=False)
            rows.append(Row(line, {name: cell for name, cell in pairs if name and cell not in BLANKS}))
    table = Table(path, named, rows := [row for row in rows if row.cells], _decimal_mark(rows, delimiter))
    if not rows:
        raise InputError(f"{path} has no rows below its headings")
    for row in rows:
        # No code page is guessed. In a note, such as a unit with a degree sign, a wrong letter does no harm.
        if any("\ufffd" in name + cell for name, cell in row.cells.items() if key(name) not in NOTES):
            raise table.refusal(row, 'this is not UTF-8. Save the file as "CSV UTF-8"')
    if key(next(iter(rows[-1].cells.values())).rstrip(":")) in ("total", "sum", "grand_total") and len(rows) > 1:
        raise table.refusal(rows[-1], "this looks like a row of totals: delete it, or give it another name")
    return table


def _decimal_mark(rows: list[Row], delimiter: str) -> str | None:
    marks = [_marks(_digits(cell)[0]) for row in rows for cell in row.cells.values()]
    sure = [next(iter(each)) for each in marks if len(each) == 1]
    if sure:
        return max(".,", key=sure.count)
    has_comma = any("," in cell for row in rows for cell in row.cells.values() if _marks(_digits(cell)[0]))
    return "." if not has_comma and (delimiter != ";" or all(len(row.cells) == 1 for row in rows)) else None


def _text(path: Path) -> str:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES >> 20} MiB, which is too large for a table of this kind")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise InputError(f"{path} is a workbook or another packed file: save it as CSV")
    text = decode(content)
    text = re.sub("[\ufeff\u200b\x1a\0]", "", unicodedata.normalize("NFC", text))
    return re.sub("[\xa0\u202f\u2009]", " ", re.sub(r"\r+\n?", "\n", text)).replace("“", '"').replace("”", '"')


def _lines(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Those with any content, by number. A comment begins with #."""
    text = re.sub(r'(?m)^(?![ \t]*"#\d)[ \t"]*(?:#(?!N/A|[A-Z/0]+[!?])|```).*$', "", text)
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    return [(line, cells) for line, cells in lines if any(cells)]


def _fit(lines: list[tuple[int, list[str]]]) -> int:
    """How many lines have several cells, if one of the first two is a line of several headings."""
    has_headings = any(sum(bool(re.search(r"[^\W\d]", cell)) for cell in cells) > 1 for _, cells in lines[:3])
    has_index = any(len(cells) == 2 and not cells[0] for _, cells in lines[:1])
    n_cut = sum(len(cells) > 1 for _, cells in lines)
    return n_cut if (has_headings or has_index) and 2 * n_cut > len(lines) else 0
