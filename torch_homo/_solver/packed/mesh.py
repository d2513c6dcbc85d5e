"""The nodes and elements of one cell's solid, numbered in the order of the grid."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import MIRROR_ODD, PERIODIC, mirror_planes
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
        """``scale`` is ``[field, element of the grid]``, and ``nodes`` are sorted."""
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
        self.elements, self.corners = self._elements(scale.numpy())
        self.around = np.full((len(nodes), 8), -1, np.int32)
        numbers, folded = np.arange(len(self.elements), dtype=np.int32), self._folded()
        for k in range(8):  # a folded element is listed under its near corner alone
            listed = folded & k == 0 if folded.any() else slice(None)
            self.around[self.corners[listed, k], k] = numbers[listed]
        planes = np.arange(grid.nodes[0] + 1)
        first_nodes = nodes.searchsorted(planes * ny * nz)
        first_elements = self.elements.searchsorted(planes * math.prod(grid.shape[1:]))
        self.firsts = np.stack([first_nodes, first_elements], 1).astype(np.int32)

    def _elements(self, scale: np.ndarray) -> tuple[Indices, Indices]:
        """The elements that have a scale, and their corners. Corner 0 names each."""
        grid, (x, y, z) = self.grid, self.positions
        inside = np.flatnonzero((x < grid.shape[0]) & (y < grid.shape[1]) & (z < grid.shape[2]))
        elements = np.ravel_multi_index((x[inside], y[inside], z[inside]), grid.shape)
        solid = np.flatnonzero(scale.take(elements, 1).any(0))
        elements, first = elements[solid], inside[solid]
        number = np.zeros(math.prod(grid.nodes), np.int32)
        number[self.nodes] = np.arange(1, len(self.nodes) + 1, dtype=np.int32)
        far = [self.nodes[first]]
        for axis in (2, 1, 0):
            steps = np.ones(grid.shape[axis], np.int64)
            steps[-1] = {PERIODIC: 1 - len(steps), MIRROR_ODD: 0}.get(grid.boundary[axis], 1)
            step = (steps * math.prod(grid.nodes[axis + 1 :]))[self.positions[axis][first]]
            far += [each + step for each in far]
        corners = np.stack([number[each] for each in far], 1) - 1
        if corners.min(initial=0) < 0:  # a scale so small that its nodes count as void
            whole = corners.min(1) >= 0
            return elements[whole], corners[whole]
        return elements, corners

    def _folded(self) -> Indices:
        """For each element, the bits of a corner's number along which it is folded."""
        bits = np.zeros(len(self.elements), np.uint8)
        for bit, kind, n in zip((4, 2, 1), self.grid.boundary, self.grid.shape, strict=True):
            if kind == MIRROR_ODD or n == 1:
                bits[self.corners[:, 0] == self.corners[:, bit]] |= bit
        return bits

    def scale_of(self, scale: Tensor) -> Tensor:
        """``[element, field]``. An element that a mirror cuts counts half."""
        packed = np.ascontiguousarray(scale.numpy().take(self.elements, 1).T)
        for bit, kind in zip((4, 2, 1), self.grid.boundary, strict=True):
            if kind == MIRROR_ODD:
                packed[self.corners[:, 0] == self.corners[:, bit]] *= 0.5
        return torch.from_numpy(packed)
