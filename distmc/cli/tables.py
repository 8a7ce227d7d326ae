"""Small tables as people save them: from a spreadsheet in any locale, or typed by hand."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from distmc.cli import cells, layout
from distmc.cli.layout import IsKnown, Layout
from distmc.cli.records import Record
from distmc.errors import InputError

UNITS = ("unit", "units")
NOTES = (*UNITS, "note", "notes", "comment", "comments", "remark", "remarks", "description")
LABELS = ("label", "name", "case", "id", *NOTES)
TOTALS = ("total", "sum", "grand_total")


@dataclass(frozen=True)
class Row:
    line: int
    typed: dict[str, str]  # By heading. Empty cells and dashes are left out.

    @cached_property
    def cells(self) -> dict[str, str]:
        """Those that hold a value, which NA and the like do not."""
        return {heading: text for heading, text in self.typed.items() if text not in cells.MISSING}


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    headings: list[str]
    rows: list[Row]

    def refusal(self, row: Row, problem: str) -> InputError:
        return layout.refusal(self.path, row.line, problem)

    def text(self, row: Row, heading: str) -> str:
        """A cell as it was typed, for a use in which a spreadsheet's error or a ditto mark would do harm."""
        text = row.typed[heading]
        if cells.is_error(text):
            raise self.refusal(row, f"{text!r} is not a number or a word but a spreadsheet's error, under {heading}")
        if text in cells.DITTO_MARKS:
            raise self.refusal(row, f"under {heading}, write out what the mark {text} stands for")
        return text

    def value(self, row: Row, heading: str) -> int | float | str:
        """A number if the cell is one in digits, and else its text."""
        text = self.text(row, heading)
        try:
            return cells.value(text, self.mark)
        except ValueError as error:
            raise self.refusal(row, str(error)) from None

    def number(self, row: Row, heading: str) -> float:
        """The value of a cell that must be a number or a formula."""
        value = self.value(row, heading)
        return self._number(row, heading, value) if isinstance(value, str) else value

    def numbers(self, row: Row, heading: str) -> list[float]:
        """The values of a cell that lists several, such as `0.1 0.5` or `[0.1, 0.5]`."""
        gap = r",?\s+|;\s*" if self.mark == "," else r"[,;\s]+"
        return [self._number(row, heading, part) for part in re.split(gap, self.text(row, heading).strip("[] "))]

    def _number(self, row: Row, heading: str, text: str) -> float:
        try:
            return cells.number(text, self.mark)
        except ValueError as error:
            raise self.refusal(row, f"under {heading}, {error}{self.advice(row)}") from None

    def advice(self, row: Row) -> str:
        """What to add to the refusal of a word, if its whole row may not be one of data."""
        if row is not self.rows[0] or len(self.rows) == 1 or any(map(cells.is_number, row.cells.values())):
            return ""
        return ". If this line holds units, or the line above is a title, begin that one with #"

    def has_words(self, heading: str) -> bool:
        """Whether a column is one of words, in which a cell such as 007 or 1.10 is a word too.

        A few words among numbers do not make it one, nor does a word such as TBD by being repeated: those are slips.
        """
        texts = [row.cells[heading] for row in self.rows if heading in row.cells]
        others = [text for text in texts if not cells.is_number(text) and not cells.is_formula(text)]
        if not others:
            return False
        if not any(map(cells.is_number, texts)) or any(re.fullmatch(r"0\d+", text) for text in texts):
            return True
        words = {text for text in others if not re.match(r"\W*\d", text)}  # 2 kN and ~3 are meant as numbers.
        return len(words) > len(texts) - len(others)

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark, if the columns of numbers show it or leave no doubt."""
        headings = [heading for heading in self.headings if key(heading) not in LABELS and not self.has_words(heading)]
        texts = [row.cells[heading] for heading in headings for row in self.rows if heading in row.cells]
        marks = {text: cells.decimal_marks(text) for text in texts}
        sure = [mark for text in texts if len(marks[text]) == 1 for mark in marks[text]]
        if sure:
            return max(".,", key=sure.count)
        if any("," in text and marks[text] for text in texts):
            return None
        has_semicolons = self.delimiter == ";" and any(len(row.cells) > 1 for row in self.rows)
        return None if has_semicolons else "."


@lru_cache(maxsize=4096)  # Each row asks again for those of its headings.
def key(heading: str) -> str:
    """A heading in one spelling, whatever its case and whatever joins its words."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", heading).casefold()).strip("_")


class Names:
    """Finds the name that a heading means: the one spelled just so, or else the only one with the same key."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_key: dict[str, list[str]] = {}
        for name in names:
            self._by_key.setdefault(key(name), []).append(name)

    def alike(self, heading: str) -> list[str]:
        return self._by_key.get(key(heading), [])

    def find(self, heading: str) -> str | None:
        alike = self.alike(heading)
        if heading in alike:
            return heading
        return alike[0] if len(alike) == 1 else None


def unit_advice(heading: str) -> str | None:
    """What to say of a heading such as `length (m)`. The unit is not dropped, since it may not be the model's."""
    if unit := re.search(r"(?<=\w) *(\(.+\)|\[.+\])$", heading):
        return f"units are not converted, so take {unit[1]} out of the heading"
    return None


def read(path: Path, is_known: IsKnown = lambda heading: False, most_rows: int | None = None) -> Table:
    """The table in a file. `is_known` says whether a text is an expected heading, which tells those from a title."""
    found = layout.find(path, is_known, most_rows)
    if not found.rows:
        raise InputError(f"{path} has no rows below its headings")
    table = Table(path, found.delimiter, found.headings.filled, [_row(path, found, record) for record in found.rows])
    for row in table.rows:
        # No code page is guessed. In a note, such as a unit with a degree sign, a wrong letter does no harm.
        if any("\ufffd" in name + cell for name, cell in row.cells.items() if key(name) not in NOTES):
            raise table.refusal(row, 'this is not UTF-8. Save the file as "CSV UTF-8"')
    last = table.rows[-1]
    if len(table.rows) > 1 and key(next(iter(last.cells.values()), "").rstrip(":")) in TOTALS:
        raise table.refusal(last, "this looks like a row of totals: delete it, or give it another name")
    return table


def _row(path: Path, found: Layout, record: Record) -> Row:
    headings, typed = found.headings.cells, {}
    for k, cell in enumerate(record.cells):
        heading = headings[k] if k < len(headings) else ""
        if cell and not heading and k > 0:  # A first column with no heading is an index, as pandas and R write one.
            problem = f"a cell has no heading on line {found.headings.line}: {cell!r}"
            if found.delimiter == "," and re.search(r"\d,\d", record.text) and cell.isdecimal():
                problem += ". With decimal commas, separate cells by ;"
            raise layout.refusal(path, record.line, problem)
        if cell and heading and cell not in cells.DASHES:
            typed[heading] = cell
    if found.delimiter == " " and any(key(heading) not in NOTES for heading in headings[len(record.cells) :]):
        raise layout.refusal(path, record.line, "a cell is missing, and blanks do not show which. Write - for it")
    return Row(record.line, typed)
