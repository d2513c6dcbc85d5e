"""The mutual energies of solved load cases, and their sensitivities: C and its gradient.

Displacements that are offloaded to the host are copied to the device a chunk of planes at a time,
at full precision. The paper's float16 copies would lose too much, since a displacement grows with
the resolution and its strain does not (``python -m benchmarks precision`` measures the error).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.arrays import Array, upload, wide_device
from .._core.boundaries import MIRROR, OPEN, PERIODIC
from .domain import SCALAR, Domain
from .medium import Medium


@dataclass(frozen=True)
class Displacements:
    """``u``, ``[cell, case, x, y, 3, z]``. If it is on the host, ``chunk`` planes are used at once.

    It and the fields that the methods take are as ``domain`` stores them.
    """

    u: Tensor
    domain: Domain
    cases: Sequence[int]
    medium: Medium
    chunk: int | None

    def on_grid(self) -> Displacements:
        """The same with a ``u`` on every node of the grid, which this class has already."""
        return self

    def energies(self, scale: Tensor) -> Array:
        """``[cell, system, system]``: the mutual strain energies of the reduced cell."""
        count, device = len(self.cases) * self.medium.law.systems_per_case, scale.device
        ops, element = self.medium.ops(device), self.medium.element(self.domain.grid.edges, scale)
        shape, total, scale = (len(scale), count, count), None, self.domain.own_elements(scale)
        for elements, _, u, boundary in self._chunks(device):
            part = torch.empty(shape, dtype=torch.float64, device=wide_device(device))
            own = scale[..., elements, :, :].contiguous()
            ops.stiffness(own, u, part, boundary, self.cases, *element)
            total = part if total is None else total.add_(part)
        assert total is not None
        return self.domain.add_up(total).cpu().numpy()

    def sensitivity(self, inverse_diagonal: Tensor, weights: Array) -> Tensor:
        """The gradient of ``sum(weights * energies)`` by each field of the medium."""
        device, grid = inverse_diagonal.device, self.domain.own
        inverse_diagonal = self.domain.own_corners(inverse_diagonal, SCALAR)
        out = memory.empty(self.medium.scale_shape(len(self.u), grid.shape), self.u.dtype, device)
        ops, element = self.medium.ops(device), self.medium.element(grid.edges, out)
        factors = upload(np.ascontiguousarray(weights), device)
        for elements, nodes, u, boundary in self._chunks(device):
            inverse = (
                inverse_diagonal.contiguous()
                if nodes is None
                else torch.stack([inverse_diagonal[:, i] for i in nodes], 1)
            )
            target = out[..., elements, :, :]
            part = target.contiguous()
            ops.sensitivity(inverse, u, factors, part, boundary, self.cases, *element)
            if part is not target:
                target.copy_(part)
        return out

    def _chunks(
        self, device: torch.device
    ) -> Iterator[tuple[slice, list[int] | None, Tensor, Sequence[int]]]:
        """Each chunk's elements and nodes along x, its ``u`` on the device, and its boundary."""
        grid, u = self.domain.own, self.u
        if self.chunk is None:
            yield slice(None), None, self.domain.own_corners(u), grid.boundary
            return
        n, (kind, *across), (_, ny, nz) = grid.shape[0], grid.boundary, grid.nodes
        buffer = memory.empty((*u.shape[:2], self.chunk + 1, ny, 3, nz), u.dtype, device)
        for first in range(0, n, self.chunk):
            last = min(first + self.chunk, n)
            own = OPEN if kind in (PERIODIC, OPEN) else kind if last == n else MIRROR
            nodes = [i % grid.nodes[0] for i in range(first, last + (own in (OPEN, MIRROR)))]
            on_device = self._read_planes(nodes, buffer[:, :, : len(nodes)])
            yield slice(first, last), nodes, on_device, (own, *across)

    def _read_planes(self, planes: Sequence[int], out: Tensor) -> Tensor:
        return out.copy_(self.domain.own_corners(self.u)[:, :, planes])


def inner_products(first: Tensor, second: Tensor, domain: Domain) -> Array:
    """``[cell, i, j]``: the products of fields ``[cell, i, x, y, z]`` and ``[cell, j, x, y, z]``.

    They are summed in float64, one plane at a time to save memory.
    """
    wide, total = wide_device(second.device), None
    for planes in zip(first.unbind(2), second.unbind(2), strict=True):
        a, b = (plane.flatten(2).to(wide).double() for plane in planes)
        total = a @ b.mT if total is None else total.baddbmm_(a, b.mT)
    assert total is not None
    return domain.add_up(total).cpu().numpy()
