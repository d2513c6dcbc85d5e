"""The boundary of a set of voxels, as a closed, oriented and manifold triangle mesh.

The mesh follows the voxels' faces, so it is the very solid that was homogenized, however thin its
walls. Where voxels touch at an edge or a corner, each sheet of the surface that passes through the
node gets its own vertex, moved a little to its own side: the mesh then stays manifold when a reader
merges equal vertices. Faces are joined into strips, whose triangles use every vertex on their
border, so that flat regions are cheap and no vertex lies inside another triangle's edge.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: How far a split vertex moves along each axis, in voxels. A voxel loses at most 6 times this.
GAP = 1 / 512

_Corner = tuple[int, ...]
#: The 8 voxels around a node, in the order of the bits of the node's code.
_VOXELS = list(itertools.product((0, 1), repeat=3))
#: The 12 faces between them, as the two voxels. Face ``4 a + 2 s + t`` is normal to axis a, on
#: side s of the next axis and side t of the one after.
_FACES = [
    tuple(tuple(np.roll((side, s, t), axis).tolist()) for side in (0, 1))
    for axis, s, t in itertools.product(range(3), (0, 1), (0, 1))
]


class _Tables(NamedTuple):
    """What happens at a node, by its code."""

    sheet: NDArray[np.int8]  # [code, face]: which sheet a face belongs to, from 0 to 3
    shift: NDArray[np.float64]  # [code, sheet, axis]: where that sheet's vertex moves
    split: NDArray[np.bool_]  # [code]: whether there are several sheets
    pinch: NDArray[np.int8]  # [code]: 2 axis + side of an edge that one sheet passes twice, or -1


def _sheets(solid: set[_Corner]) -> tuple[list[set[int]], int]:
    """The fans of faces around a node, and its pinched edge. Diagonal voxels are kept apart."""
    fans = [{k} for k, face in enumerate(_FACES) if len(solid.intersection(face)) == 1]
    faces, crossings = [min(fan) for fan in fans], []
    for axis, side in itertools.product(range(3), (0, 1)):
        around = {k for k in faces if all(voxel[axis] == side for voxel in _FACES[k])}
        pairs = [around]
        if len(around) == 4:
            pairs = [{k for k in around if voxel in _FACES[k]} for voxel in solid]
            crossings.append((2 * axis + side, around))
        for pair in filter(None, pairs):
            joined = set[int]().union(*(fan for fan in fans if fan & pair))
            fans = [fan for fan in fans if not fan & pair] + [joined]
    pinched = (edge for edge, around in crossings if any(around <= fan for fan in fans))
    return fans, next(pinched, -1)


@functools.cache
def _tables() -> _Tables:
    tables = _Tables(
        np.zeros((256, 12), np.int8),
        np.zeros((256, 4, 3)),
        np.zeros(256, bool),
        np.zeros(256, np.int8),
    )
    centres = np.sum(_FACES, axis=1) - 1
    for code in range(256):
        fans, tables.pinch[code] = _sheets({v for bit, v in enumerate(_VOXELS) if code >> bit & 1})
        tables.split[code] = len(fans) > 1
        for number, fan in enumerate(fans):
            tables.sheet[code, list(fan)] = number
            tables.shift[code, number] = GAP * np.sign(centres[list(fan)].sum(0)) * (len(fans) > 1)
    return tables


def _node_codes(padded: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Each node's 8 voxels as bits.

    An edge that is pinched at both ends would have four faces. There the bits are inverted, which
    keeps the diagonal voids apart instead; the solid voxels are joined around both ends anyway.
    """
    codes: NDArray[Any] = padded.view(np.uint8)
    codes = codes[:, :, :-1] | codes[:, :, 1:] << 1
    codes = codes[:, :-1] | codes[:, 1:] << 2
    codes = codes[:-1] | codes[1:] << 4
    pinch, flat = _tables().pinch, codes.reshape(-1)
    nodes = np.flatnonzero((pinch >= 0)[codes])
    for axis, stride in enumerate(codes.strides):
        low = nodes[pinch[flat[nodes]] == 2 * axis + 1]
        low = low[pinch[flat[low + stride]] == 2 * axis]
        flat[np.concatenate([low, low + stride])] ^= 255
    return np.asarray(codes)


class _Strips(NamedTuple):
    """The faces that look one way, row by row. A row runs along the second axis after theirs."""

    axis: int
    outwards: bool  # whether they look along the axis, rather than against it
    nodes: NDArray[np.int64]  # each face's lowest corner, as a flat index
    width: int  # the step in that index across a row
    length: int  # and along it

    def ends(self) -> NDArray[np.int64]:
        """The four corners of every unbroken run of faces."""
        first = np.diff(self.nodes, prepend=-2 * self.length) != self.length
        ends = np.concatenate([self.nodes[first], self.nodes[np.roll(first, -1)] + self.length])
        return np.concatenate([ends, ends + self.width])

    def triangles(self, kept: NDArray[np.bool_], codes: NDArray[np.uint8]) -> NDArray[np.int64]:
        """``[triangle, 3]`` of ``4 node + sheet``, zipped between the rows' two borders."""

        def vertex(faces: NDArray[np.int64], across: int, along: int) -> NDArray[np.int64]:
            node = self.nodes[faces] + across * self.width + along * self.length
            face = 4 * self.axis + 2 * (1 - across) + (1 - along)
            return np.asarray(4 * node + _tables().sheet[codes[node], face])

        # On each border: the last face that began at a kept node, and the faces that end at one.
        order, borders = np.arange(len(self.nodes)), (self.nodes, self.nodes + self.width)
        near, far = (np.maximum.accumulate(order * kept[nodes]) for nodes in borders)
        near_ends, far_ends = (kept[nodes + self.length] for nodes in borders)
        a, b = np.flatnonzero(near_ends), np.flatnonzero(far_ends)
        apex = np.where(near_ends[b], vertex(b, 0, 1), vertex(near[b], 0, 0))
        triangles = np.concatenate(
            [
                np.stack([vertex(near[a], 0, 0), vertex(far[a], 1, 0), vertex(a, 0, 1)], 1),
                np.stack([apex, vertex(far[b], 1, 0), vertex(b, 1, 1)], 1),
            ]
        )
        return triangles if self.outwards else triangles[:, ::-1]


def _strips(padded: NDArray[np.bool_], steps: tuple[int, ...]) -> list[_Strips]:
    strips = []
    for axis in range(3):
        order = [(axis + k) % 3 for k in range(3)]
        turned = np.ascontiguousarray(padded.transpose(order)[:, 1:-1, 1:-1])
        height, width, length = (steps[k] for k in order)
        for outwards, compare in ((True, np.greater), (False, np.less)):
            faces = compare(turned[:-1], turned[1:])
            i, j, k = np.unravel_index(np.flatnonzero(faces), faces.shape)
            nodes = (i * height + j * width + k * length).astype(np.int64)
            strips.append(_Strips(axis, outwards, nodes, width, length))
    return strips


def surface(solid: NDArray[np.bool_]) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """Vertices ``[vertex, 3]`` in voxels, and triangles that are anticlockwise from outside."""
    padded = np.ascontiguousarray(np.pad(solid, 1))
    codes = _node_codes(padded)
    strips = _strips(padded, codes.strides)
    flat = codes.reshape(-1)
    kept = _tables().split[flat]
    for faces in strips:
        kept[faces.ends()] = True
    corners = np.concatenate([faces.triangles(kept, flat) for faces in strips])
    vertices, triangles = np.unique(corners, return_inverse=True)
    nodes, sheets = np.divmod(vertices, 4)
    points = (
        np.stack(np.unravel_index(nodes, codes.shape), 1) + _tables().shift[flat[nodes], sheets]
    )
    return points, triangles.reshape(-1, 3).astype(np.int32)
