"""Reading a grid's tree: first its topology, which gives the size, and then its voxels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._request import damaged
from ...volume import Array
from ..inflate import inflate
from .stream import ACTIVE_MASK, ALL_VALUES, BLOSC, LEAF, LEVELS, ROOT_SLOT, ZIP, Stream


@dataclass(frozen=True)
class Encoding:
    """How a grid stores its values, and which component of them is wanted."""

    dtype: np.dtype[Any]
    components: int
    channel: int
    half: bool
    compression: int


@dataclass(frozen=True)
class Tiles:
    """Cubes of one value each: their first voxels ``[tile, 3]``, edge, values and states."""

    origins: Array
    edge: int
    values: Array
    active: Array


class Tree:
    """A tree whose topology has been read. The stream then stands at the leaves' values."""

    def __init__(self, stream: Stream, encoding: Encoding) -> None:
        self._stream, self._encoding = stream, encoding
        self._tiles: list[Tiles] = []
        #: For each lowest internal node: its leaves' origins [leaf, 3] and masks [leaf, 64].
        self._leaves: list[tuple[Array, Array]] = []
        if stream.count() != 1:
            raise damaged("a tree does not start as it should")
        self.background = self._value()
        tiles, children = stream.count(), stream.count()
        for _ in range(tiles):
            origin, value, active = self._origin(), self._value(), stream.take(1) != b"\0"
            self._tiles.append(Tiles(origin[None], ROOT_SLOT, value[None], np.array([active])))
        for _ in range(children):
            self._read_node(self._origin(), 0)

    def active_box(self) -> tuple[Array, Array] | None:
        """The first active index along each axis, and the one after the last."""
        corners = list(self._corners())
        if not corners:
            return None
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def active_count(self) -> int:
        voxels = sum(int(np.unpackbits(masks).sum()) for _, masks in self._leaves)
        return voxels + sum(int(tiles.active.sum()) * tiles.edge**3 for tiles in self._tiles)

    def dense(self, low: Array, high: Array) -> Array:
        """Every value in a box, whether it is active or not."""
        values = np.full(tuple(high - low), self.background, self._encoding.dtype)
        for tiles in self._tiles:
            inside = ((tiles.origins < high) & (tiles.origins + tiles.edge > low)).all(1)
            for origin, value in zip(tiles.origins[inside], tiles.values[inside], strict=True):
                x, y, z = (slice(max(at, 0), at + tiles.edge) for at in (origin - low).tolist())
                values[x, y, z] = value
        for origins, masks in self._leaves:
            for origin, mask in zip((origins - low).tolist(), masks, strict=True):
                leaf = self._read_leaf(mask)
                if min(origin) > -LEAF:
                    x, y, z = (slice(max(at, 0), at + LEAF) for at in origin)
                    target = values[x, y, z]
                    i, j, k = (
                        slice(max(-at, 0), max(-at, 0) + n)
                        for at, n in zip(origin, target.shape, strict=True)
                    )
                    target[...] = leaf[i, j, k]
        return values

    def _corners(self) -> Iterator[Array]:
        for tiles in self._tiles:
            if tiles.active.any():
                yield tiles.origins[tiles.active].min(0)
                yield tiles.origins[tiles.active].max(0) + tiles.edge
        for origins, masks in self._leaves:
            rows = masks.reshape(-1, LEAF, LEAF)  # a byte is a row along z
            along_z = np.bitwise_or.reduce(masks, axis=1)[:, None]
            used = (rows.any(2), rows.any(1), np.unpackbits(along_z, 1, bitorder="little") != 0)
            if used[0].any():
                indices = [(origins[:, a, None] + np.arange(LEAF))[used[a]] for a in range(3)]
                yield np.array([each.min() for each in indices])
                yield np.array([each.max() + 1 for each in indices])

    def _origin(self) -> Array:
        origin = np.array(self._stream.unpack("3i"), np.int64)
        if (origin % ROOT_SLOT).any():
            raise damaged("a node is out of place")
        return origin

    def _read_node(self, origin: Array, level: int) -> None:
        slots, edge = LEVELS[level]
        children, active = self._stream.mask(slots**3), self._stream.mask(slots**3)
        values = self._values(active)

        def origins(chosen: Array) -> Array:
            found: Array = origin + edge * np.argwhere(chosen.reshape(slots, slots, slots))
            return found

        tiles = ~children & (active | (values != self.background))
        self._tiles.append(Tiles(origins(tiles), edge, values[tiles], active[tiles]))
        if edge == LEAF:
            data = self._stream.take(int(children.sum()) * LEAF**2)
            masks = np.frombuffer(data, np.uint8).reshape(-1, LEAF**2)
            self._leaves.append((origins(children), masks))
        else:
            for child in origins(children):
                self._read_node(child, level + 1)

    def _read_leaf(self, mask: Array) -> Array:
        if self._stream.take(LEAF**2) != mask.tobytes():
            raise damaged("a leaf's values do not match the tree")
        if self._encoding.dtype == bool:
            self._stream.take(12)  # its origin
            values = self._stream.mask(LEAF**3)
        else:
            values = self._values(np.unpackbits(mask, bitorder="little").view(bool))
        return values.reshape(LEAF, LEAF, LEAF)

    def _value(self) -> Array:
        """One value, which has its full width even in a grid of half floats."""
        encoding = self._encoding
        data = self._stream.take(encoding.dtype.itemsize * encoding.components)
        return self._decode(data, encoding.dtype).reshape(())

    def _decode(self, data: bytes, stored: np.dtype[Any]) -> Array:
        encoding = self._encoding
        values = np.frombuffer(data, np.uint8 if stored.kind == "b" else stored)
        with np.errstate(invalid="ignore"):
            return values[encoding.channel :: encoding.components].astype(encoding.dtype)

    def _values(self, active: Array) -> Array:
        """A node's values. Inactive ones are left out if they take at most two values.

        The first byte says which: 0 the background, 1 its negative, 2 one that follows; with a mask
        that selects the second, 3 minus and plus the background, 4 one that follows and the
        background, 5 two that follow.
        """
        kind = self._stream.take(1)[0]
        if kind > ALL_VALUES:
            raise damaged("a node's values do not start as they should")
        first = second = self.background
        if kind in (1, 3):
            first = ~first if first.dtype == bool else -first
        if kind in (2, 4, 5):
            first = self._value()
        if kind == 5:
            second = self._value()
        selected = self._stream.mask(active.size) if kind in (3, 4, 5) else np.zeros_like(active)
        if kind == ALL_VALUES or not self._encoding.compression & ACTIVE_MASK:
            return self._block(active.size)
        values = np.where(selected, second, first)
        values[active] = self._block(int(np.count_nonzero(active)))
        return values

    def _block(self, count: int) -> Array:
        encoding = self._encoding
        stored = np.dtype("<f2") if encoding.half else encoding.dtype
        size = count * encoding.components * stored.itemsize
        if not encoding.compression & (ZIP | BLOSC) or (encoding.half and not count):
            return self._decode(self._stream.take(size), stored)
        (length,) = self._stream.unpack("q")
        if length > 0:
            codec = "blosc" if encoding.compression & BLOSC else "zlib"
            return self._decode(inflate(codec, self._stream.take(length), size), stored)
        if -length != size:  # a block that did not shrink is stored as it is
            raise damaged(f"a block has {-length} bytes, not {size}")
        return self._decode(self._stream.take(size), stored)
