"""Turns the staircase of a periodic voxel solid into the smooth surface that it stands for.

The vertices of the voxels' faces are moved, each by less than half a voxel, so the surface keeps
its topology. They are averaged with their neighbours, and the volume that this sweeps away is put
back within a few voxels, so thin members keep their sections.

Only the neighbourhood of a *step* moves: a face one voxel wide between a ridge and a valley. And it
moves only in the plane of the step's profile. So plates stay flat and boxes keep their edges, also
around a round hole.

A vertex on a face of the cell moves within that face, together with its *twin* on the opposite one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from ._surface import Faces, faces_of
from ._types import Integers, Mask

#: The peak memory of smoothing and decimating a surface, for each face of a voxel.
SMOOTHING_BYTES = 1200

#: How far a vertex may move along each axis, in voxels.
_REACH = 0.45
#: The vertices within this many edges of a step move.
_RINGS = 2
#: Swept volume is spread over the surface by this many averagings, before it is put back. With 6
#: the hinges of auxetic designs come out softer than their voxels, and with 14 stiffer.
_SPREAD = 10
#: The rounds of smoothing, and the share of the way to its neighbours' mean that a vertex goes in
#: one.
_ROUNDS, _RATE = 12, 0.6


class Surface(NamedTuple):
    """A closed triangle mesh in voxels, and how its vertices may be changed."""

    points: Array  # [vertex, 3]
    triangles: Integers  # [triangle, 3]
    twins: Integers  # [vertex]: a number that only a vertex and its periodic images share
    anchored: Mask  # [vertex, axis]: whether it belongs to a flat face that is normal to the axis
    free: Mask  # [vertex, axis]: whether it was allowed to move along the axis


def count_faces(solid: Mask) -> int:
    """At least as many as the surface has, caps included."""
    inner = sum(int(np.count_nonzero(solid != np.roll(solid, 1, axis))) for axis in range(3))
    return inner + sum(2 * solid.size // n for n in solid.shape)


def smooth_surface(solid: Mask, mirrored: bool = False) -> Surface:
    """The surface of ``solid``, ``[x, y, z]``, capped at the cell's faces, with the same volume.

    A ``mirrored`` solid is the octant of a cell, and gets the octant of that cell's surface.
    """

    def is_solid(voxels: Integers) -> Mask:
        mode: Any = "clip" if mirrored else "wrap"
        return np.asarray(solid.take(np.ravel_multi_index(tuple(voxels.T), solid.shape, mode)))

    faces, shape = faces_of(solid), np.array(solid.shape)
    voxels = faces.nodes[faces.quads].min(1) - faces.normals.clip(0)
    real = ~is_solid(voxels + faces.normals)  # the other faces are caps
    quads, normals, on_seam = faces.quads[real], faces.normals[real], faces.nodes % shape == 0
    twins = np.arange(len(on_seam)) if mirrored else _twins(faces, quads, on_seam.any(1), shape)
    net = _Net(faces.nodes[quads], twins[quads], twins.max() + 1)

    free = np.zeros((net.count, 3), bool)
    for steps, axes in _steps(is_solid, voxels[real], normals):
        free[net.quads[steps]] |= axes[:, None]
    for _ in range(_RINGS):
        free |= net.neighbours @ free > 0
    vertices, axes = on_seam.nonzero()
    free[twins[vertices], axes] = False
    # Several sheets through a node on a seam have no clear twins.
    free[twins[on_seam.any(1) & faces.shifts.any(1)]] = False

    points = faces.nodes + faces.shifts + net.smoothed(free, normals)[twins]
    anchored = np.zeros_like(on_seam)
    anchored[faces.quads, np.abs(faces.normals).argmax(1)[:, None]] = True
    anchored = anchored & ~free[twins] | on_seam
    surface = Surface(points, _triangles(points, faces.quads), twins, anchored, free[twins])
    return with_volume(surface, float(np.count_nonzero(solid)))


def with_volume(surface: Surface, volume: float) -> Surface:
    """The surface, with its free vertices moved along their normals to enclose ``volume``."""
    points, triangles, twins, _, free = surface
    for _ in range(2):
        a, b, c = points[triangles.T]
        areas = np.cross(b - a, c - a) / 2
        by_twin = [np.bincount(twins[triangles].ravel(), x.repeat(3) / 3) for x in areas.T]
        slopes = np.stack(by_twin, 1)[twins] * free
        lengths = np.linalg.norm(slopes, axis=1)
        if (rate := (lengths / np.bincount(twins)[twins]).sum()) > 1e-9:
            distance = np.clip((volume - (a * areas).sum() / 3) / rate, -0.02, 0.02)
            points = points + slopes * (distance / lengths.clip(1e-9))[:, None]
    return surface._replace(points=points)


def _twins(faces: Faces, real: Integers, on_seam: Mask, shape: Integers) -> Integers:
    """Vertices that lie inside the caps are not part of the periodic surface, and have no twins."""
    keys, paired = np.arange(len(on_seam)), np.zeros_like(on_seam)
    paired[real] = on_seam[real]
    keys[paired] = -1 - np.ravel_multi_index(
        tuple(faces.nodes[paired].T), tuple(shape), mode="wrap"
    )
    return np.unique(keys, return_inverse=True)[1]


def _steps(
    is_solid: Callable[[Integers], Mask], voxels: Integers, normals: Integers
) -> list[tuple[Mask, Mask]]:
    """For each of a face's two directions: the faces that are steps, and their profiles' axes."""
    found = []
    for along in (np.roll(normals, 1, 1), np.roll(normals, 2, 1)):
        beside = [is_solid(voxels + side) for side in (along, -along)]
        above = [is_solid(voxels + side + normals) for side in (along, -along)]
        steps = (beside[0] & above[0] & ~beside[1]) | (beside[1] & above[1] & ~beside[0])
        found.append((steps, (normals + along)[steps] != 0))
    return found


class _Net:
    """The periodic surface, on which twins are one vertex. ``nodes`` is ``[face, 4, axis]``."""

    def __init__(self, nodes: Integers, quads: Integers, count: int) -> None:
        from scipy import sparse

        self.quads, self.count = quads, count
        self._sides = (np.roll(nodes, -1, 1) - nodes).astype(np.float32)
        self._corners = quads.T.copy()
        self.neighbours = self._links(np.ones(quads.shape, bool))
        entries = (
            np.full(quads.size, 0.25, np.float32),
            quads.ravel(),
            np.arange(0, quads.size + 1, 4),
        )
        #: Gives each vertex a quarter of what its faces have.
        self._to_vertices = sparse.csr_array(entries, (len(quads), count)).T.tocsr()
        self._shares = 1 / self._to_vertices.sum(1).clip(0.25)[:, None]

    def _links(self, kept: Mask) -> Any:
        """``[vertex, vertex]``: each face links its ``kept`` corners to the two beside them."""
        from scipy import sparse

        tails = np.tile(self.quads[kept], 2)
        heads = np.concatenate([np.roll(self.quads, turn, 1)[kept] for turn in (1, -1)])
        return sparse.csr_array(
            (np.ones(len(tails), np.float32), (tails, heads)), (self.count,) * 2
        )

    def smoothed(self, free: Mask, normals: Integers) -> Array:
        """``[vertex, 3]``: the displacements, along the axes that are ``free``."""
        # A flat face that stays must not drag the vertices of its rim inwards.
        pulls = free[self.quads, np.abs(normals).argmax(1)[:, None]]
        links, towards = self._links(pulls), (self._sides - np.roll(self._sides, 1, 1))[pulls]
        pull = np.stack([np.bincount(self.quads[pulls], x, self.count) for x in towards.T], 1)
        degrees, pull = links.sum(1)[:, None], pull.astype(np.float32)
        rates = _RATE * (free & (degrees > 0)).astype(np.float32) / degrees.clip(1)
        shifts = np.zeros((self.count, 3), np.float32)
        staircase = self._to_vertices @ normals.astype(np.float32)
        for smoothing in [True] * _ROUNDS + [False] * 2:
            if smoothing:
                shifts += rates * (pull + links @ shifts - degrees * shifts)
            shifts = self._with_local_volume(shifts.clip(-_REACH, _REACH), staircase, free)
        return shifts.clip(-_REACH, _REACH).astype(np.float64)

    def _with_local_volume(self, shifts: Any, staircase: Any, free: Mask) -> Any:
        # The areas are quadratic along the way, so Simpson's rule gives the swept volume exactly.
        areas, halfway = self._areas(shifts)
        swept = np.einsum("va,va->v", shifts, staircase + 4 * halfway + areas) / 6
        lengths = np.sqrt(np.einsum("va,va->v", areas := areas * free, areas))
        spread = np.stack([swept, lengths], 1)
        for _ in range(_SPREAD):
            spread = self._to_vertices @ (self._to_vertices.T @ (self._shares * spread))
        return shifts - areas * (spread[:, 0] / (spread[:, 1] * lengths).clip(1e-6))[:, None]

    def _areas(self, shifts: Any) -> tuple[Any, Any]:
        """``[vertex, 3]``: the area vectors with these shifts, and with half of them."""
        a, b, c, d = (shifts.take(corner, 0) for corner in self._corners)
        first, second = self._sides[:, 0] + self._sides[:, 1], self._sides[:, 1] + self._sides[:, 2]
        diagonals = c - a, d - b
        full, half = (
            self._to_vertices @ np.cross(first + t * diagonals[0], second + t * diagonals[1]) / 2
            for t in (1, 0.5)
        )
        return full, half


def _triangles(points: Array, quads: Integers) -> Integers:
    """Each quadrilateral, cut along the diagonal that leaves the larger of the smaller halves."""
    corners = points[quads]
    sides = np.roll(corners, -1, 1) - corners
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    halves = np.einsum("fka,fa->fk", np.cross(sides, np.roll(sides, -1, 1)), normal)
    turned = halves[:, 1::2].min(1) > halves[:, ::2].min(1) + 1e-6
    quads = np.where(turned[:, None], np.roll(quads, -1, 1), quads)
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
