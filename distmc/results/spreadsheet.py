"""CSV files in which text is still text when a spreadsheet opens them."""

import io
import re
from pathlib import Path
from typing import Any

import pyarrow as pa

from distmc import files

FORMULA = re.compile(
    r"\s*[=+\-@＝＋－＠]|['\t\r]"
)  # With the apostrophe itself, so that taking one off is always right.
MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    "|nov(?:ember)?|dec(?:ember)?"
)
# Digits, with nothing else but signs and the words of an exponent, a date or a time.
CONVERTED = re.compile(rf"(?=.*\d)(?:[\d\W]|(?<=\d)[et](?=[-+]?\d)|{MONTH}|[ap]m)+", re.IGNORECASE)
SHOWN_AS_IT_IS = re.compile(r"0|[1-9]\d{0,10}")  # Excel writes longer whole numbers with an exponent.


def escaped(value: Any) -> Any:
    """Text with an apostrophe before it, if a spreadsheet would run it or convert it. Quotes prevent neither."""
    if not isinstance(value, str) or SHOWN_AS_IT_IS.fullmatch(value):
        return value
    return "'" + value if FORMULA.match(value) or CONVERTED.fullmatch(value) else value


def write(table: pa.Table, path: Path) -> None:
    """Write a table whose cells have been escaped. Its headings are escaped here."""
    from pyarrow import csv

    files.check_writable(path)
    sink = io.BytesIO()
    csv.write_csv(table.rename_columns([escaped(name) for name in table.column_names]), sink)
    with files.replacing(path) as file:
        file.write(sink.getvalue())
