"""Names in braces, such as {load} or {load:.6e}, in a command or an input template."""

import re
from collections.abc import Mapping
from typing import Any

from distmc.errors import InputError

PLACEHOLDER = re.compile(r"\{([^{}:\n]+)(?::([^{}\n]*))?\}")


def named_in(text: str) -> set[str]:
    return {match[1] for match in PLACEHOLDER.finditer(text)}


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Other braces stay as they are. Without a format, a number has all its digits."""

    def value_of(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        value, form = values[match[1]], match[2] or ""
        if form.endswith("d") and isinstance(value, float) and value.is_integer():
            value = int(value)
        elif isinstance(value, int) and re.search(r"\.\d", form):  # Python refuses a precision for an int.
            value = float(value)
        try:
            return format(value, form)
        except (TypeError, ValueError) as error:
            raise InputError(f"{match[0]} cannot show {value!r}: {error}") from None

    return PLACEHOLDER.sub(value_of, text)
