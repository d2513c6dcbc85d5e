"""Transfers along x between a level that is cut into slabs and the next coarser one.

If every slab has an even number of planes, the kernels can coarsen it like any grid. Otherwise, as
on an odd axis, the coarse planes do not line up with the fine ones. The kernels then transfer only
along y and z, and weighted sums of planes do the transfer along x.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from ..._core import memory
from ..._core.boundaries import MIRROR
from ..._distributed.ranks import ALONE
from ..._distributed.slabs import Route
from ..domain import SCALAR, VECTOR
from .layout import SlabLayout

#: ``rule(plane, n, m)`` gives the coarse planes that a fine plane contributes to, and its weights,
#: when an axis of n elements is coarsened to m.
Rule = Callable[[int, int, int], Iterator[tuple[int, float]]]


def _hats(node: int, n: int, m: int) -> Iterator[tuple[int, float]]:
    below, rest = divmod(node * m, n)
    yield below, 1 - rest / n
    if rest:
        yield below + 1, rest / n


def _overlaps(element: int, n: int, m: int) -> Iterator[tuple[int, float]]:
    below, rest = divmod(element * m, n)
    yield below, min(m, n - rest) / n
    if rest + m > n:
        yield below + 1, (rest + m - n) / n


class _Band:
    """The weights between some of each rank's fine planes and the coarse ones that they reach.

    Those coarse planes are the rank's *window*.
    """

    def __init__(
        self, fine: SlabLayout, coarse: SlabLayout, rule: Rule, planes: list[range], like: Tensor
    ) -> None:
        n, m = fine.grid.shape[0], coarse.grid.shape[0]
        count = coarse.grid.nodes[0] if rule is _hats else m
        reach = [
            range(min(rule(span[0], n, m))[0], max(rule(span[-1], n, m))[0] + 1) for span in planes
        ]
        self.windows = [[plane % count for plane in window] for window in reach]
        rank, step = fine.ranks.rank, 1 if m == n else 2
        self.length, origin = len(reach[rank]), fine.stored_elements(rank).start
        # Entries fall on a few diagonals, each of which is one operation on strided planes.
        diagonals: dict[int, dict[int, float]] = {}
        for i in planes[rank]:
            for j, weight in rule(i, n, m):
                row = j - reach[rank].start
                diagonals.setdefault(i - origin - step * row, {})[row] = weight
        self.terms = []
        for offset, weights in diagonals.items():
            rows = range(min(weights), max(weights) + 1)
            columns = slice(offset + step * rows[0], offset + step * rows[-1] + 1, step)
            factors = like.new_tensor([weights.get(row, 0.0) for row in rows])
            self.terms.append((columns, slice(rows.start, rows.stop), factors))

    def _pairs(self, fine: Tensor, window: Tensor, dim: int) -> Iterator[tuple[Tensor, ...]]:
        fine, window = fine.movedim(dim, -1), window.movedim(dim, -1)
        for columns, rows, factors in self.terms:
            yield fine[..., columns], window[..., rows], factors

    def collect(self, fine: Tensor, window: Tensor, dim: int) -> None:
        window.zero_()
        for source, target, factors in self._pairs(fine, window, dim):
            target.addcmul_(source, factors)

    def spread(self, window: Tensor, fine: Tensor, dim: int) -> None:
        fine.zero_()
        for target, source, factors in self._pairs(fine, window, dim):
            target.addcmul_(source, factors)


def _halves_itself(fine: SlabLayout, coarse: SlabLayout) -> bool:
    return fine.paired and coarse.grid.shape[0] < fine.grid.shape[0]


def buffer_nodes(fine: SlabLayout, coarse: SlabLayout) -> int:
    """About how many nodes the buffers of a :class:`SlabTransfer` have."""
    planes, (_, y, z) = fine.stored.nodes[0], coarse.grid.nodes
    window = planes * coarse.grid.shape[0] // fine.grid.shape[0] + 1
    return (window + planes * (not _halves_itself(fine, coarse))) * y * z


class SlabTransfer:
    """Restriction and interpolation between the slabs of ``fine`` and the layout ``coarse``.

    Attributes:
        between: the vector field that the kernels treat as the coarse one. It is coarse along y and
            z, and along x too if the slabs can be halved.
        boundary: that of ``between``.
    """

    def __init__(self, fine: SlabLayout, coarse: SlabLayout, like: Tensor) -> None:
        """``like`` is a vector field of the coarse level."""
        self.fine, self.coarse, ranks = fine, coarse, fine.ranks
        self._halved, everyone = _halves_itself(fine, coarse), range(ranks.size)
        stored = [fine.stored_nodes(rank) for rank in everyone]
        if self._halved:  # an odd mirror's last node is not stored, but has a coarse one
            stored = [range(span.start, span.stop | 1) for span in stored]
        self._down = _Band(fine, coarse, _hats, fine.node_slabs.spans, like)
        self._up = _Band(fine, coarse, _hats, stored, like)
        self._mean = _Band(fine, coarse, _overlaps, fine.slabs.spans, like)
        nodes, elements = (
            [coarse.places(rank * coarse.slabs.cut, on_nodes) for rank in everyone]
            for on_nodes in (True, False)
        )
        restricted: Sequence[Sequence[int | None]] = self._down.windows
        if self._halved:  # the kernel finishes the coarse planes under a rank's own fine ones
            ends = [bound // 2 for bound in fine.slabs.bounds[:-1]] + [coarse.grid.nodes[0]]
            restricted = [
                [i // 2 if ends[rank] <= i // 2 < ends[rank + 1] else None for i in span[::2]]
                for rank, span in enumerate(stored)
            ]
        self._down_route = Route(ranks, restricted, nodes)
        self._mean_route = Route(ranks, self._mean.windows, elements)
        self._up_route = (
            Route(ranks, nodes, self._up.windows)
            if coarse.slabs.cut
            else Route(ALONE, nodes[:1], [self._up.windows[ranks.rank]])
        )
        kind = MIRROR if self._halved else fine.stored.boundary[0]
        self.boundary = (kind, *coarse.grid.boundary[1:])
        self._window = _planes(self._up.length, like)
        self.between = self._window if self._halved else _planes(fine.stored.nodes[0], like)

    def restrict(self, b: Tensor) -> None:
        """Set the coarse ``b``, except on its ghosts, from ``between``."""
        if self._halved:
            self._down_route.copy(self.between, b, VECTOR)
            return
        window = self._window[:, :, : self._down.length]
        self._down.collect(self.between, window, VECTOR)
        self._down_route.add(window, b.zero_(), VECTOR)

    def interpolate(self, x: Tensor) -> Tensor:
        """Set ``between`` from the coarse ``x``, also where the fine level has ghosts."""
        self._up_route.copy(x, self._window, VECTOR)
        if not self._halved:
            self._up.spread(self._window, self.between, VECTOR)
        return self.between

    def average(self, between: Tensor, scale: Tensor) -> None:
        """Set the coarse ``scale`` from one that is still fine along x."""
        window = between.new_empty(len(between), self._mean.length, *between.shape[2:])
        self._mean.collect(between, window, SCALAR)
        self._mean_route.add(window, scale.zero_(), SCALAR)
        self.coarse.refresh_elements(scale)


def _planes(count: int, like: Tensor) -> Tensor:
    return memory.empty((*like.shape[:2], count, *like.shape[3:]), like.dtype, like.device)
