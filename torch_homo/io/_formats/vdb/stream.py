"""The constants and primitive values of the OpenVDB format. Everything is little-endian."""

from __future__ import annotations

import os
import struct
from typing import IO, Any

import numpy as np

from ..._errors import damaged
from ...volume import Array

MAGIC = b" BDV\0\0\0\0"

#: The bits of a grid's compression.
ZIP, ACTIVE_MASK, BLOSC = 1, 2, 4

#: Below the root, a tree has internal nodes of 32^3 and of 16^3 slots, and then leaves of 8^3
#: voxels. Each entry gives a node's slots per edge, and a slot's voxels per edge. z runs fastest.
LEVELS = ((32, 128), (16, 8))
LEAF, ROOT_SLOT = 8, 4096

#: The first byte of a node's values says how its inactive values are stored. This code means that
#: they are all stored, together with the active ones.
ALL_VALUES = 6


class Stream:
    """Reads from a binary file. A read past the end raises before it allocates anything."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)
        self.position = file.seek(0)

    def seek(self, position: int) -> None:
        if not 0 <= position <= self.size:
            raise damaged(f"it has {self.size:,} bytes, and refers to byte {position:,}")
        self.position = self._file.seek(position)

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self.size - self.position:
            raise damaged(f"it ends at byte {self.size:,}, in the middle of its data")
        self.position += count
        return self._file.read(count)

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}")))

    def count(self) -> int:
        return int.from_bytes(self.take(4), "little")

    def text(self) -> str:
        return self.take(self.count()).decode(errors="replace")

    def mask(self, bits: int) -> Array:
        return unpack_mask(self.take(bits // 8))

    def metadata(self) -> dict[str, bytes]:
        entries = {}
        for _ in range(self.count()):
            name, _kind = self.text(), self.text()
            entries[name] = self.take(self.count())
        return entries


def unpack_mask(data: bytes | Array) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little").view(bool)


def pack_mask(mask: Array) -> bytes:
    return np.packbits(mask.reshape(-1), bitorder="little").tobytes()


def pack_text(text: str | bytes) -> bytes:
    data = text.encode() if isinstance(text, str) else text
    return struct.pack("<I", len(data)) + data
