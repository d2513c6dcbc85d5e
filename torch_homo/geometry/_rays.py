"""The share of each voxel that lies inside a closed triangle mesh, from rays along z.

A ray is inside wherever it has entered more or fewer times than it has left. So bodies may overlap,
or be turned inside out. Along a ray the shares are exact. Across, the rays form a square grid that
is oblique to the voxels, so that no wall along the axes is always rounded the same way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import Array
from ._types import Integers

#: The angle between the rays' grid and the voxels'. Its tangent is far from any simple fraction.
_ANGLE = math.atan((math.sqrt(5) - 1) / 2)
#: Rays are cast about this many at a time, which bounds the memory.
_RAYS_AT_ONCE = 1 << 17


def inside_shares(corners: Array, shape: Sequence[int], rays: float) -> NDArray[np.float32]:
    """``[x, y, z]`` in float32, for the triangles ``[corner, axis, triangle]``, given in voxels.

    Each column of voxels gets about ``rays`` rays. The mesh may reach beyond the grid.
    """
    shares = np.empty(shape, np.float32)
    low, high = corners.min(0), corners.max(0)
    in_reach = (high[1] > 0) & (low[1] < shape[1])
    planes = max(1, int(_RAYS_AT_ONCE / (rays * shape[1])))
    for first in range(0, shape[0], planes):
        slab = shares[first : first + planes]
        own = np.flatnonzero(in_reach & (high[0] > first) & (low[0] < first + len(slab)))
        slab[...] = _cast(corners.take(own, 2), first, slab.shape, math.sqrt(rays))
    return shares


def _cast(corners: Array, first: int, shape: Sequence[int], density: float) -> Array:
    """The shares of the planes from ``first`` on. There are ``density`` rays to a voxel's edge."""
    nx, ny, nz = shape
    cos, sin = math.cos(_ANGLE), math.sin(_ANGLE)
    # In the coordinates (p, q) the rays are at whole numbers. Those of one q are a row.
    x, y, z = corners.swapaxes(0, 1)
    p, q = density * (cos * x + sin * y) + 0.3, density * (cos * y - sin * x) + 0.6
    limits = density * (np.array([-sin * (first + nx), cos * ny - sin * first])) + 0.6
    rows = np.arange(math.floor(limits[0]), math.ceil(limits[1]))
    at = (rows - 0.6) / density
    enter = np.maximum((first + sin * at) / cos, -cos * at / sin)
    leave = np.minimum((first + nx + sin * at) / cos, (ny - cos * at) / sin)
    starts, ends = (np.ceil(density * each + 0.3).astype(np.int64) for each in (enter, leave))
    row, along = _ranges(starts, ends)
    u, v = (along - 0.3) / density, at[row]
    i, j = (cos * u - sin * v - first).astype(np.int64), (sin * u + cos * v).astype(np.int64)
    columns = i.clip(0, nx - 1) * ny + j.clip(0, ny - 1)

    ray, height, sign = _hits(p, q - rows[0], z, starts, ends)
    order = np.argsort(ray * (nz + 1.0) + height.clip(0, nz, out=height))
    # Each ray leaves as often as it enters, so one running sum serves them all.
    steps = np.diff(sign[order].cumsum().astype(bool).view(np.int8), prepend=0)
    order, steps = order[steps != 0], steps[steps != 0]
    part, voxel = np.modf(height[order])
    places, size = columns[ray[order]] * (nz + 2) + voxel.astype(np.int64), nx * ny * (nz + 2)
    changes = np.bincount(places, steps * (1 - part), size) + np.bincount(
        places + 1, steps * part, size
    )
    shares = changes.reshape(nx * ny, -1)[:, :nz].cumsum(1) / np.bincount(columns)[:, None]
    return np.asarray(shares.round(6).clip(0, 1).reshape(shape))


def _hits(
    p: Array, q: Array, z: Array, starts: Integers, ends: Integers
) -> tuple[Integers, Array, Integers]:
    """Each crossing of a ray and a triangle: the ray's number, the height, and 1 or -1.

    Row q has the rays from ``starts[q]`` to before ``ends[q]``, and they are numbered row by row.
    """
    order = q.argsort(0)
    p, q, z = (np.take_along_axis(each, order, 0) for each in (p, q, z))
    triangle, row = _ranges(*np.ceil(q[::2]).clip(0, len(starts)).astype(np.int64))
    upper, count = row >= q[1, triangle], q.shape[1]

    def on_edge(low: Integers, high: Integers) -> Iterator[Array]:
        """Both triangles at an edge round alike here, so no ray slips between them."""
        share = (row - q.take(low)) / (q.take(high) - q.take(low))
        return (each.take(low) + share * (each.take(high) - each.take(low)) for each in (p, z))

    p0, z0 = on_edge(triangle, triangle + 2 * count)
    p1, z1 = on_edge(short := triangle + upper * count, short + count)
    first, last = (np.ceil(each).astype(np.int64).clip(starts[row], ends[row]) for each in (p0, p1))
    span, along = _ranges(np.minimum(first, last), np.maximum(first, last))
    slope = np.divide(z1 - z0, p1 - p0, out=np.zeros_like(z0), where=first != last)
    lengths = (ends - starts).clip(0)
    ray = (lengths.cumsum() - lengths - starts)[row][span] + along
    # The sign comes from the same rounded ends as the span, which keeps the sums balanced.
    even = (order[1] - order[0]) % 3 == 1
    sign = np.where((first < last) == even[triangle], 1, -1)
    return ray, z0[span] + slope[span] * (along - p0[span]), sign[span]


def _ranges(starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """For all members of these ranges: the number of the range, and the member."""
    lengths = (ends - starts).clip(0)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (starts + lengths - lengths.cumsum())[owner]
