"""Reads text files in the encodings that editors and spreadsheets use."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from .._core.atomic import PathLike

_MAX_BYTES = 16 << 20


def read_text(path: PathLike) -> str:
    """The contents of a small text file, with ``\\n`` line ends and no byte-order mark.

    It may be in UTF-8, UTF-16 or UTF-32. Anything else is taken as Windows-1252, which leaves the
    numbers right in any code page.
    """
    name = os.fspath(path)
    if os.path.getsize(path) > _MAX_BYTES:
        raise ValueError(f"{name} is over the limit of {_MAX_BYTES >> 20} MB for a text file")
    data = Path(path).read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(
                f"{name} is truncated, or is not {encoding.upper()} text; save it again as UTF-8"
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{name} is a binary file, where text was expected")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def _encoding(data: bytes) -> str:
    # UTF-32 is tested first, because its byte-order mark starts with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a byte-order mark, UTF-16 is recognized by the zero byte in each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
