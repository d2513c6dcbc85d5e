"""Decompression that never produces more bytes than the file's header promised."""

from __future__ import annotations

import zlib
from typing import Any

from .._errors import INSTALL, BadFile, damaged


def inflate(codec: str, data: bytes, size: int) -> bytes:
    """Decompress ``data`` to exactly ``size`` bytes. ``codec`` is zlib, lzma, blosc or lz4."""
    values = {"zlib": _zlib, "lzma": _lzma, "blosc": _blosc, "lz4": _lz4}[codec](data, size)
    if len(values) != size:
        raise damaged(f"a compressed block has {len(values)} bytes, not {size}")
    return values


def _drain(stream: Any, failure: type[Exception], data: bytes, size: int) -> bytes:
    try:
        values: bytes = stream.decompress(data, size + 1)
    except failure as error:
        raise damaged(f"a compressed block is not valid: {error}") from error
    if not stream.eof:
        raise damaged("a compressed block does not end where it should")
    return values


def _zlib(data: bytes, size: int) -> bytes:
    """With zlib's header or gzip's."""
    return _drain(zlib.decompressobj(32 + zlib.MAX_WBITS), zlib.error, data, size)


def _lzma(data: bytes, size: int) -> bytes:
    import lzma  # some builds of Python lack it

    return _drain(lzma.LZMADecompressor(memlimit=2**28), lzma.LZMAError, data, size)


def _blosc(data: bytes, size: int) -> bytes:
    import blosc

    if not blosc.cbuffer_validate(data) or int.from_bytes(data[4:8], "little") != size:
        raise damaged("a Blosc block has a wrong header")
    try:
        return bytes(blosc.decompress(data)) if size else b""
    except blosc.blosc_extension.error as error:
        raise damaged("a Blosc block is not valid") from error


def _lz4(data: bytes, size: int) -> bytes:
    try:
        import lz4.block
    except ImportError as error:
        raise BadFile(f"is compressed with LZ4, which needs the package lz4; {INSTALL}") from error
    try:
        return bytes(lz4.block.decompress(data, uncompressed_size=size))
    except (lz4.block.LZ4BlockError, OverflowError) as error:
        raise damaged("an LZ4 block is not valid") from error
