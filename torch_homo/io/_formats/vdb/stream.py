"""The pieces that an OpenVDB file is made of. Everything is little-endian."""

from __future__ import annotations

import os
import struct
from typing import IO, Any

import numpy as np

from ..._request import damaged
from ...volume import Array

MAGIC = b" BDV\0\0\0\0"

#: The bits of a grid's compression.
ZIP, ACTIVE_MASK, BLOSC = 1, 2, 4

#: Below the root, a tree has nodes of 32^3 and of 16^3 slots, and then leaves of 8^3 voxels.
#: Each entry is the slots along a node's edge and the voxels along a slot's. z runs fastest.
LEVELS = ((32, 128), (16, 8))
LEAF, ROOT_SLOT = 8, 4096

#: The first byte of a node's values says how its inactive ones are stored. This one: with the rest.
ALL_VALUES = 6


class Stream:
    """Reads that fail, before they allocate, if the file is too short."""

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


def unpack_mask(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little").view(bool)


def pack_mask(mask: Array) -> bytes:
    return np.packbits(mask.reshape(-1), bitorder="little").tobytes()


def pack_text(text: str | bytes) -> bytes:
    data = text.encode() if isinstance(text, str) else text
    return struct.pack("<I", len(data)) + data
