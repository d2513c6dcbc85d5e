"""The geometry of one multigrid level, and how to get the next."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from .._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC, node_counts

#: An axis is coarsened only while its elements are at most this much longer than the shortest:
#: a Jacobi step does not smooth along longer edges.
ASPECT = 1.45


@dataclass(frozen=True)
class Grid:
    """``shape`` bricks with edges ``edges``, and a boundary for each axis."""

    shape: tuple[int, ...]
    boundary: tuple[int, ...] = (PERIODIC,) * 3
    edges: tuple[float, ...] = (1.0, 1.0, 1.0)

    @functools.cached_property
    def nodes(self) -> tuple[int, ...]:
        return node_counts(self.shape, self.boundary)

    @functools.cached_property
    def volume(self) -> float:
        """The volume of the grid, of which an element that a mirror cuts counts half."""
        pairs = zip(self.shape, self.boundary, strict=True)
        elements = math.prod(n - 0.5 * (kind == MIRROR_ODD) for n, kind in pairs)
        return elements * math.prod(self.edges)

    def varies_along(self, axis: int) -> bool:
        """Whether an axis has more than one node."""
        return self.nodes[axis] > 1

    def axes_to_coarsen(self) -> list[int]:
        """The axes with the shortest element edges."""
        axes = [axis for axis in range(3) if self.varies_along(axis)]
        return [a for a in axes if self.edges[a] <= ASPECT * min(self.edges[b] for b in axes)]

    def coarser(self) -> Grid | None:
        """The next level of equal bricks, or None once a few Jacobi steps solve this one."""
        if max(self.shape) <= 2:
            return None
        shape, boundary, edges = list(self.shape), list(self.boundary), list(self.edges)
        for axis in self.axes_to_coarsen():
            n = shape[axis]
            if n == 1:  # with its mirror image, the one element becomes a single one
                boundary[axis], edges[axis] = MIRROR_ODD, 2 * edges[axis]
                continue
            shape[axis] = (n + 1) // 2
            edges[axis] *= n / shape[axis]
            if boundary[axis] != PERIODIC:
                boundary[axis] = MIRROR
        return Grid(tuple(shape), tuple(boundary), tuple(edges))
