"""The geometry of one multigrid level, and how to get the next."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC, node_counts

#: An axis is coarsened only while its elements are at most this much longer than the shortest:
#: a Jacobi step does not smooth along the others.
_ASPECT = 1.45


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
        """The volume between the mirrors."""
        pairs = zip(self.shape, self.boundary, strict=True)
        return math.prod(n - 0.5 * (kind == MIRROR_ODD) for n, kind in pairs) * math.prod(
            self.edges
        )

    def varies_along(self, axis: int) -> bool:
        """Whether an axis has more than one node."""
        return self.nodes[axis] > 1

    def _finest_axes(self) -> list[int]:
        axes = [axis for axis in range(3) if self.varies_along(axis)]
        return [a for a in axes if self.edges[a] <= _ASPECT * min(self.edges[b] for b in axes)]

    def coarser(self) -> Grid | None:
        """The next level of equal bricks, or None once a few Jacobi steps solve this one."""
        if max(self.shape) <= 2:
            return None
        shape, boundary, edges = list(self.shape), list(self.boundary), list(self.edges)
        for axis in self._finest_axes():
            n = shape[axis]
            if n == 1:  # one element between two mirrors is half of an element with one node
                boundary[axis], edges[axis] = MIRROR_ODD, 2 * edges[axis]
                continue
            shape[axis] = (n + 1) // 2
            edges[axis] *= n / shape[axis]
            if boundary[axis] != PERIODIC:
                boundary[axis] = MIRROR
        return Grid(tuple(shape), tuple(boundary), tuple(edges))

    def nested(self, ratios: Sequence[int]) -> Grid:
        """The grid of every ``ratios[axis]``-th node; its last element takes what is left."""
        return Grid(
            tuple(-(-n // ratio) for n, ratio in zip(self.shape, ratios, strict=True)),
            tuple(PERIODIC if kind == PERIODIC else MIRROR for kind in self.boundary),
            tuple(h * ratio for h, ratio in zip(self.edges, ratios, strict=True)),
        )

    def nested_coarser(self) -> Grid | None:
        """The next level for Galerkin coarsening. The edges of two levels give their ratios."""
        if max(self.shape) <= 2:
            return None
        axes = self._finest_axes()
        return self.nested([2 if axis in axes else 1 for axis in range(3)])
