"""C and its sensitivities from displacements, which may have to visit the device a slab at a time.

Slabs keep full precision. The paper's float16 copies would not do: a displacement grows with the
resolution and its strain does not (``python -m benchmarks precision`` measures the error).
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
from .._distributed.ranks import Ranks
from .medium import Medium
from .slabs.subdomain import SCALAR, Part


@dataclass(frozen=True)
class Displacements:
    """``u``, ``[cell, case, x, y, 3, z]``; with ``slab`` planes at a time if it is on the host.

    Fields that are passed in are as ``part`` stores them, and their ghosts are up to date.
    """

    u: Tensor
    part: Part
    cases: Sequence[int]
    medium: Medium
    slab: int | None

    def energies(self, scale: Tensor) -> Array:
        """``[cell, case, case]``: the mutual energies between the mirrors."""
        count, element = (
            len(self.cases) * self.medium.parts,
            self.medium.element(self.part.grid.edges, scale),
        )
        shape, total, scale = (len(scale), count, count), None, self.part.own_elements(scale)
        for elements, _, u, boundary in self._slabs(scale.device):
            part = torch.empty(shape, dtype=torch.float64, device=wide_device(scale.device))
            self.medium.ops(u.device).stiffness(
                scale[..., elements, :, :].contiguous(), u, part, boundary, self.cases, *element
            )
            total = part if total is None else total.add_(part)
        assert total is not None
        return self.part.ranks.sum(total).cpu().numpy()

    def sensitivity(self, inverse_diagonal: Tensor, weights: Array) -> Tensor:
        """For each field of the medium, each element's mutual energies, summed with the weights."""
        device, grid = inverse_diagonal.device, self.part.own
        inverse_diagonal = self.part.own_corners(inverse_diagonal, SCALAR)
        out = memory.empty(self.medium.scale_shape(len(self.u), grid.shape), self.u.dtype, device)
        ops, element = self.medium.ops(device), self.medium.element(grid.edges, out)
        factors = upload(np.ascontiguousarray(weights), device)
        for elements, nodes, u, boundary in self._slabs(device):
            held = (
                inverse_diagonal.contiguous()
                if nodes is None
                else torch.stack([inverse_diagonal[:, i] for i in nodes], 1)
            )
            target = out[..., elements, :, :]
            part = target.contiguous()
            ops.sensitivity(held, u, factors, part, boundary, self.cases, *element)
            if part is not target:
                target.copy_(part)
        return out

    def _slabs(
        self, device: torch.device
    ) -> Iterator[tuple[slice, list[int] | None, Tensor, Sequence[int]]]:
        """Each slab's elements and nodes along x, its ``u`` on the device, and its boundary."""
        grid, u = self.part.own, self.part.own_corners(self.u)
        if self.slab is None:
            yield slice(None), None, u, grid.boundary
            return
        n, (kind, *across) = grid.shape[0], grid.boundary
        visitor = memory.empty(
            (*self.u.shape[:2], self.slab + 1, *self.u.shape[3:]), self.u.dtype, device
        )
        for first in range(0, n, self.slab):
            last = min(first + self.slab, n)
            own = OPEN if kind in (PERIODIC, OPEN) else kind if last == n else MIRROR
            nodes = [i % grid.nodes[0] for i in range(first, last + (own in (OPEN, MIRROR)))]
            yield (
                slice(first, last),
                nodes,
                visitor[:, :, : len(nodes)].copy_(u[:, :, nodes]),
                (own, *across),
            )


def phase_sums(phases: Tensor, slopes: Tensor, ranks: Ranks) -> Array:
    """``[cell, phase, slope]``: products of two stacks of fields, summed in float64."""
    wide, total = wide_device(slopes.device), None
    for planes in zip(phases.unbind(2), slopes.unbind(2), strict=True):
        a, b = (plane.flatten(2).to(wide).double() for plane in planes)
        total = a @ b.mT if total is None else total.baddbmm_(a, b.mT)
    assert total is not None
    return ranks.sum(total).cpu().numpy()
