"""Coarse spaces that follow the solid: trilinear hats, cut into their connected pieces.

A hat that covers two separate members moves both, and so glues them together. Here each piece of a
hat is a coarse node of its own. The pieces of all hats still add up to the hats, so they can move
rigidly and strain uniformly.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backend import brick, ops_for
from ..._core import memory
from ..._core.arrays import Array
from ..._core.boundaries import PERIODIC
from ..grid import ASPECT, Grid
from ..medium import Medium
from .sparse import Indices, Matrix, Sparse, Transfer


@dataclass(frozen=True)
class Axis:
    """The planes of a level's nodes along one axis.

    ``lengths`` are the intervals between them. On a periodic axis the last one wraps around.
    """

    lengths: Array
    periodic: bool

    @property
    def nodes(self) -> int:
        return len(self.lengths) + (not self.periodic)

    def halved(self) -> tuple[Axis, Any]:
        """The axis with every second plane, and the sparse interpolation from it.

        Of an odd number of intervals the longest stays single, so that none remains thin.
        """
        from scipy import sparse

        count, lengths = len(self.lengths), self.lengths
        if self.nodes == 2:
            single = Axis(lengths.sum(keepdims=True)[: self.periodic], self.periodic)
            return single, sparse.csr_array(np.ones((2, 1)))
        kept = np.arange(0, count + 1, 2)
        if count % 2:
            longest = int(lengths[::2].argmax())
            kept = np.concatenate([kept[: longest + 1], kept[longest:] + 1])
        places = np.concatenate([[0], lengths.cumsum()])
        coarse, fine = (
            Axis(np.diff(places[kept]), self.periodic),
            np.arange(self.nodes, dtype=np.int32),
        )
        where = np.interp(places[: self.nodes], places[kept], np.arange(len(kept)))
        left, weight = where.astype(np.int64), where % 1
        columns = np.concatenate([left, left + 1]) % coarse.nodes
        entries = (
            np.concatenate([1 - weight, weight]),
            (np.tile(fine, 2), columns.astype(np.int32)),
        )
        weights = sparse.csr_array(entries, (self.nodes, coarse.nodes))
        weights.eliminate_zeros()
        return coarse, weights


@dataclass(frozen=True)
class Places:
    """Where a level's nodes are: at ``positions[a]`` along ``axes[a]``. Some share a place."""

    axes: tuple[Axis, ...]
    positions: list[Indices]

    @classmethod
    def on(cls, grid: Grid, positions: list[Indices]) -> Places:
        axes = zip(grid.nodes, grid.boundary, grid.edges, strict=True)
        return cls(
            tuple(Axis(np.full(n - (k != PERIODIC), h), k == PERIODIC) for n, k, h in axes),
            positions,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.nodes for axis in self.axes)

    def mirror_planes(self) -> Indices:
        """Bit a is set for the nodes at either end of an axis a that has mirrors.

        If a mirror cuts the last element, those are half a voxel from it. Jacobi steps on the
        finest level make up for that.
        """
        planes = np.zeros(len(self.positions[0]), np.uint8)
        for a, (axis, at) in enumerate(zip(self.axes, self.positions, strict=True)):
            if not axis.periodic:
                planes[(at == 0) | (at == axis.nodes - 1)] |= 1 << a
        return planes

    def axes_to_halve(self) -> list[int]:
        """Those with the shortest intervals; none once a few Jacobi steps solve the level."""
        if max(self.shape) <= 2:
            return []
        means = {a: axis.lengths.mean() for a, axis in enumerate(self.axes) if axis.nodes > 1}
        return [a for a, mean in means.items() if mean <= ASPECT * min(means.values())]


def weakest_link(medium: Medium, places: Places) -> float:
    """The weakest coupling that a hat of uniform material needs to hold together, per stiffness."""
    halved = places.axes_to_halve()
    inverse = [1 / axis.lengths.mean() if axis.nodes > 1 else 0 for axis in places.axes]
    inverse = [round(each / max(inverse), 2) for each in inverse]
    return _weakest_link(medium, tuple(inverse), tuple(3 if a in halved else 1 for a in range(3)))


@functools.lru_cache(maxsize=256)
def _weakest_link(
    medium: Medium, inverse_edges: tuple[float, ...], shape: tuple[int, ...]
) -> float:
    from scipy.sparse.csgraph import minimum_spanning_tree

    table = np.array([*medium.table, np.mean(medium.table, 0)])
    elements = brick.element_matrices(medium.law, table, inverse_edges)
    elements, corners = elements.reshape(-1, 8, 3, 8, 3), np.array(brick.CORNERS)
    stencil = np.zeros((5, 5, 5, len(elements), 3, 3))  # by the offset between two nodes
    for a, b in np.ndindex(8, 8):
        offset = (corners[b] - corners[a]) * np.array(inverse_edges, bool)
        stencil[tuple(offset)] += elements[:, a, :, b]
    strengths, nodes = np.abs(stencil).max((4, 5)), np.array(list(np.ndindex(shape)))
    couplings = strengths[tuple((nodes[:, None] - nodes).T)] / strengths[0, 0, 0]
    return float(min(-minimum_spanning_tree(-each).data.max() for each in couplings.T))


def cut_hats(
    places: Places, matrix: Matrix, stiffness: Tensor, share: float
) -> tuple[Places, Transfer]:
    """The next coarser space. Couplings below ``share`` times a node's stiffness are cut."""
    from scipy import sparse

    axes, by_node = _whole_hats(places, stiffness.numpy().dtype)
    hats = by_node.tocsc()
    del by_node
    starts, nodes, _ = Sparse.of(hats)
    pieces, counts = torch.empty_like(nodes), nodes.new_empty(len(starts) - 1)
    count = counts.numpy()
    for least in (share, share / 4):  # a space that is hardly coarser would cost more than it gains
        ops_for(memory.HOST).cut_hats(*matrix, stiffness, least, starts, nodes, pieces, counts)
        if count.sum() <= 0.7 * len(stiffness):
            break
    columns = pieces.numpy() + np.repeat(count.cumsum(dtype=np.int32) - count, np.diff(hats.indptr))
    weights = sparse.coo_array((hats.data, (hats.indices, columns)), (len(stiffness), count.sum()))
    positions = np.unravel_index(np.repeat(np.arange(len(count)), count), [a.nodes for a in axes])
    return Places(axes, [at.astype(np.int32) for at in positions]), Transfer.of(weights.tocsr())


def _whole_hats(places: Places, dtype: np.dtype[Any]) -> tuple[tuple[Axis, ...], Any]:
    """The coarse axes, and ``[node, hat]``: the value of each hat of their grid at each node."""
    from scipy import sparse

    axes, factors = list(places.axes), [sparse.eye_array(n, format="csr") for n in places.shape]
    for a in places.axes_to_halve():
        axes[a], factors[a] = axes[a].halved()
    (x, y, z), (_, ny, nz) = places.positions, (axis.nodes for axis in axes)
    along_x, along_y, along_z = (factor.astype(dtype) for factor in factors)
    in_plane = sparse.kron(along_y, along_z, "csr")
    in_plane.eliminate_zeros()
    # Each node has one or two planes of hats along x, and the same hats in both.
    planes = along_x[x]
    node = np.repeat(np.arange(len(x), dtype=np.int32), np.diff(planes.indptr))
    rows = in_plane[(y * places.shape[2] + z)[node]]
    lengths = np.diff(rows.indptr)
    columns = np.repeat(planes.indices * (ny * nz), lengths) + rows.indices
    entries = np.repeat(planes.data, lengths) * rows.data, columns, rows.indptr[planes.indptr]
    return tuple(axes), sparse.csr_array(entries, (len(x), axes[0].nodes * ny * nz))
