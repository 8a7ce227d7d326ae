"""Which lines of a table's file are its titles, headings, comments and rows. What may be either is refused."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from distmc.cli import cells, records
from distmc.cli.records import Record
from distmc.errors import InputError

DELIMITERS = ";\t,| "  # Of those that fit equally, the first is the least likely to be part of a cell.
N_SEARCHED = 100  # The headings are among so many records.
IsKnown = Callable[[str], bool]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    headings: Record
    rows: list[Record]


def refusal(path: Path, line: int, problem: str) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


def find(path: Path, is_known: IsKnown, most_rows: int | None) -> Layout:
    """The headings and rows of a file. `is_known` says whether a text is a heading that the caller expects."""
    lines = records.lines_of(path)
    tried = [_sample(lines, delimiter, is_known) for delimiter in _delimiters(lines)]
    samples = [sample for sample in tried if sample is not None]
    if not samples:
        raise InputError(f"{path} needs a line of headings, and rows below it")
    best = max(samples, key=lambda sample: _fit(sample, is_known))
    delimiter, headings = best.delimiter, best.headings

    above, below = [], []
    n_sure = 0
    for record in records.split(lines, delimiter):
        if record.line < headings.line:
            above.append(record)
        elif record.line > headings.line and (record.filled or headings.width == 1 or "\n" in record.text):
            below.append(record)
            n_sure += not record.has_hash
            if most_rows is not None and n_sure > most_rows:
                raise InputError(f"{path} has over {most_rows:,} rows, and the most is {most_rows:,}")

    _check_headings(path, headings, above)
    judge = Judge(path, delimiter, headings, _columns_of_numbers(below, headings))
    judge.check_titles([record for record in above if not record.has_hash], is_known)
    rows = [record for record in below if judge.is_row(record)]
    return Layout(delimiter, headings, rows)


def _delimiters(lines: list[str]) -> str:
    """Those to try. A first line such as `sep=;` names one for Excel, and is blanked."""
    first = next((k for k, line in enumerate(lines) if line.strip()), 0)
    stated = re.fullmatch(r'\s*"?sep=([^"])"?\s*', lines[first], re.IGNORECASE)
    if not stated:
        return DELIMITERS
    lines[first] = ""
    return stated[1]


def _sample(lines: list[str], delimiter: str, is_known: IsKnown) -> Layout | None:
    """The likeliest headings under one delimiter, with the first records below them."""

    def likeness(record: Record) -> tuple[int, bool, int]:
        n_known = sum(map(is_known, record.filled))
        has_no_number = not any(map(cells.is_number, record.filled))
        # Where no heading is known, a title shows only by being narrower than the table.
        return n_known, has_no_number, -len(record.filled) if n_known else record.width

    every = (_without_number_sign(record, delimiter) for record in records.split(lines, delimiter))
    first = list(islice((record for record in every if record.filled and not record.has_hash), N_SEARCHED))
    if not first:
        return None
    headings = max(first, key=likeness)
    if delimiter == " " and not any(map(is_known, headings.filled)):
        # Any sentence is wide, so only a title of one word can be told, and only above numbers.
        has_numbers = any(cells.is_number(cell) for record in first for cell in record.filled)
        headings = next((record for record in first if record.width > 1 and has_numbers), first[0])
    return Layout(delimiter, headings, [record for record in first if record.line > headings.line])


def _without_number_sign(record: Record, delimiter: str) -> Record:
    """A heading that is only # stands over row numbers, as an empty one does."""
    if delimiter in ",;\t" and record.cells[:1] == ["#"] and not any(map(cells.is_number, record.filled)):
        return replace(record, text=record.text.replace("#", "", 1), cells=["", *record.cells[1:]])
    return record


def _fit(sample: Layout, is_known: IsKnown) -> tuple[bool, bool, float, float]:
    """A key that is greatest for the true delimiter: it gives known headings, and it divides most lines."""
    headings = sample.headings
    known = sum(map(is_known, headings.filled)) / len(headings.filled)
    divided = 0.0
    if len(headings.cells) > 1 and sample.rows:
        divided = sum(len(record.cells) > 1 for record in [headings, *sample.rows]) / (1 + len(sample.rows))
    if divided <= 0.5:
        return known > 0, False, known, 0
    return known > 0, True, known, divided


def _check_headings(path: Path, headings: Record, above: list[Record]) -> None:
    seen = set()
    for heading in headings.filled:
        if heading in seen or cells.is_number(heading) or cells.is_error(heading):
            problem = f"each column needs a name of its own as a heading, and {heading} is none"
            if heading not in seen and above and above[-1].has_hash:
                problem += f". If the headings are on line {above[-1].line}, take its # away"
            raise refusal(path, headings.line, problem)
        seen.add(heading)


def _is_numeric(text: str) -> bool:
    return cells.is_number(text) or cells.is_error(text) or cells.is_formula(text)


def _columns_of_numbers(below: list[Record], headings: Record) -> set[int]:
    """The columns that have numbers and no words, in the first records that are surely rows."""
    sure = (r for r in below if not r.has_hash and r.cells != headings.cells)
    numeric, worded = set[int](), set[int]()
    for record in islice(sure, N_SEARCHED):
        for k, cell in enumerate(record.cells):
            if cell not in cells.MISSING:
                (numeric if _is_numeric(cell) else worded).add(k)
    return numeric - worded


@dataclass(frozen=True)
class Judge:
    """Tells rows from other lines, by comparing them with the lines that are surely rows."""

    path: Path
    delimiter: str
    headings: Record
    numeric: set[int]  # The columns of numbers.

    def is_row(self, record: Record) -> bool:
        if record.has_hash and not self._is_surely_row(record):
            if self._is_surely_comment(record):
                return False
            problem = "this may be a row or a comment. Begin a comment with ##, and a row with anything but #"
            raise refusal(self.path, record.line, problem)
        if '"' in record.text and self._has_stray_quotes(record):
            problem = 'a quote (") opens a cell that takes in other cells or rows. If it is an inch or a ditto mark, '
            raise refusal(self.path, record.line, problem + "write out what it stands for")
        repeats_headings = record.cells == self.headings.cells and self.headings.width > 1
        return not repeats_headings

    def check_titles(self, titles: list[Record], is_known: IsKnown) -> None:
        """Refuse data above the headings: sorted rows, another table, or a setting such as `rtol,0.01`."""
        follows_heading = False
        # Without numbers or a known heading, the true headings may be those of a single column, taken for a title.
        is_guess = not self.numeric and not any(map(is_known, self.headings.filled))
        for title in titles:
            if self._is_prose(title):
                continue
            follows_heading = follows_heading or any(map(is_known, title.filled))
            has_number = any(map(cells.is_number, title.filled))
            is_like_row = self._could_be_row(title) and (has_number or not self.numeric)
            if is_like_row or (follows_heading and has_number) or (is_guess and len(title.cells) == 1):
                problem = f"this looks like data, but the headings are below it, on line {self.headings.line}"
                raise refusal(self.path, title.line, f"{problem}. If it is a title, begin it with #")

    def _is_surely_row(self, record: Record) -> bool:
        """Whether the # that begins a record is that of a spreadsheet's error, or of a label such as `#3 rebar`."""
        first = record.filled[0]
        if len(record.cells) == 1 and self.headings.width > 1:
            return False
        if first.startswith("##"):  # A spreadsheet fills a narrow cell with them.
            return cells.is_error(first) and len(record.filled) > 1 and self._could_be_row(record)
        is_numbered = re.match(r"#\d", first) and not cells.decimal_marks(first[1:])
        return cells.is_error(first) or bool(is_numbered and 0 not in self.numeric and not self._is_prose(record))

    def _is_surely_comment(self, record: Record) -> bool:
        """Whether a record that begins with # cannot be a row."""
        first = record.filled[0]
        is_spaced = first.startswith("# ") or record.filled == ["#"] or (first == "#" and self.delimiter in " \t")
        has_number = any(map(cells.is_number, record.filled))
        if first.startswith("##") or not re.search(r"\w", record.text):
            return True
        if cells.is_error(first) and first.isupper():
            return False
        if self._is_prose(record) and (is_spaced or not has_number):
            return True
        if is_spaced and not has_number and self._has_spaced_commas(record):  # Though the rows have them too.
            return True
        if is_spaced and (self.headings.width == 1 or self.delimiter == " "):
            return True
        is_numbered = bool(re.match(r"#\d", first))
        if 0 in self.numeric:
            if _is_numeric(first[1:].strip()):  # A row that was commented out, unless it is a label such as #3.
                return not first[1:].isdecimal()
            if self.headings.width == 1:  # Capitals may be an error in a language that is not known here.
                return not (is_numbered or first.isupper())
            if len(record.filled) == 1:
                return True
            record = replace(record, cells=["0", *record.cells[1:]])
        is_faulty_row = has_number and not is_spaced and self.delimiter != " "
        return not (self._could_be_row(record) or is_numbered or is_faulty_row)

    def _has_stray_quotes(self, record: Record) -> bool:
        """Whether two quotes that have nothing to do with each other were read as the ends of one cell."""
        gap = re.escape(self.delimiter)
        if "\n" not in record.text:
            has_pair = re.search(rf'(?:^|{gap}) *" *{gap}.*"', record.text)
            return bool(has_pair) and len(record.cells) < len(self.headings.cells)
        if self.headings.width == 1 or record.width > self.headings.width:
            return True
        if not any("\n" in cell and self.delimiter in cell for cell in record.cells):
            return False
        lines = record.text.replace('"', "").split("\n")
        return sum(map(self._could_be_row, records.split(lines, self.delimiter))) > 1

    def _could_be_row(self, record: Record) -> bool:
        """Whether it fits under the headings, with several cells and no word in a column of numbers."""
        if record.width > self.headings.width or len(record.filled) < min(2, self.headings.width):
            return False
        under_numbers = [cell for k, cell in enumerate(record.cells) if k in self.numeric]
        return all(cell in cells.MISSING or _is_numeric(cell) for cell in under_numbers)

    def _is_prose(self, record: Record) -> bool:
        """Whether a blank follows its commas, as in a sentence, while none does in the headings."""
        return self._has_spaced_commas(record) and not self._has_spaced_commas(self.headings)

    def _has_spaced_commas(self, record: Record) -> bool:
        return self.delimiter in ",;" and self.delimiter + " " in re.sub(r'"[^"]*"', "", record.text)
