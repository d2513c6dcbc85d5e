"""An array that lies in a file as one block of bytes, plain or compressed."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._contents import Layout, slab_shape
from .._errors import BadFile, damaged, library_errors
from ..volume import Array, DType
from .inflate import inflate

GZIP = b"\x1f\x8b\x08"
_CHUNK_BYTES = 16 << 20
#: The module for each codec. It is imported on use, since some builds of Python lack bz2.
_STREAMS = {"gzip": "gzip", "bzip2": "bz2"}


def mapped(
    path: Path, offset: int, shape: Sequence[int], dtype: DType, slab: tuple[slice, ...]
) -> Array:
    """Read only the part ``slab`` of an array that a file stores in C order from ``offset``."""
    rows, inner = range(shape[0])[slab[0]], tuple(shape[1:])
    size = math.prod(inner) * dtype.itemsize
    part = np.empty(slab_shape(shape, slab), dtype)
    step = max(1, _CHUNK_BYTES // size)
    # Mapped pages count as used memory until they are unmapped, so map one block at a time.
    for done in range(0, len(rows), step):
        block = (min(step, len(rows) - done), *inner)
        view = np.memmap(path, dtype, "r", offset + rows[done] * size, block)
        part[done : done + step] = view[:, *slab[1:]]
    return part


def read(path: Path, start: int, layout: Layout, codec: str | None = None, skip: int = 0) -> Array:
    """The part ``layout.slab`` of an array whose file has its data from the byte ``start`` on.

    Args:
        codec: None, "zlib", "gzip", "bzip2", or "text" for numbers between spaces.
        skip: the bytes of that data, once decompressed, that precede the array. With -1 the array
            ends an uncompressed file.
    """
    count = math.prod(layout.shape)
    needed, left = count * layout.dtype.itemsize, path.stat().st_size - start
    if codec is None:
        skip = max(0, left - needed) if skip == -1 else skip
        if skip < 0 or left - skip < needed:
            raise damaged(f"it has {max(0, left - skip):,} of its {needed:,} bytes of values")
        return mapped(path, start + skip, layout.shape, layout.dtype, layout.slab)
    if skip < 0 or (skip and codec not in _STREAMS):
        raise BadFile("skips bytes in a way that its encoding does not allow; save it uncompressed")
    with path.open("rb") as file:
        file.seek(start)
        if codec == "text":
            values = from_words(file.read().replace(b",", b" ").split(), layout.dtype, count)
        elif codec == "zlib":
            values = np.frombuffer(inflate(codec, file.read(), needed), layout.dtype)
        else:
            values = np.frombuffer(_unpacked(file, codec, skip, needed), layout.dtype)
    return values.reshape(layout.shape)[layout.slab]


def from_words(words: Sequence[Any], dtype: DType, count: int) -> Array:
    """Exactly ``count`` numbers, from their text."""
    if len(words) != count:
        raise damaged(f"it has {len(words):,} values, not {count:,}")
    try:
        with np.errstate(over="raise"):
            return np.array(words, dtype.newbyteorder("="))
    except (ValueError, ArithmeticError) as error:
        raise damaged(f"a value is not a {dtype.name}") from error


def _unpacked(file: Any, codec: str, skip: int, needed: int) -> bytearray:
    """``needed`` bytes of a compressed stream. They are allocated only as they arrive."""
    data = bytearray()
    with library_errors(), importlib.import_module(_STREAMS[codec]).open(file) as stream:
        stream.seek(skip)
        while chunk := stream.read(min(_CHUNK_BYTES, needed - len(data))):
            data += chunk
        stream.read(1)  # reaching the end verifies the checksum
    if len(data) < needed:
        raise damaged(f"it has {len(data):,} of its {needed:,} bytes of values")
    return data


def start_of(path: Path, count: int) -> tuple[bytes, str | None]:
    """The first bytes of a file that may be gzipped as a whole, and its codec for :func:`read`."""
    with path.open("rb") as file:
        if not (start := file.read(count)).startswith(GZIP):
            return start, None
    with library_errors(), gzip.open(path) as stream:
        return stream.read(count), "gzip"


def header_text(path: Path) -> str:
    """The start of a header that is a file of its own; nothing if it cannot be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open(encoding="utf-8", errors="replace") as file:
                return file.read(1 << 16)
    return ""


def beside(header: Path, name: str) -> Path:
    """The file of values that a header names."""
    with contextlib.suppress(OSError):  # such as a name that is too long
        if (data := header.parent / name).is_file():
            return data
    if name.upper().split()[:1] == ["LIST"] or "%" in name:
        raise BadFile("keeps its values in a list of files; save it again as one file")
    raise BadFile(f"is a header, and its values are missing; put {name[:80]!r} by it")


def bytes_of(values: Array) -> tuple[bytes, DType]:
    """A field ``[x, y, z]`` with x running fastest, little-endian, and the type that it has so."""
    dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("<")
    return values.astype(dtype, copy=False).tobytes("F"), dtype
