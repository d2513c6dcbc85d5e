"""Between the nodes that the solver stores and all corners of a box of voxels.

On a box, n voxels have n + 1 nodes and no boundary condition. It can therefore hold a displacement
together with its mean strain, and arithmetic on it need not know of periods or mirrors.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import APPLIED, strain_parity
from .._core.boundaries import MIRROR, PERIODIC
from .symmetry import orbits
from .symmetry.reduction import Reduction

#: Vector fields ``[cell, 1, x, y, 3, z]`` on the stored nodes, by the load case of their parity.
Parts = dict[int, Tensor]


def applied_like(case: int) -> int:
    """The applied load case that the mirrors treat as they treat this one."""
    return APPLIED + sum((strain_parity(case, axis) < 0) << axis for axis in range(3))


@dataclass(frozen=True)
class Box:
    """The whole cell or, with ``octant``, only the reduced cell, in the solver's axes.

    On the octant a field has one parity, and a voxel that a mirror cuts must be given half weight.
    """

    reduction: Reduction
    octant: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reduction.grid.shape if self.octant else self.reduction.shape

    def spread(self, parts: Parts) -> Tensor:
        """The sum of these periodic displacements on the box. They may be overwritten."""
        for axis in (2, 1, 0):
            merged: Parts = {}
            for case, u in parts.items():
                u = self._extended(u, case, axis)
                key = APPLIED + ((case - APPLIED) & ~(1 << axis))
                merged[key] = merged[key].add_(u) if key in merged else u
            parts = merged
        return parts[APPLIED]

    def _extended(self, u: Tensor, case: int, axis: int) -> Tensor:
        dim = stencil.VECTOR_DIMS[axis]
        if self.reduction.grid.boundary[axis] == PERIODIC:
            return torch.cat([u, u.narrow(dim, 0, 1)], dim)
        if not (more := self.shape[axis] + 1 - u.shape[dim]):
            return u
        # Node i is the mirror image of node n - i.
        image = u.narrow(dim, self.reduction.shape[axis] - self.shape[axis], more).flip(dim)
        return torch.cat([u, image.mul_(stencil.parities(u, [case], axis))], dim)

    def gather(self, forces: Tensor, case: int, noise: Tensor) -> Parts:
        """The forces on the stored nodes that do the same work as these on the box.

        On the octant they have the parity of ``case``. Those of the whole cell are split into all
        eight, and a part whose norm is below each cell's ``noise`` is left out.
        """
        parts = {case if self.octant else APPLIED: forces}
        for axis in range(3):
            parts = {
                key: part
                for old, f in parts.items()
                for key, part in self._folded(f, old, axis).items()
            }
            if axis == 2:
                for key, f in parts.items():
                    stencil.hold_mirrors(f, self.reduction.grid.boundary, [key])
            if axis == 2 or (orbits.has_mirrors(self.reduction.symmetry) and not self.octant):
                parts = _above(parts, noise)
        return dict(sorted(parts.items()))

    def _folded(self, f: Tensor, case: int, axis: int) -> Parts:
        dim, kind = stencil.VECTOR_DIMS[axis], self.reduction.grid.boundary[axis]
        stored = self.reduction.grid.nodes[axis]
        low, beyond = f.narrow(dim, 0, stored), f.narrow(dim, -1, 1)
        if kind == PERIODIC or self.octant:
            low = low.clone(memory_format=torch.contiguous_format)
            if kind == PERIODIC:
                low.narrow(dim, 0, 1).add_(beyond)
            elif kind != MIRROR:
                low.narrow(dim, -1, 1).addcmul_(beyond, stencil.parities(f, [case], axis))
            return {case: low}
        image = f.narrow(dim, -stored, stored).flip(dim)
        image *= stencil.parities(f, [case], axis)
        halves = {case: torch.add(low, image), case + (1 << axis): torch.sub(low, image)}
        for half in halves.values():
            half *= 0.5
            if kind == MIRROR:  # the middle node is its own image
                half.narrow(dim, -1, 1).mul_(0.5)
        return halves


def _above(parts: Parts, noise: Tensor) -> Parts:
    """Mere rounding errors are out of equilibrium, so no solve could balance them."""
    if not parts:
        return parts
    real = torch.stack([torch.linalg.vector_norm(f.flatten(1), dim=1) for f in parts.values()])
    real, kept = real > noise, {}
    for (case, f), mask, cells in zip(parts.items(), real, real.tolist(), strict=True):
        if any(cells):
            kept[case] = f if all(cells) else f.mul_(mask.view(-1, 1, 1, 1, 1, 1))
    return kept
