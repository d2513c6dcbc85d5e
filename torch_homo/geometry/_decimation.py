"""Removes the vertices that a smooth surface does not need.

A vertex is merged into a neighbour if that stays near the planes of all the triangles that the
vertex stands for (Garland and Heckbert's quadric error). Many that are no neighbours are merged at
once. Flat faces stay exactly flat, and twins are merged together, so the surface stays periodic.
"""

from __future__ import annotations

import numpy as np

from .._core.arrays import Array
from ._smoothing import Surface
from ._types import Integers, Mask

#: The most for the root of the summed squares of a vertex's distances from those planes, in voxels.
_TOLERANCE = 0.25
#: A triangle may turn by the angle that has this cosine, and become as narrow as this, in voxels.
_LEAST_COSINE, _LEAST_HEIGHT = 0.8, 0.1
#: The end comes after this many rounds in a row that each remove less than this share.
_IDLE_ROUNDS, _IDLE_SHARE = 3, 0.01


def decimated(surface: Surface) -> Surface:
    """The surface with fewer vertices. Its volume has changed a little."""
    random, idle = np.random.default_rng(0), 0
    quadrics = _quadrics(surface)
    while idle < _IDLE_ROUNDS:
        points, triangles, twins = surface[:3]
        # Each corner of a triangle is the tail of the side that leads on to the next corner.
        tails, heads, others = (np.roll(triangles, -turn, 1).ravel() for turn in range(3))
        targets = _targets(surface, quadrics, tails, heads, random)
        own = np.flatnonzero(targets[tails] >= 0)
        corners = tails[own], heads[own], others[own]
        targets[_unsound(points, targets, *corners)] = -1
        targets[~_independent(twins, targets, *corners[:2], random)] = -1
        targets[_pinching(twins, targets, tails, heads, others)] = -1

        gone = np.flatnonzero(targets >= 0)
        idle = idle + 1 if len(gone) < _IDLE_SHARE * len(points) else 0
        gone_once = gone[np.unique(twins[gone], return_index=True)[1]]
        moved = _about(quadrics[twins[gone_once]], points[targets[gone_once]] - points[gone_once])
        np.add.at(quadrics, twins[targets[gone_once]], moved)
        surface = _merged(surface, targets)
    return surface


def _quadrics(surface: Surface) -> Array:
    """``[twin, 4, 4]``: gives the sum of squares from ``(shift, 1)``, for a shift of the vertex."""
    a, b, c = surface.points[surface.triangles.T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    owners, quadrics = (
        surface.twins[surface.triangles].ravel(),
        np.zeros((surface.twins.max() + 1, 4, 4), np.float32),
    )
    for i, j in np.ndindex(3, 3):
        quadrics[:, i, j] = np.bincount(owners, (normals[:, i] * normals[:, j]).repeat(3))
    return quadrics


def _about(quadrics: Array, shifts: Array) -> Array:
    """The same quadrics, for shifts from another point."""
    change = np.tile(np.eye(4, dtype=np.float32), (len(shifts), 1, 1))
    change[:, :3, 3] = shifts
    return np.asarray(change.swapaxes(1, 2) @ quadrics @ change)


def _targets(
    surface: Surface, quadrics: Array, tails: Integers, heads: Integers, random: np.random.Generator
) -> Integers:
    """For each vertex a neighbour to merge into, or -1. Chance lets a refused one give way."""
    points, _, twins, anchored, _ = surface
    bits = np.packbits(anchored, 1)[:, 0]
    kept = np.flatnonzero(bits[tails] & ~bits[heads] == 0)
    tails, heads = tails[kept], heads[kept]
    shifts = np.ones((len(kept), 4), np.float32)
    shifts[:, :3] = points.take(heads, 0) - points.take(tails, 0)
    errors = np.einsum(
        "ei,ei->e", np.einsum("eij,ej->ei", quadrics.take(twins[tails], 0), shifts), shifts
    )
    off_face = np.einsum("ea,ea->e", anchored.take(tails, 0), np.abs(shifts[:, :3]))
    kept = np.flatnonzero((errors <= _TOLERANCE**2) & (off_face == 0))
    tails, heads, lengths = tails[kept], heads[kept], np.einsum("ei,ei->e", *[shifts[kept]] * 2)
    chance = random.random((2, len(quadrics)))
    chance = (chance[0, twins[tails]] + chance[1, twins[heads]]) % 1
    costs = (errors[kept] + 1e-3 * np.sqrt(lengths)) * (0.1 + chance)
    least, targets = np.full(len(points), np.inf), np.full(len(points), -1)
    np.minimum.at(least, tails, costs)
    targets[tails[costs == least[tails]]] = heads[costs == least[tails]]
    return targets


def _unsound(
    points: Array, targets: Integers, tails: Integers, heads: Integers, others: Integers
) -> Integers:
    """The vertices whose merging would fold a triangle over, or leave a sliver."""
    kept = np.flatnonzero((heads != targets[tails]) & (others != targets[tails]))
    tails = tails[kept]
    old, new, b, c = (points.take(v, 0) for v in (tails, targets[tails], heads[kept], others[kept]))

    def dot(u: Array, v: Array) -> Array:
        return np.asarray(np.einsum("ea,ea->e", u, v))

    before, after = np.cross(b - old, c - old), np.cross(b - new, c - new)
    area = dot(after, after)
    longest = np.maximum.reduce([dot(side, side) for side in (b - new, c - new, b - c)])
    upright = dot(before, after) > _LEAST_COSINE * np.sqrt(dot(before, before) * area)
    return tails.compress(~upright | (area < _LEAST_HEIGHT**2 * longest))


def _independent(
    twins: Integers,
    targets: Integers,
    tails: Integers,
    heads: Integers,
    random: np.random.Generator,
) -> Mask:
    """Vertices of which no two are neighbours, and whose twins have the same target."""
    count = twins.max() + 1
    aims, some_aim = np.where(targets >= 0, twins[targets], -1), np.full(count, -1)
    some_aim[twins] = aims
    waiting = some_aim >= 0
    waiting[twins[aims != some_aim[twins]]] = False
    rank, chosen, tails, heads = (
        random.random(count),
        np.zeros(count, bool),
        twins[tails],
        twins[heads],
    )
    for _ in range(3):
        both = np.flatnonzero(waiting[tails] & waiting[heads])
        tails, heads, first = tails[both], heads[both], waiting.copy()
        first[tails[rank[heads] <= rank[tails]]] = False
        chosen |= first
        waiting[first] = waiting[heads[first[tails]]] = False
    return chosen[twins]


def _pinching(
    twins: Integers, targets: Integers, tails: Integers, heads: Integers, others: Integers
) -> Mask:
    """The vertices whose merging would make an edge twice, or flatten a tetrahedron; with twins."""
    count, aims = len(targets), targets[tails]
    opposite = np.full((2, count), -1)  # the two neighbours that a vertex shares with its target
    opposite[0, tails[heads == aims]] = others[heads == aims]
    opposite[1, tails[others == aims]] = heads[others == aims]
    new = np.flatnonzero((aims >= 0) & (heads != aims) & (heads != opposite[:, tails]).all(0))
    is_aim = np.zeros(count, bool)
    is_aim[targets[targets >= 0]] = True
    old = np.flatnonzero(is_aim[tails])
    ends = np.concatenate([aims[new], tails[old]]), heads[np.concatenate([new, old])]
    keys = np.minimum(*ends).astype(np.int64) * count + np.maximum(*ends)
    ordered, valence = np.sort(keys), np.bincount(tails, minlength=count)
    doubled = (
        ordered.take(ordered.searchsorted(keys[: len(new)]) + 1, mode="clip") == keys[: len(new)]
    )
    refused = np.zeros(twins.max() + 1, bool)
    refused[twins[tails[new[doubled]]]] = True
    # Each merging takes an edge from the two opposite vertices, and each must keep three.
    merging = np.flatnonzero(targets >= 0)
    left = valence - np.bincount(opposite[:, merging].ravel(), minlength=count)
    left -= np.bincount(targets[merging], valence[merging] == 3, count).astype(np.int64)
    refused[twins[merging[(left[[*opposite[:, merging], targets[merging]]] < 3).any(0)]]] = True
    return refused[twins]


def _merged(surface: Surface, targets: Integers) -> Surface:
    kept = targets < 0
    numbers = (kept.cumsum() - 1).astype(np.int32)
    triangles = np.where(kept, numbers, numbers[targets])[surface.triangles]
    a, b, c = triangles.T
    points, _, twins, anchored, free = surface
    triangles = triangles[(a != b) & (b != c) & (c != a)]
    return Surface(points[kept], triangles, twins[kept], anchored[kept], free[kept])
