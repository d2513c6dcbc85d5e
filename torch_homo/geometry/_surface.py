"""Turns the boundary of a set of voxels into a closed, oriented and manifold triangle mesh.

The mesh follows the voxels' faces, so it is exactly the solid that was homogenized, however thin
its walls.

Where voxels touch only at an edge or a corner, several *sheets* of the surface pass through one
grid node. Each sheet gets its own vertex there, moved slightly to its own side, so that the mesh
stays manifold when a reader merges equal vertices. The 8 voxels around a node, as bits, are the
node's *code*, which indexes tables of these sheets.

Coplanar faces are joined into strips. A strip's triangles use every vertex on its border, so flat
regions need few triangles and no vertex lies inside another triangle's edge.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from ._types import Integers, Mask

#: How far the vertex of a sheet moves along each axis, in voxels. A voxel loses at most 6 times
#: this fraction of its volume.
_GAP = 1 / 512

_Corner = tuple[int, ...]
#: The 8 voxels around a node, in the order of the bits of the node's code.
_VOXELS = list(itertools.product((0, 1), repeat=3))
#: The 12 faces between these voxels, each as its two voxels. Face ``4 a + 2 s + t`` is normal to
#: axis a, and lies on side s of the next axis and on side t of the axis after that.
_FACES = [
    tuple(tuple(np.roll((side, s, t), axis).tolist()) for side in (0, 1))
    for axis, s, t in itertools.product(range(3), (0, 1), (0, 1))
]


class _Tables(NamedTuple):
    """The sheets of the surface at a node, for each of the 256 codes."""

    sheet: Integers  # [code, face]: which sheet a face belongs to, from 0 to 3
    shift: Array  # [code, sheet, axis]: where that sheet's vertex moves
    split: Mask  # [code]: whether there are several sheets
    pinch: Integers  # [code]: the pinched edge as 2 * axis + side, or -1 if there is none


def _sheets(solid: set[_Corner]) -> tuple[list[set[int]], int]:
    """The sheets around a node with these solid voxels, as sets of faces, and its pinched edge.

    Solid voxels that meet only diagonally get separate sheets. An edge is *pinched* if one sheet
    passes through it twice.
    """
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
            tables.shift[code, number] = _GAP * np.sign(centres[list(fan)].sum(0)) * (len(fans) > 1)
    return tables


def _node_codes(padded: Mask) -> Integers:
    """The code of each grid node.

    An edge that is pinched at both ends would belong to four faces. The codes of its two nodes are
    inverted, which separates the diagonal voids instead of the diagonal solids. The solid voxels
    are connected around both ends anyway.
    """
    codes: Integers = padded.view(np.uint8)
    codes = codes[:, :, :-1] | codes[:, :, 1:] << 1
    codes = codes[:, :-1] | codes[:, 1:] << 2
    codes = codes[:-1] | codes[1:] << 4
    pinch, flat = _tables().pinch, codes.reshape(-1)
    nodes = np.flatnonzero((pinch >= 0)[codes])
    for axis, stride in enumerate(codes.strides):
        low = nodes[pinch[flat[nodes]] == 2 * axis + 1]
        low = low[pinch[flat[low + stride]] == 2 * axis]
        flat[np.concatenate([low, low + stride])] ^= 255
    return codes


class _Strips(NamedTuple):
    """All boundary faces with one outward normal, row by row.

    The rows of faces normal to x run along z, and so on cyclically.
    """

    axis: int
    forwards: bool  # whether their outward normal points along the axis, rather than against it
    nodes: Integers  # each face's lowest corner, as a flat index
    width: int  # the step in that index across a row
    length: int  # the step in that index along a row

    def ends(self) -> Integers:
        """The nodes at the four corners of every unbroken run of faces."""
        first = np.diff(self.nodes, prepend=-2 * self.length) != self.length
        ends = np.concatenate([self.nodes[first], self.nodes[np.roll(first, -1)] + self.length])
        return np.concatenate([ends, ends + self.width])

    def vertex(self, codes: Integers, faces: Integers | slice, across: int, along: int) -> Integers:
        """``4 * node + sheet`` of one corner of each of these faces."""
        node = self.nodes[faces] + across * self.width + along * self.length
        face = 4 * self.axis + 2 * (1 - across) + (1 - along)
        return np.asarray(4 * node + _tables().sheet[codes[node], face])

    def quads(self, codes: Integers) -> Integers:
        """``[face, 4]`` of ``4 * node + sheet``."""
        around = ((0, 0), (1, 0), (1, 1), (0, 1))[:: 1 if self.forwards else -1]
        return np.stack([self.vertex(codes, slice(None), *corner) for corner in around], 1)

    def triangles(self, is_vertex: Mask, codes: Integers) -> Integers:
        """``[triangle, 3]`` of ``4 * node + sheet``: the triangles between each row's borders."""
        vertex = functools.partial(self.vertex, codes)
        # For the near and the far border of a row: the latest face that starts at a vertex, and the
        # faces that end at one.
        order, borders = np.arange(len(self.nodes)), (self.nodes, self.nodes + self.width)
        near, far = (np.maximum.accumulate(order * is_vertex[nodes]) for nodes in borders)
        near_ends, far_ends = (is_vertex[nodes + self.length] for nodes in borders)
        a, b = np.flatnonzero(near_ends), np.flatnonzero(far_ends)
        apex = np.where(near_ends[b], vertex(b, 0, 1), vertex(near[b], 0, 0))
        triangles = np.concatenate(
            [
                np.stack([vertex(near[a], 0, 0), vertex(far[a], 1, 0), vertex(a, 0, 1)], 1),
                np.stack([apex, vertex(far[b], 1, 0), vertex(b, 1, 1)], 1),
            ]
        )
        return triangles if self.forwards else triangles[:, ::-1]


def _strips(padded: Mask, steps: tuple[int, ...]) -> list[_Strips]:
    strips = []
    for axis in range(3):
        order = [(axis + k) % 3 for k in range(3)]
        permuted = np.ascontiguousarray(padded.transpose(order)[:, 1:-1, 1:-1])
        height, width, length = (steps[k] for k in order)
        for forwards, compare in ((True, np.greater), (False, np.less)):
            faces = compare(permuted[:-1], permuted[1:])
            i, j, k = np.unravel_index(np.flatnonzero(faces), faces.shape)
            nodes = (i * height + j * width + k * length).astype(np.int64)
            strips.append(_Strips(axis, forwards, nodes, width, length))
    return strips


def surface(solid: Mask) -> tuple[Array, Integers]:
    """The mesh of ``solid``, ``[x, y, z]``: vertices ``[vertex, 3]``, triangles ``[triangle, 3]``.

    Coordinates are in voxels. Seen from outside, each triangle runs anticlockwise.
    """
    padded = np.ascontiguousarray(np.pad(solid, 1))
    codes = _node_codes(padded)
    strips = _strips(padded, codes.strides)
    flat = codes.reshape(-1)
    is_vertex = _tables().split[flat]
    for faces in strips:
        is_vertex[faces.ends()] = True
    corners = np.concatenate([faces.triangles(is_vertex, flat) for faces in strips])
    nodes, shifts, triangles = _numbered(corners, codes)
    return nodes + shifts, triangles


class Faces(NamedTuple):
    """The same surface with one quadrilateral for each voxel's face."""

    nodes: Integers  # [vertex, 3]
    shifts: Array  # [vertex, 3]: from the node to the vertex, if several sheets pass through it
    quads: Integers  # [face, 4]
    normals: Integers  # [face, 3]


def faces_of(solid: Mask) -> Faces:
    padded = np.ascontiguousarray(np.pad(solid, 1))
    codes = _node_codes(padded)
    strips = _strips(padded, codes.strides)
    corners = np.concatenate([faces.quads(codes.reshape(-1)) for faces in strips])
    normals = np.array([np.roll([2 * s.forwards - 1, 0, 0], s.axis) for s in strips], np.int8)
    return Faces(*_numbered(corners, codes), normals.repeat([len(s.nodes) for s in strips], 0))


def _numbered(corners: Integers, codes: Integers) -> tuple[Integers, Array, Integers]:
    """Each distinct vertex's node and shift, and the corners as numbers of those vertices."""
    vertices, numbers = np.unique(corners, return_inverse=True)
    nodes, sheets = np.divmod(vertices, 4)
    shifts = _tables().shift[codes.reshape(-1)[nodes], sheets]
    places = np.stack(np.unravel_index(nodes, codes.shape), 1)
    return places, shifts, numbers.reshape(corners.shape).astype(np.int32)
