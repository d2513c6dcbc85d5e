"""Writes a field as an OpenVDB float grid.

Every voxel is active and stored in a leaf, starting at index 0. Any reader therefore finds the
cell's full size even if its borders are void, and a reader that ignores tiles gets every value.
"""

from __future__ import annotations

import hashlib
import itertools
import struct
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...._core.atomic import replacing
from ...volume import Array, Volume
from .stream import ACTIVE_MASK, LEAF, LEVELS, MAGIC, ROOT_SLOT, ZIP, pack_mask, pack_text

_FORMAT, _LIBRARY = 224, (10, 0)


def write(path: Path, volume: Volume) -> None:
    values, name = single_precision(volume.values), volume.name or "density"
    roots = _origins((0, 0, 0), ROOT_SLOT, ROOT_SLOT << 16, values.shape)
    grid = struct.pack("<I", ZIP | ACTIVE_MASK) + _metadata(volume, name)
    grid += _transform(volume.voxel_size or (1.0, 1.0, 1.0))
    grid += struct.pack("<IfII", 1, background_of(volume), 0, len(roots))
    for root in roots:
        grid += struct.pack("<3i", *root) + _topology(root, 0, values.shape)
    # The UUID is a hash of the contents, so that the same field always gives the same file.
    digest = hashlib.sha256(grid)
    digest.update(values.data)
    head = MAGIC + struct.pack("<3I?", _FORMAT, *_LIBRARY, True)
    head += str(uuid.UUID(bytes=digest.digest()[:16], version=4)).encode()
    head += _entries({"creator": ("string", b"torch_homo")})
    head += struct.pack("<I", 1) + pack_text(name) + pack_text("Tree_float_5_4_3") + pack_text("")
    start = len(head) + 24  # after three file offsets, which are filled in last
    with replacing(path) as aside, aside.open("wb") as file:
        file.write(head + bytes(24) + grid)
        for root in roots:
            for node in _origins(root, LEVELS[0][1], ROOT_SLOT, values.shape):
                file.writelines(_leaves(values, node))
        end = file.tell()
        file.seek(len(head))
        file.write(struct.pack("<3q", start, start + len(grid), end))


def single_precision(values: Array) -> Array:
    """The values in float32. Raises if that would change an integer label, or overflow."""
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(values, "<f4")
    if values.dtype.kind in "iu" and values.itemsize > 2:
        kept = max(int(values.max()), -int(values.min())) <= 2**24
    else:
        kept = values.itemsize <= 4 or np.array_equal(np.isinf(single), np.isinf(values))
    if not kept:
        raise ValueError("the field's values are too large for a float grid; use .npy or .h5")
    return single


def background_of(volume: Volume) -> float:
    """The value outside the cell, which stands for void."""
    return float(np.abs(volume.values).max()) if volume.level_set else 0.0


def _entries(entries: dict[str, tuple[str, bytes]]) -> bytes:
    """A block of metadata, from the type and the bytes of each entry."""
    texts = (pack_text(text) for name, entry in entries.items() for text in (name, *entry))
    return struct.pack("<I", len(entries)) + b"".join(texts)


def _metadata(volume: Volume, name: str) -> bytes:
    entries = {
        "class": ("string", b"level set" if volume.level_set else b"fog volume"),
        "file_bbox_max": ("vec3i", struct.pack("<3i", *(n - 1 for n in volume.values.shape))),
        "file_bbox_min": ("vec3i", bytes(12)),
        "file_compression": ("string", b"zip + active values"),
        "file_voxel_count": ("int64", struct.pack("<q", volume.values.size)),
        "name": ("string", name.encode()),
    }
    return _entries(entries)


def _transform(voxel_size: Sequence[float]) -> bytes:
    """The index-to-world map. Indices are voxel centres, so it shifts by half a voxel.

    That puts the cell's corner at the origin.
    """
    h = np.array(voxel_size, "<f8")
    kind = "UniformScaleTranslateMap" if len(set(voxel_size)) == 1 else "ScaleTranslateMap"
    return pack_text(kind) + np.array([h / 2, h, h, 1 / h, 1 / h**2, 0.5 / h], "<f8").tobytes()


def _origins(
    origin: Sequence[int], step: int, edge: int, shape: Sequence[int]
) -> list[tuple[int, ...]]:
    """The origins of a node's children that overlap the field, in the file's order.

    The node is ``edge`` voxels long, and each child ``step``.
    """
    spans = (range(at, min(at + edge, n), step) for at, n in zip(origin, shape, strict=True))
    return list(itertools.product(*spans))


def _overlap_mask(origin: Sequence[int], slots: int, edge: int, shape: Sequence[int]) -> Array:
    """Which of a node's slots, or of a leaf's voxels, overlap the field."""
    x, y, z = (-((at - n) // edge) for at, n in zip(origin, shape, strict=True))
    mask = np.zeros((slots,) * 3, bool)
    mask[:x, :y, :z] = True
    return mask


def _topology(origin: Sequence[int], level: int, shape: Sequence[int]) -> bytes:
    if level == len(LEVELS):
        return _leaf_mask(origin, shape)
    slots, edge = LEVELS[level]
    children = _origins(origin, edge, slots * edge, shape)
    # The mask of the children, then an empty mask of active tiles and their empty block of values.
    node = pack_mask(_overlap_mask(origin, slots, edge, shape)) + bytes(slots**3 // 8) + _block(b"")
    return node + b"".join(_topology(child, level + 1, shape) for child in children)


def _leaf_mask(origin: Sequence[int], shape: Sequence[int]) -> bytes:
    if all(at + LEAF <= n for at, n in zip(origin, shape, strict=True)):
        return b"\xff" * LEAF**2
    return pack_mask(_overlap_mask(origin, LEAF, 1, shape))


def _leaves(values: Array, node: Sequence[int]) -> Iterator[bytes]:
    for x, y, z in _origins(node, LEAF, LEVELS[0][1], values.shape):
        leaf = values[x : x + LEAF, y : y + LEAF, z : z + LEAF]
        yield _leaf_mask((x, y, z), values.shape) + _block(leaf.tobytes())


def _block(data: bytes) -> bytes:
    """A node's active values. The leading 0 says that all inactive values are the background."""
    packed = zlib.compress(data, 1)
    if len(packed) < len(data):
        return struct.pack("<Bq", 0, len(packed)) + packed
    return struct.pack("<Bq", 0, -len(data)) + data
