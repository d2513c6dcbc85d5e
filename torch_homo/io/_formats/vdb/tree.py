"""Reads a grid's tree: first its topology, which gives its size, and then its voxels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._errors import damaged
from ...volume import Array, DType
from ..inflate import inflate
from .stream import (
    ACTIVE_MASK,
    ALL_VALUES,
    BLOSC,
    LEAF,
    LEVELS,
    ROOT_SLOT,
    ZIP,
    Stream,
    unpack_mask,
)


@dataclass(frozen=True)
class Encoding:
    """How a grid stores its values, and which ``channel`` of them is to be read."""

    dtype: DType
    components: int
    channel: int
    half: bool
    compression: int


@dataclass(frozen=True)
class Tiles:
    """Cubes of constant value: their origins ``[tile, 3]``, edge, values and active flags."""

    origins: Array
    edge: int
    values: Array
    active: Array


def _window(origin: list[int], edge: int) -> tuple[slice, ...]:
    """The index of a cube that starts at ``origin``, clipped at the array's low faces."""
    return tuple(slice(max(at, 0), at + edge) for at in origin)


class Tree:
    """Reads the topology when constructed, and leaves the stream at the values of the leaves."""

    def __init__(self, stream: Stream, encoding: Encoding) -> None:
        self._stream, self._encoding = stream, encoding
        self._tiles: list[Tiles] = []
        #: For each internal node of the lowest level: its leaves' origins ``[leaf, 3]``, and their
        #: masks of active voxels, ``[leaf, 64]`` bytes.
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
        """The first active index along each axis and one past the last; None if none is active."""
        corners = list(self._corners())
        return (np.min(corners, axis=0), np.max(corners, axis=0)) if corners else None

    def active_count(self) -> int:
        voxels = sum(int(np.unpackbits(masks).sum()) for _, masks in self._leaves)
        return voxels + sum(int(tiles.active.sum()) * tiles.edge**3 for tiles in self._tiles)

    def dense(self, low: Array, high: Array) -> Array:
        """Read all values from index ``low`` up to ``high``, active or not. Call it only once."""
        values = np.full(tuple(high - low), self.background, self._encoding.dtype)
        for tiles in self._tiles:
            inside = ((tiles.origins < high) & (tiles.origins + tiles.edge > low)).all(1)
            for origin, value in zip(tiles.origins[inside], tiles.values[inside], strict=True):
                values[_window((origin - low).tolist(), tiles.edge)] = value
        for origins, masks in self._leaves:
            for origin, mask in zip((origins - low).tolist(), masks, strict=True):
                leaf = self._read_leaf(mask)
                if min(origin) > -LEAF:
                    target = values[_window(origin, LEAF)]
                    # The leaf may stick out of the box at either end.
                    i, j, k = (max(-at, 0) for at in origin)
                    x, y, z = target.shape
                    target[...] = leaf[i : i + x, j : j + y, k : k + z]
        return values

    def _corners(self) -> Iterator[Array]:
        """The low and the high corner of the active voxels in each group of tiles or leaves."""
        for tiles in self._tiles:
            if tiles.active.any():
                yield tiles.origins[tiles.active].min(0)
                yield tiles.origins[tiles.active].max(0) + tiles.edge
        for origins, masks in self._leaves:
            rows = masks.reshape(-1, LEAF, LEAF)  # a byte is a row along z
            along_z = unpack_mask(np.bitwise_or.reduce(masks, axis=1)).reshape(-1, LEAF)
            used = (rows.any(2), rows.any(1), along_z)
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
            values = self._values(unpack_mask(mask))
        return values.reshape(LEAF, LEAF, LEAF)

    def _value(self) -> Array:
        """Read a single value. It has its full width even in a grid of half floats."""
        encoding = self._encoding
        data = self._stream.take(encoding.dtype.itemsize * encoding.components)
        return self._decode(data, encoding.dtype).reshape(())

    def _decode(self, data: bytes, stored: DType) -> Array:
        encoding = self._encoding
        values = np.frombuffer(data, np.uint8 if stored.kind == "b" else stored)
        with np.errstate(invalid="ignore"):
            return values[encoding.channel :: encoding.components].astype(encoding.dtype)

    def _values(self, active: Array) -> Array:
        """Read a node's values. The file omits inactive ones if they take at most two values.

        The first byte says what the inactive values are:

        - 0: the background. 1: minus the background. 2: a value that follows.
        - 3: minus and plus the background. 4: a value that follows, and the background. 5: two
          values that follow. In these three cases, a mask selects the second value.
        - 6: they are stored with the active values.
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
        """Read ``count`` values, which may be compressed."""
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
