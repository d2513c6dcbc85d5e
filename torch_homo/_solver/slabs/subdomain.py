"""The part of a grid that one rank works on.

A rank owns some planes of elements along x, and the nodes at their low sides. To find K x on those
it also stores *ghosts*: one more plane of elements below, and one of nodes at each end. A slab of
whole pairs of planes stores a pair below, so that it can be halved. The kernels take all this for a
grid of its own. What they write on a ghost may be wrong, and is never used.
"""

from __future__ import annotations

import dataclasses
import functools

from torch import Tensor

from ..._core.boundaries import MIRROR, OPEN, PERIODIC
from ..._distributed.ranks import ALONE, Ranks
from ..._distributed.slabs import Route, Slabs
from ..grid import Grid

#: Where x is in a scalar field, and in a vector field ``[..., x, y, 3, z]``.
SCALAR, VECTOR = -3, -4


class Part:
    """This rank's slab of ``grid``. A process that is alone has all of it, and no ghosts.

    Attributes:
        stored: the grid of this rank's arrays, ghosts and all.
        own: the grid of its own elements, whose energies add up to the cell's.
        elements, nodes: where its own are in its arrays.
    """

    def __init__(self, grid: Grid, ranks: Ranks = ALONE) -> None:
        self.grid, self.ranks, self.cut = grid, ranks, ranks.size > 1
        self.stored = self.own = grid
        self.elements = self.nodes = slice(0, None)
        if not self.cut:
            return
        kind, count = grid.boundary[0], self.slabs.count
        below = self.slabs.first - self.stored_elements(ranks.rank).start
        # A mirror suits either end: it is right where the cell ends, and harmless on a ghost.
        end = kind if self._ends_cell(ranks.rank) else MIRROR
        self.stored = self._resized(below + count, end)
        self.own = self._resized(count, OPEN if kind == PERIODIC else end)
        self.elements = slice(below, None)
        self.nodes = slice(below, below + self.node_slabs.count)

    @functools.cached_property
    def slabs(self) -> Slabs:
        """Who owns each plane of elements."""
        return Slabs.deal(self.grid.shape[0], self.ranks)

    @functools.cached_property
    def node_slabs(self) -> Slabs:
        """Who owns each plane of nodes."""
        return Slabs(self.ranks, (*self.slabs.bounds[:-1], self.grid.nodes[0]))

    @functools.cached_property
    def paired(self) -> bool:
        """Whether every slab is of whole pairs of planes."""
        return not any(bound % 2 for bound in self.slabs.bounds)

    def stored_elements(self, rank: int) -> range:
        """The planes that a rank stores. Those of a periodic axis may start below 0."""
        span = self.slabs.spans[rank]
        below = (1 + self.paired) * (span.start > 0 or self._wraps)
        return range(span.start - below, span.stop)

    def stored_nodes(self, rank: int) -> range:
        stop = self.node_slabs.bounds[rank + 1] + (self.cut and not self._ends_cell(rank))
        return range(self.stored_elements(rank).start, stop)

    def places(self, rank: int, on_nodes: bool, ghosts: bool = False) -> list[int | None]:
        """For each plane that a rank stores, its place in the cell if it is the rank's own.

        With ``ghosts``, if it is not.
        """
        stored = self.stored_nodes(rank) if on_nodes else self.stored_elements(rank)
        slabs = self.node_slabs if on_nodes else self.slabs
        own = slabs.spans[rank]
        return [i % slabs.planes if (i in own) != ghosts else None for i in stored]

    def refresh(self, field: Tensor, dim: int = VECTOR) -> None:
        """Set the ghosts of a field on nodes from their owners."""
        if self.cut:
            self._node_route.copy(field, field, dim)

    def refresh_elements(self, field: Tensor) -> None:
        if self.cut:
            self._route(on_nodes=False).copy(field, field, SCALAR)

    def with_ghosts(self, field: Tensor) -> Tensor:
        """The stored field on elements, from this rank's own planes of it."""
        if not self.cut:
            return field
        stored = map(self.stored_elements, range(self.ranks.size))
        return self.slabs.take(field, [[i % self.slabs.planes for i in span] for span in stored])

    def ghosts(self, field: Tensor) -> list[Tensor]:
        """The ghost planes of a vector field."""
        ends = field[:, :, : self.nodes.start], field[:, :, self.nodes.stop :]
        return [end for end in ends if self.cut and end.numel()]

    def clear_ghosts(self, field: Tensor) -> None:
        """Zero them, so that they add nothing to a dot product."""
        for ghost in self.ghosts(field):
            ghost.zero_()

    def own_elements(self, field: Tensor) -> Tensor:
        """A view of a stored field ``[..., x, y, z]`` on the elements of :attr:`own`."""
        return field[..., self.elements, :, :] if self.cut else field

    def own_corners(self, field: Tensor, dim: int = VECTOR) -> Tensor:
        """A view of a stored field on the nodes of :attr:`own`; the last may be a ghost."""
        return field.narrow(dim, self.nodes.start, self.own.nodes[0]) if self.cut else field

    @property
    def _wraps(self) -> bool:
        return self.cut and self.grid.boundary[0] == PERIODIC

    def _ends_cell(self, rank: int) -> bool:
        return rank == self.ranks.size - 1 and not self._wraps

    def _resized(self, planes: int, kind: int) -> Grid:
        shape, boundary = (planes, *self.grid.shape[1:]), (kind, *self.grid.boundary[1:])
        return dataclasses.replace(self.grid, shape=shape, boundary=boundary)

    @functools.cached_property
    def _node_route(self) -> Route:
        return self._route(on_nodes=True)

    def _route(self, on_nodes: bool) -> Route:
        held, wanted = (
            [self.places(rank, on_nodes, ghosts) for rank in range(self.ranks.size)]
            for ghosts in (False, True)
        )
        return Route(self.ranks, held, wanted)
