"""The nodes and elements of one cell's solid, numbered in the order of the grid."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core import memory
from ..._core.boundaries import MIRROR_ODD, mirror_planes
from ..._core.corner_groups import corner_groups
from ..grid import Grid
from .sparse import Indices


class Mesh:
    """The tables of a mesh, on the host. ``csrc/kernels/packed/mesh.h`` describes them.

    Attributes:
        nodes, elements: their flat indices in the grid.
        positions: the nodes' indices along each axis.
        planes: bit a is set for a node on a mirror normal to axis a.
    """

    def __init__(self, grid: Grid, scale: Tensor, nodes: Indices) -> None:
        """``scale`` is ``[field, element of the grid]``, and ``nodes`` are sorted.

        A node that is repeated has one copy for each of its :meth:`groups`.
        """
        self.grid, self.nodes = grid, nodes
        _, ny, nz = grid.nodes
        rows, z = np.divmod(nodes, nz)
        self.positions: list[Indices] = [
            each.astype(np.int32) for each in (*np.divmod(rows, ny), z)
        ]
        self.planes = np.zeros(len(nodes), np.uint8)
        for axis, (at, kind) in enumerate(zip(self.positions, grid.boundary, strict=True)):
            for plane in mirror_planes(kind):
                self.planes[at == plane % grid.nodes[axis]] |= 1 << axis
        is_first = np.diff(nodes, prepend=-1) > 0
        self.elements, self.corners, self.around = self._connect(scale.numpy(), is_first)
        if not is_first.all():
            self._split(np.flatnonzero(is_first[:-1] & ~is_first[1:]))
        planes = np.arange(grid.nodes[0] + 1)
        first_nodes = nodes.searchsorted(planes * ny * nz)
        first_elements = self.elements.searchsorted(planes * math.prod(grid.shape[1:]))
        self.firsts = np.stack([first_nodes, first_elements], 1).astype(np.int32)

    def groups(self, nodes: Indices | slice = slice(None)) -> Indices:
        """``[node, corner]``: the face-connected group of each element in ``around``, or -1."""
        return corner_groups()[np.packbits(self.around[nodes] >= 0, 1, "little")[:, 0]]

    def _split(self, firsts: Indices) -> None:
        """Hand the elements around these nodes on to the copies that follow them."""
        groups = self.groups(firsts)
        which, corner = np.nonzero(groups > 0)
        node, copy = firsts[which], firsts[which] + groups[which, corner]
        element = self.around[node, corner]
        self.around[copy, corner], self.around[node, corner] = element, -1
        # A folded element has a node at several corners.
        row, same = np.nonzero(self.corners[element] == node[:, None])
        self.corners[element[row], same] = copy[row]

    def _connect(self, scale: np.ndarray, is_first: np.ndarray) -> tuple[Indices, Indices, Indices]:
        """The elements that have a scale, and the tables. Corner 0 names each element."""
        grid, (x, y, z) = self.grid, self.positions
        inner = (x < grid.shape[0]) & (y < grid.shape[1]) & (z < grid.shape[2])
        origins = np.flatnonzero(inner & is_first)
        elements = np.ravel_multi_index((x[origins], y[origins], z[origins]), grid.shape)
        kept, around = scale.take(elements, 1).any(0), np.empty((len(x), 8), np.int32)
        while True:
            elements, origins = elements[kept], origins[kept]
            corners = np.empty((len(elements), 8), np.int32)
            named = map(torch.from_numpy, (self.nodes, origins))
            tables = map(torch.from_numpy, (corners, around))
            ops_for(memory.HOST).connect_mesh(*named, grid.shape, grid.boundary, *tables)
            if corners.min(initial=0) >= 0:
                return elements, corners, around
            kept = corners.min(1) >= 0  # a scale can be so small that its nodes count as void

    def scale_of(self, scale: Tensor) -> Tensor:
        """``[element, field]``. An element that a mirror cuts counts half."""
        packed = np.ascontiguousarray(scale.numpy().take(self.elements, 1).T)
        for bit, kind in zip((4, 2, 1), self.grid.boundary, strict=True):
            if kind == MIRROR_ODD:
                packed[self.corners[:, 0] == self.corners[:, bit]] *= 0.5
        return torch.from_numpy(packed)
