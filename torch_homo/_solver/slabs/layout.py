"""Which planes of a grid a rank owns and stores.

A rank owns some planes of elements along x, and the nodes on their low sides. To compute K x there
it also stores *ghosts*: one more plane of elements below, and one plane of nodes at each end. If
every slab has an even number of planes, two ghost planes are stored below, so that a slab can be
halved. The kernels treat all this as a grid of its own. What they write on a ghost is never used.
"""

from __future__ import annotations

import dataclasses
import functools

from torch import Tensor

from ..._core.boundaries import MIRROR, OPEN, PERIODIC
from ..._distributed.ranks import Ranks
from ..._distributed.slabs import Route, Slabs
from ..domain import SCALAR, VECTOR, Domain
from ..grid import Grid


class SlabLayout(Domain):
    """This rank's slab of ``grid``, and its ghosts. With one rank, that is the grid and no ghosts.

    Attributes:
        slabs, node_slabs: which rank owns each plane of elements, and of nodes.
        elements: where this rank's own planes of elements are in its arrays.
        paired: whether every slab has an even number of planes.
    """

    def __init__(self, grid: Grid, ranks: Ranks) -> None:
        super().__init__(grid)
        self.ranks, self.parts = ranks, ranks.size
        self.slabs = Slabs.deal(grid.shape[0], ranks)
        self.first_plane = self.slabs.first
        self.node_slabs = Slabs(ranks, (*self.slabs.bounds[:-1], grid.nodes[0]))
        self.paired = not any(bound % 2 for bound in self.slabs.bounds)
        kind, count = grid.boundary[0], self.slabs.count
        self._wraps = self.slabs.cut and kind == PERIODIC
        below = self.slabs.first - self.stored_elements(ranks.rank).start
        self.elements, self.nodes = slice(below, None), slice(below, below + self.node_slabs.count)
        # A mirror suits either end: it is right where the cell ends, and harmless on a ghost.
        end = kind if self._ends_cell(ranks.rank) else MIRROR
        self.stored = self._resized(below + count, end)
        self.own = self._resized(count, OPEN if self._wraps else end)

    def stored_elements(self, rank: int) -> range:
        """The planes that a rank stores. Those of a periodic axis may start below 0."""
        span = self.slabs.spans[rank]
        below = (1 + self.paired) * (span.start > 0 or self._wraps)
        return range(span.start - below, span.stop)

    def stored_nodes(self, rank: int) -> range:
        stop = self.node_slabs.bounds[rank + 1] + (not self._ends_cell(rank))
        return range(self.stored_elements(rank).start, stop)

    def places(self, rank: int, on_nodes: bool, ghosts: bool = False) -> list[int | None]:
        """The position in the cell of each plane that a rank stores, with None for its ghosts.

        With ``ghosts``, it is the rank's own planes that are None.
        """
        stored = self.stored_nodes(rank) if on_nodes else self.stored_elements(rank)
        slabs = self.node_slabs if on_nodes else self.slabs
        own = slabs.spans[rank]
        return [i % slabs.planes if (i in own) != ghosts else None for i in stored]

    def refresh(self, field: Tensor, dim: int = VECTOR) -> None:
        self._node_route.copy(field, field, dim)

    def refresh_elements(self, field: Tensor) -> None:
        self._route(on_nodes=False).copy(field, field, SCALAR)

    def with_ghosts(self, field: Tensor) -> Tensor:
        stored = map(self.stored_elements, range(self.ranks.size))
        return self.slabs.take(field, [[i % self.slabs.planes for i in span] for span in stored])

    def ghosts(self, field: Tensor) -> list[Tensor]:
        """The ghost planes of a vector field."""
        ends = field[:, :, : self.nodes.start], field[:, :, self.nodes.stop :]
        return [end for end in ends if end.numel()]

    def clear_ghosts(self, field: Tensor) -> None:
        for ghost in self.ghosts(field):
            ghost.zero_()

    def own_elements(self, field: Tensor) -> Tensor:
        return field[..., self.elements, :, :]

    def own_corners(self, field: Tensor, dim: int = VECTOR) -> Tensor:
        return field.narrow(dim, self.nodes.start, self.own.nodes[0])

    def exchanged(self, field: Tensor, other: int, on_nodes: bool = False) -> Tensor:
        return (self.node_slabs if on_nodes else self.slabs).transposed(field, other)

    def add_up(self, sums: Tensor) -> Tensor:
        return sums.copy_(self.ranks.sum(sums))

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
