"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path


def read_unmarked(path: Path, errors: str = "strict") -> bytes:
    """A file's bytes without a byte-order mark; UTF-16 is decoded with `errors`, to UTF-8."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors).encode()
    return data.removeprefix(codecs.BOM_UTF8)
