"""A table's file, decoded and split into records of cells."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from distmc.errors import InputError
from distmc.text import decode

MOST_BYTES = 2**26
PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")  # How xlsx, xls, gzip and Parquet files begin.
RULE = re.compile(r":?-{3,}:?|={3,}")  # Drawn under the headings, as in Markdown.


@dataclass(frozen=True)
class Record:
    """One line of the file, or several if a quoted cell has line breaks."""

    line: int  # The first, counted from 1.
    text: str
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells, up to the last that is not empty."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)

    @property
    def has_hash(self) -> bool:
        """Whether it begins with #, as a comment does and a row may."""
        return bool(self.filled) and self.text.lstrip(' \t"').startswith("#")


def lines_of(path: Path) -> list[str]:
    """The file's lines, whatever its encoding and line ends, without the characters that cannot be seen."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES >> 20} MiB, which is too large for a table of this kind")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if content.startswith(PACKED):
        raise InputError(f"{path} is a workbook or another packed file: save it as CSV")
    text = re.sub("[\ufeff\u200b\x1a\0]", "", unicodedata.normalize("NFC", decode(content)))
    text = re.sub("[\xa0\u202f\u2009]", " ", text).replace("“", '"').replace("”", '"')
    lines = re.sub(r"\r+\n?", "\n", text).split("\n")
    if max(map(len, lines)) >= csv.field_size_limit():
        raise InputError(f"{path} has a line of over {csv.field_size_limit():,} characters: is it a table?")
    return lines


def split(lines: list[str], delimiter: str) -> Iterator[Record]:
    """The records that hold anything. A quote that does not open a proper cell is an ordinary character."""
    start = 0
    while start < len(lines):
        found, n_lines = _record_at(lines, start, delimiter)
        text = "\n".join(lines[start : start + n_lines])
        record = Record(start + 1, text, [cell.strip() for cell in found])
        start += n_lines
        if not record.filled:
            if '"' in text:  # As pandas writes a missing value in a lone column.
                yield record
        elif not record.filled[0].startswith("```") and not all(map(RULE.fullmatch, record.filled)):
            yield record


def _record_at(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the record that begins on a line, and the number of lines that it takes."""

    def tidy(line: str) -> str:
        return (line.strip().replace("\t", " ") if delimiter == " " else line) + "\n"

    found = next(csv.reader([tidy(lines[start])], delimiter=delimiter, skipinitialspace=True))
    if not found or not found[-1].endswith("\n"):
        return found, 1
    # The line ends inside quotes.
    *before, rest = found
    if not lines[start].lstrip().startswith("#"):
        following = (tidy(lines[k]) for k in range(start, len(lines)))
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            whole = next(reader)
        except csv.Error:
            pass
        else:
            # A quote that is a cell by itself is a ditto or an inch mark, and the next one does not close it.
            stands_alone = not rest.split(delimiter)[0].strip()
            if not (stands_alone and delimiter in whole[len(before)]):
                return whole, reader.line_num
    return before + re.split(" +" if delimiter == " " else re.escape(delimiter), '"' + rest), 1
