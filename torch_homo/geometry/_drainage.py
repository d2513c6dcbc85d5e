"""Where a ball can go in the void of a cell, and the cheapest channels that let it go everywhere.

The ball's centre moves from node to node of the grid, and the ball may touch a solid voxel but not
cut it. A *pore* is a connected set of such centres. It *drains* if it runs from cell to cell.

Voxels and nodes are those of the reduced cell, on the host. Node i is the low corner of voxel i.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from .._backend.linear_maps import correlate
from .._core.boundaries import PERIODIC
from .._solver.symmetry import orbits
from ._components import Components, find_components
from ._orbits import symmetry_matrices
from ._types import Integers, Mask

#: Each step of a channel costs this share of drilling through a typical solid, so that it is short.
_LENGTH_COST = 1e-3


class _Exit(NamedTuple):
    """A channel from a pore: to another, to its image in the next cell, or to a mirror plane."""

    nodes: Integers  # flat indices; the first and the last lie in a pore, or else on the mirror
    mirror: tuple[int, int] | None  # the axis, and 0 or -1


class Drainage:
    """A ball of this ``radius``, in voxels, in cells of a shape and a symmetry."""

    def __init__(self, shape: tuple[int, ...], symmetry: str | None, radius: float) -> None:
        self.shape, self.radius, self._mirrored = shape, radius, orbits.has_mirrors(symmetry)
        self._nodes = tuple(n // 2 + 1 if self._mirrored else n for n in shape)
        self._voxels = orbits.reduced_shape(symmetry, shape)
        operations = symmetry_matrices(symmetry).astype(int)
        self._operations = operations[operations.min((1, 2)) >= 0] if self._mirrored else operations

    def is_drained(self, solid: Mask) -> bool:
        """Whether there is a pore, all pores drain, and there is no pocket."""
        pores = self._pieces(self._clearance(solid) >= self.radius**2)
        return _all_drain(pores) and not self.pockets(solid).any()

    def channels(self, solid: Mask, cost: Any, kept: Mask | None = None) -> Mask:
        """The voxels that the ball sweeps on the cheapest channels that make all pores drain.

        ``cost`` is that of removing each voxel. No channel cuts a ``kept`` voxel, so some pores
        may stay closed.
        """
        centres = self._clearance(solid) >= self.radius**2
        if not centres.any() or _all_drain(self._pieces(centres)):
            return np.zeros_like(solid)
        exits = self._exits(centres, self._node_costs(cost, kept))
        return self.swept(self._with(np.zeros_like(centres), self._chosen(centres, exits)))

    def first_pore(self, solid: Mask, kept: Mask | None = None) -> Mask:
        """If the ball fits nowhere, the voxels that make room for it where it nearly does."""
        clearance = self._clearance(solid)
        if clearance.max() >= self.radius**2:
            return np.zeros_like(solid)
        if kept is not None:
            clearance = np.where(self._clearance(kept) >= self.radius**2, clearance, -1)
        best = [_Exit(np.array([clearance.argmax()]), None)] * bool(clearance.max() >= 0)
        return self.swept(self._with(np.zeros(self._nodes, bool), best))

    def pockets(self, solid: Mask) -> Mask:
        """The void that does not drain: closed cavities, and bulges behind a narrower neck."""
        clearance = self._clearance(solid)
        pores = self._pieces(clearance >= self.radius**2)
        drained = np.append(False, pores.spans.any(1))[pores.labels]
        void = find_components(~solid, self._mirrored)
        reached = np.zeros(len(void.sizes) + 1, bool)
        reached[0] = reached[void.labels[self._to_voxels(drained)]] = True
        found = ~reached[void.labels]
        for neck in range(1, math.ceil(self.radius)):
            pieces = self._pieces(clearance >= neck**2)
            closed = np.zeros(len(pieces.sizes) + 1, bool)
            closed[pieces.labels[clearance >= (neck + 1) ** 2]] = True
            closed[pieces.labels[drained]] = False
            if closed.any():
                found |= self.swept(closed[pieces.labels], neck)
        return found

    def swept(self, centres: Mask, radius: float | None = None) -> Mask:
        """The voxels that balls around these nodes cut."""
        radius = radius or self.radius
        return self._to_voxels(self._squared_distances(centres, radius) < radius**2)

    # Nodes and voxels.

    def _beyond(self, axis: int, first: int, last: int, on_nodes: bool) -> Integers:
        """The stored node or voxel at each position of the whole, endless cell."""
        n = self.shape[axis]
        index = np.arange(first, last) % n
        return np.minimum(index, n - (not on_nodes) - index) if self._mirrored else index

    def _to_voxels(self, nodes: Mask) -> Mask:
        """The voxels that have one of these nodes as a corner."""
        for axis, n in enumerate(self._voxels):
            low, high = (nodes.take(self._beyond(axis, i, n + i, True), axis) for i in (0, 1))
            nodes = low | high
        return nodes

    def _clearance(self, solid: Mask) -> Integers:
        """Each node's squared distance from the solid. The nearest point of a voxel is a corner."""
        for axis, n in enumerate(self._nodes):
            low, high = (solid.take(self._beyond(axis, i, n + i, False), axis) for i in (-1, 0))
            solid = low | high
        return self._squared_distances(solid, self.radius + 1)

    def _squared_distances(self, nodes: Mask, most: float) -> Integers:
        """From the nearest of these nodes. Those of ``most`` or more are only known to be that."""
        reach = math.ceil(most)
        squares: Any = np.where(nodes, 0, reach**2).astype(np.min_scalar_type(-2 * reach**2))
        for axis in range(3):  # each is moved to the front in turn
            n = len(squares)
            padded = squares[self._beyond(axis, 1 - reach, n + reach - 1, True)]
            for step in range(1, reach):
                before, after = (padded[reach - 1 + side :][:n] for side in (-step, step))
                np.minimum(squares, np.minimum(before, after) + step**2, out=squares)
            squares = np.ascontiguousarray(np.moveaxis(squares, 0, 2))
        return squares  # type: ignore[no-any-return]

    def _pieces(self, nodes: Mask) -> Components:
        return find_components(nodes, self._mirrored)

    def _images(self, places: Integers) -> Iterator[Integers]:
        """Those of nodes ``[3, ...]`` under the operations that keep the reduced cell in place."""
        sizes = np.reshape(self.shape, (3,) + (1,) * (places.ndim - 1))
        return (np.tensordot(matrix, places, 1) % sizes for matrix in self._operations)

    def _with(self, centres: Mask, exits: list[_Exit]) -> Mask:
        centres = centres.copy()
        for each in exits:
            for image in self._images(np.array(np.unravel_index(each.nodes, self._nodes))):
                centres[tuple(image)] = True
        return centres

    # The cheapest channels.

    @functools.cached_property
    def _overlaps(self) -> Any:
        """How many times a ball at each node and its images under the symmetry cover each other.

        A channel along a mirror or an axis has fewer images, and so costs less in all.
        """

        def shared(squares: Any) -> Any:  # the lens between two balls, as a share of one
            t = np.minimum(np.sqrt(squares, dtype=np.float32) / (2 * self.radius), 1)
            return (1 - t) ** 2 * (1 + t / 2)

        places, total = np.indices(self._nodes, sparse=True), np.zeros(self._nodes, np.float32)
        for matrix in self._operations:
            gaps = [
                (places[i] - matrix[i, j] * places[j]) % self.shape[i]
                for i, j in np.argwhere(matrix)
            ]
            total += shared(
                sum(np.minimum(g, n - g) ** 2 for g, n in zip(gaps, self.shape, strict=True))
            )
        for place, n in zip(places, self.shape, strict=True) if self._mirrored else ():
            total *= 1 + shared(np.minimum(2 * place, n - 2 * place) ** 2)
        return total

    def _node_costs(self, cost: Any, kept: Mask | None) -> Any:
        """The cost of the voxels that the ball cuts at each node."""
        reach = math.ceil(self.radius)
        offsets = np.arange(-reach, reach + 1)
        x, y, z = np.ix_(*[np.maximum(offsets, -1 - offsets) ** 2] * 3)
        ball = torch.from_numpy(x + y + z < self.radius**2).float()
        cost = (cost / (cost.max() or 1)).astype(np.float32)
        around = np.ix_(
            *(self._beyond(a, -reach, n + reach, False) for a, n in enumerate(self._nodes))
        )
        sums = correlate(torch.from_numpy(cost[around]), ball, (PERIODIC,) * 3, periodic=True)
        found = sums.numpy()[reach:-reach, reach:-reach, reach:-reach].astype(float)
        found = (found + _LENGTH_COST * (found.mean() or 1)) / self._overlaps
        if kept is not None:
            found[self._clearance(kept) < self.radius**2] = np.inf
        return found

    def _exits(self, centres: Mask, costs: Any) -> Iterator[_Exit]:
        """The cheapest channel between any two neighbouring pores, or to a mirror; cheapest first.

        Each node is given to the pore that reaches it most cheaply, and the channels cross where
        two such regions meet (Mehlhorn's method). The cell's faces count as such borders too.
        """
        from scipy import ndimage, sparse
        from scipy.sparse.csgraph import dijkstra

        index = np.arange(centres.size, dtype=np.int32).reshape(centres.shape)
        labels = ndimage.label(centres)[0]
        costs, pairs = np.where(centres, 0, costs).ravel(), []
        for axis in range(3):
            planes = np.moveaxis(index, axis, 0)
            pairs.append(np.stack([planes[:-1].ravel(), planes[1:].ravel()]))
        a, b = np.concatenate(pairs, 1)
        lengths = (costs[a] + costs[b]) / 2
        useful = (lengths > 0) & np.isfinite(lengths)
        a, b, lengths = a[useful], b[useful], lengths[useful]
        graph = sparse.csr_array((lengths, (a, b)), (centres.size,) * 2)
        spent, previous, sources = dijkstra(
            graph, False, np.flatnonzero(centres), return_predecessors=True, min_only=True
        )
        pore = np.where(sources >= 0, labels.ravel()[sources.clip(0)], 0)

        border = pore[a] != pore[b]
        meetings: list[tuple[Any, Any, Any]] = [(a[border], b[border], None)]
        for axis in range(3):
            ends = np.moveaxis(index, axis, 0)
            if self._mirrored:
                meetings += [
                    (ends[side].ravel(), ends[side].ravel(), (axis, side)) for side in (0, -1)
                ]
            else:
                meetings.append((ends[-1].ravel(), ends[0].ravel(), None))
        found = []
        for a, b, mirror in meetings:
            total = spent[a] + (0 if mirror else spent[b] + (costs[a] + costs[b]) / 2)
            order = np.flatnonzero(np.isfinite(total))
            order = order[total[order].argsort(kind="stable")]
            keys = pore[a[order]].astype(np.int64) << 32 | pore[b[order]]
            found += [(total[i], a[i], b[i], mirror) for i in order[np.unique(keys, True)[1]]]

        for _, a, b, mirror in sorted(found, key=lambda each: each[0]):
            yield _Exit(
                np.array(_way_back(a, previous)[::-1] + _way_back(b, previous) * (not mirror)),
                mirror,
            )

    def _chosen(self, centres: Mask, exits: Iterator[_Exit]) -> list[_Exit]:
        """Take each exit that brings a closed pore further, then drop those that have no use."""
        chosen: list[_Exit] = []
        joined, pores = centres, self._pieces(centres)
        for each in exits:
            first, last = pores.labels.flat[each.nodes[[0, -1]]]
            closed = ~np.append(True, pores.spans.any(1))
            if each.mirror:
                axis, side = each.mirror
                useful = closed[first] and first not in np.moveaxis(pores.labels, axis, 0)[side]
            else:
                useful = (closed[first] or closed[last]) and (first != last or not self._mirrored)
            if not useful:
                continue
            trial = self._with(joined, [each])
            found = self._pieces(trial)
            # A periodic pore that meets itself is helped only if that is in another cell.
            if self._mirrored or first != last or _closed(found) < _closed(pores):
                joined, pores, chosen = trial, found, [*chosen, each]
            if _all_drain(pores):
                break
        for each in chosen[::-1]:
            others = [other for other in chosen if other is not each]
            rest = self._pieces(self._with(centres, others))
            if _drained_nodes(rest, centres) == _drained_nodes(pores, centres):
                chosen = others
        return chosen


def _way_back(node: int, previous: Integers) -> list[int]:
    """The nodes from this one to the pore that reaches it."""
    way = [node]
    while previous[way[-1]] >= 0:
        way.append(previous[way[-1]])
    return way


def _closed(pores: Components) -> int:
    return int((~pores.spans.any(1)).sum())


def _all_drain(pores: Components) -> bool:
    return len(pores.sizes) > 0 and not _closed(pores)


def _drained_nodes(pores: Components, among: Mask) -> int:
    return int(np.append(False, pores.spans.any(1))[pores.labels[among]].sum())
