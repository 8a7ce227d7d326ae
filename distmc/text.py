"""Text files in the encodings that people's tools write."""

import codecs

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(content: bytes) -> str | None:
    """That which a byte-order mark shows, or the zeros among the first bytes."""
    if marked := next((encoding for mark, encoding in MARKS if content.startswith(mark)), None):
        return marked
    if content[1:4] == b"\0\0\0" or content[:3] == b"\0\0\0":
        return "utf-32-le" if content[0] else "utf-32-be"
    return ("utf-16-le" if content[0] else "utf-16-be") if b"\0" in content[:2] else None


def decode(content: bytes) -> str:
    return content.decode(marked_encoding(content) or "utf-8", errors="replace")
