"""Solving less for a symmetric cell, and getting the whole of C and of its gradient back.

Three mirrors leave an octant. A cubic symmetry leaves two load cases, xx and xy: turning the cell
x -> y -> z turns their solutions into the other four. The 6 x 6 algebra is done on the host.

Conduction has one vector field, whose components are its three cases; only mirrors reduce it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._backend.brick import ISOTROPIC
from ..._backend.load_cases import HEATING
from ..._core import memory
from ..._core.arrays import Array
from ..._core.boundaries import PERIODIC, vector_shape
from ..._core.voigt import CASE_NAMES
from ..._distributed.ranks import ALONE, Ranks
from ..._distributed.slabs import Slabs
from ..energy import Displacements, phase_sums
from ..grid import Grid
from ..medium import Medium
from ..report import GRADIENT_NAMES
from ..slabs.subdomain import VECTOR, Part
from . import orbits
from .patterns import CLASSES, CUBIC_PATTERN, parity_masks, symmetric_part

ALL_CASES = (0, 1, 2, 3, 4, 5)
#: Under cubic symmetry: xx and xy, which are solved, and yy, which C12 needs.
CUBIC_CASES = (0, 5, 1)


def _turn(u: Tensor, out: Tensor, part: Part) -> None:
    """Turn displacements ``[cell, x, y, 3, z]`` by x -> y -> z -> x, but for their ghosts."""
    for component in range(3):
        turned = orbits.cycled(u[:, part.nodes, :, component], part.node_slabs)
        out[:, part.nodes, :, (component + 1) % 3] = turned


@dataclass(frozen=True)
class Reduction:
    """The reduced problem of a cell of ``shape`` voxels with the given edges and symmetry.

    ``material`` is a medium, or one material's Lame constants. ``whole`` says whether the field and
    its gradient cover the whole cell, or the reduced one. ``loads`` are the rows of the result.
    With several ``ranks``, every field is this rank's slab, and every matrix that of the cell.
    """

    symmetry: str | None
    shape: tuple[int, ...]
    edges: tuple[float, ...]
    material: Medium | tuple[float, float]
    whole: bool = True
    loads: tuple[int, ...] = ALL_CASES
    ranks: Ranks = ALONE

    @functools.cached_property
    def medium(self) -> Medium:
        return self.material if isinstance(self.material, Medium) else Medium((self.material,))

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid(
            orbits.reduced_shape(self.symmetry, self.shape),
            orbits.reduced_boundary(self.symmetry, self.shape),
            self.edges,
        )

    @functools.cached_property
    def part(self) -> Part:
        return Part(self.grid, self.ranks)

    @property
    def whole_slabs(self) -> Slabs:
        """How the planes of the whole cell are dealt."""
        return Slabs.deal(self.shape[0], self.ranks)

    def unfold(self, field: Tensor, signs: Sequence[int] = (1, 1, 1)) -> Tensor:
        return orbits.unfold(field, self.shape, signs, self.part.slabs)

    def require(self, needed: float, device: torch.device, what: str, remedy: str) -> None:
        """Raise MemoryError on all ranks, unless each has room for ``needed`` more bytes."""
        with self.ranks.together():
            memory.require(needed * self.ranks.sharing(device), device, what, remedy)

    @property
    def heated(self) -> bool:
        return HEATING in self.loads

    @property
    def turnable(self) -> bool:
        # Stretched voxels break the symmetry of the cell, though not of its array.
        return orbits.is_cubic(self.symmetry) and len(set(self.edges)) == 1

    @functools.cached_property
    def cubic(self) -> bool:
        """Whether turning the cell stands in for load cases."""
        return self.turnable and self.loads[:6] == ALL_CASES

    @property
    def cases(self) -> tuple[int, ...]:
        """The load cases that are stored; those that are solved come first."""
        return (*self.solved, CUBIC_CASES[2]) if self.cubic else self.loads

    @property
    def solved(self) -> tuple[int, ...]:
        return CUBIC_CASES[:2] + self.loads[6:] if self.cubic else self.loads

    @property
    def sources(self) -> list[int]:
        """For each row of the result, the solved system that it comes from."""
        if self.cubic:
            return [case // 3 for case in self.loads]
        return list(range(len(self.loads) * self.medium.parts))

    def names(self, cases: Sequence[int]) -> tuple[str, ...]:
        if self.medium.conducts:
            return GRADIENT_NAMES
        return tuple("heating" if case == HEATING else CASE_NAMES[case] for case in cases)

    def differs_in_constants(self, other: Reduction) -> bool:
        """Whether ``other`` is this problem with other constants, in as many fields."""
        own, its = self.medium, other.medium
        alike = own != its and np.shape(own.table) == np.shape(its.table)
        return alike and dataclasses.replace(other, material=self.material) == self

    def displacement_shape(self, cells: int, ghosts: bool = True) -> tuple[int, ...]:
        x, *plane = vector_shape(self.part.stored.shape, self.part.stored.boundary)
        return (cells, len(self.cases), x if ghosts else len(range(x)[self.part.nodes]), *plane)

    def complete(self, u: Tensor) -> None:
        """Fill in the stored load case that was not solved, and the ghosts of all."""
        part = self.part
        if self.cubic and self.symmetry == "reflect6":  # exchanging x and y leaves rows whole
            for component, source in enumerate((1, 0, 2)):
                image = orbits.exchanged(u[:, 0, part.nodes, :, source], -2, part.node_slabs)
                u[:, -1, part.nodes, :, component] = image
        elif self.cubic:
            _turn(u[:, 0], u[:, -1], part)
        part.refresh(u)

    def stiffness(self, scale: Tensor, u: Tensor, slab: int | None) -> Array:
        """The mean mutual energies of the loads: C, ``[cell, 6, 6]``, for the unit strains."""
        stored = Displacements(u, self.part, self.cases, self.medium, slab).energies(scale)
        if not self.cubic:
            return stored / self.grid.volume
        energies = np.zeros((len(u), len(self.loads), len(self.loads)))
        entries = [np.zeros(len(u)), stored[:, 0, 0], stored[:, 0, -1], stored[:, 1, 1]]
        energies[:, :6, :6] = np.stack(entries, 1)[:, CUBIC_PATTERN]
        if self.heated:
            energies[:, :3, HEATING] = energies[:, HEATING, :3] = stored[:, 0, 2, None]
            energies[:, HEATING, HEATING] = stored[:, 2, 2]
        return energies / self.grid.volume

    def gradient(
        self, inverse_diagonal: Tensor, u: Tensor, weights: Array, slab: int | None
    ) -> Tensor:
        """The gradient of ``sum(weights * C)`` by the medium's fields.

        On the reduced cell it is that of a voxel of the whole one, averaged over the voxel's orbit.
        """
        weights = (weights + weights.swapaxes(1, 2)) / (
            2 * Grid(self.shape, edges=self.edges).volume
        )
        if self.turnable and not self.heated:
            cubic = symmetric_part(weights, self.symmetry)
            if self.cubic and (not self.whole or np.array_equal(weights, cubic)):
                part = self._cubic_gradient(inverse_diagonal, u, cubic, slab)
                return self.unfold(part) if self.whole else part
            weights = weights if self.whole else cubic
        displacements = Displacements(self._all_cases(u), self.part, self.loads, self.medium, slab)
        classes = self._classes(weights)
        even = displacements.sensitivity(inverse_diagonal, next(classes)[1])
        if not self.whole:
            return even
        total = self.unfold(even)
        for index, odd in classes:
            part = displacements.sensitivity(inverse_diagonal, odd)
            total += self.unfold(part, CLASSES[index].tolist())
        return total

    def constant_gradient(
        self, inverse_diagonal: Tensor, u: Tensor, weights: Array, slab: int | None, phases: Tensor
    ) -> Array:
        """``[cell, phase, constant]``: the same by the constants of the reduced ``phases``."""
        medium, device = self.medium.by_constant(), inverse_diagonal.device
        count, size = len(medium.table), self.medium.matrices.shape[1]
        what = "the gradient by the materials' constants"
        self.require(count * inverse_diagonal.nbytes, device, what, "use a coarser grid")
        displacements = Displacements(self._all_cases(u), self.part, self.loads, medium, slab)
        shares = stencil.element_shares(phases, self.part.own.boundary)
        total = np.zeros((*phases.shape[:2], count))
        weights = (weights + weights.swapaxes(1, 2)) / (2 * self.grid.volume)
        for index, part in self._classes(weights):
            sums = phase_sums(
                phases, displacements.sensitivity(inverse_diagonal, part).mul_(shares), self.ranks
            )
            if count == ISOTROPIC or not orbits.has_mirrors(self.symmetry):
                return sums
            # Over the whole cell, a slope sums to zero unless its constant has the same parity.
            total += sums * parity_masks(size)[index][np.triu_indices(size)]
        return total

    def fluctuation(self, u: Tensor, strain: Array, device: torch.device) -> Tensor:
        """``[cell, 3, x, y, z]``: the periodic displacements of the whole cell's nodes.

        ``strain`` is ``[cell, 6]``, and zero in the load cases that were not asked for. A slab
        has one more plane than its elements.
        """
        u = self._all_cases(u)
        cut, slabs = self.part.cut, self.whole_slabs
        shape = (slabs.count + cut, *self.shape[1:])
        total = torch.zeros((len(u), 3, *shape), dtype=u.dtype, device=device)
        for slot, case in enumerate(self.loads[:6]):
            factor = torch.from_numpy(strain[:, case]).to(u.dtype).to(device)
            part = u[:, slot, None].to(device)
            for axis, (dim, n) in enumerate(zip(stencil.VECTOR_DIMS, self.shape, strict=True)):
                if cut and axis == 0:
                    part = self._corners_of_slab(part, case)
                elif self.grid.boundary[axis] != PERIODIC:
                    image = part.narrow(dim, 1, (n - 1) // 2).flip(dim)
                    part = torch.cat([part, image * stencil.parities(part, [case], axis)], dim)
            total.addcmul_(part[:, 0].movedim(3, 1), factor.view(-1, 1, 1, 1, 1))
        return total

    def _corners_of_slab(self, u: Tensor, case: int) -> Tensor:
        """One load case on the planes of nodes around this rank's slab of the whole cell."""
        n, stored, slabs = self.shape[0], self.grid.nodes[0], self.whole_slabs
        wanted = [
            [i if i < stored else n - i for i in (*span, span.stop % n)] for span in slabs.spans
        ]
        u = self.part.node_slabs.take(u[:, :, self.part.nodes], wanted, VECTOR)
        images = slice(max(0, stored - slabs.first), n - slabs.first)
        u[:, :, images] *= stencil.parities(u, [case], 0)
        return u

    def _classes(self, weights: Array) -> Iterator[tuple[int, Array]]:
        """The product of two strains is even or odd under each mirror, and so is its gradient."""
        if not orbits.has_mirrors(self.symmetry):
            yield 0, weights
            return
        for index, mask in enumerate(parity_masks(weights.shape[1])):
            if index == 0 or (weights * mask).any():
                yield index, weights * mask

    def _cubic_gradient(
        self, inverse_diagonal: Tensor, u: Tensor, weights: Array, slab: int | None
    ) -> Tensor:
        """One of the three turns of each kind of entry; the turned fields are the other two."""
        stored = np.zeros((len(weights), 3, 3))
        stored[:, 0, 0], stored[:, 1, 1] = weights[:, 0, 0], weights[:, 5, 5]
        stored[:, 0, 2] = 2 * weights[:, 0, 1]
        displacements = Displacements(u, self.part, CUBIC_CASES, self.medium, slab)
        part = displacements.sensitivity(inverse_diagonal, stored)
        turned = orbits.cycled(part, self.part.slabs)
        return (part + turned).add_(orbits.cycled(turned, self.part.slabs))

    def _all_cases(self, u: Tensor) -> Tensor:
        if not self.cubic:
            return u
        what = "the gradient of an objective without cubic symmetry"
        self.require(
            2 * u.nbytes,
            u.device,
            what,
            "use a coarser grid, or an objective that treats the axes alike",
        )
        full = memory.empty((len(u), len(self.loads), *u.shape[2:]), u.dtype, u.device)
        for slot, case in enumerate(self.cases):
            full[:, case] = u[:, slot]
        for source, target in ((1, 2), (5, 3), (3, 4)):
            _turn(full[:, source], full[:, target], self.part)
        self.part.refresh(full)
        return full
