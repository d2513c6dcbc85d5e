"""The reduced problem of a symmetric cell, and the way back to the whole cell.

Three mirrors leave an octant. A cubic symmetry leaves two load cases, xx and xy: rotating the cell
x -> y -> z turns their solutions into the other four. The 6 x 6 algebra is done on the host.

Conduction has one load case, whose components are its three gradients. Only mirrors reduce it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._backend.laws import LAME, Law
from ..._backend.load_cases import APPLIED, UNIT_STRAINS
from ..._core import memory
from ..._core.arrays import Array
from ..._core.boundaries import PERIODIC, vector_shape
from ...materials import Isotropic
from ..domain import Domain
from ..grid import Grid
from ..medium import Medium
from ..turn import UNTURNED, Turn
from . import orbits

_XX, _YY, _ZZ, _YZ, _XZ, _XY = UNIT_STRAINS
_UNIT_SOLID = Medium(LAME, ((*Isotropic().lame, 0.0),))


@dataclass(frozen=True)
class Reduction:
    """What is solved for a cell of ``shape`` voxels, whose edges are ``edges``.

    ``loads`` are the load cases that were asked for. ``whole`` says whether the caller's field, and
    so its gradient, covers the whole cell or only the reduced one. All of this is in the solver's
    axes, and ``turn`` leads to them from the user's. If nodes are ``split``, voxels that touch only
    at an edge or a corner do not share them; only the effective matrix is then meaningful.
    """

    symmetry: str | None
    shape: tuple[int, ...]
    edges: tuple[float, ...] = (1.0, 1.0, 1.0)
    medium: Medium = _UNIT_SOLID
    loads: tuple[int, ...] = UNIT_STRAINS
    whole: bool = True
    turn: Turn = UNTURNED
    split: bool = False

    @property
    def law(self) -> Law:
        return self.medium.law

    @functools.cached_property
    def grid(self) -> Grid:
        """The reduced cell."""
        shape = orbits.reduced_shape(self.symmetry, self.shape)
        return Grid(shape, orbits.reduced_boundary(self.symmetry, self.shape), self.edges)

    @functools.cached_property
    def domain(self) -> Domain:
        return Domain(self.grid)

    @property
    def undivided(self) -> Reduction:
        """This problem in one process."""
        return self

    def differs_in_constants(self, other: Reduction) -> bool:
        """Whether ``other`` is this problem with other material constants, in as many fields."""
        own, its = self.medium, other.medium
        alike = own != its and own.law is its.law and len(own.table) == len(its.table)
        return alike and dataclasses.replace(other, medium=own) == self

    # The load cases.

    @property
    def has_cubic_cell(self) -> bool:
        """Stretched voxels break the cubic symmetry of the cell, though not that of its array."""
        return orbits.is_cubic(self.symmetry) and len(set(self.edges)) == 1

    @functools.cached_property
    def cubic(self) -> bool:
        """Whether rotated solutions stand in for some of the load cases."""
        return self.has_cubic_cell and self.loads[:6] == UNIT_STRAINS

    @functools.cached_property
    def applied(self) -> tuple[int, ...]:
        """The load cases that have forces and no mean strain."""
        return tuple(case for case in self.loads if case >= APPLIED)

    @property
    def solved(self) -> tuple[int, ...]:
        """The load cases that CG solves."""
        return (_XX, _XY, *self.applied) if self.cubic else self.loads

    @property
    def cases(self) -> tuple[int, ...]:
        """The load cases that are stored: those that are solved, and yy if C12 needs it."""
        return (*self.solved, _YY) if self.cubic else self.loads

    @functools.cached_property
    def components(self) -> list[int]:
        """For each solved system, the component of its unit strain; -1 for an applied case."""
        return self.law.components_of(self.solved)

    @functools.cached_property
    def sources(self) -> list[int]:
        """For each unit strain that was asked for, the solved system that gives its solution."""
        if self.cubic:
            return [0, 0, 0, 1, 1, 1]
        return [system for system, component in enumerate(self.components) if component >= 0]

    def displacement_shape(self, cells: int) -> tuple[int, ...]:
        stored = self.domain.stored
        return (cells, len(self.cases), *vector_shape(stored.shape, stored.boundary))

    @property
    def scratch_fields(self) -> int:
        """The fields on the reduced cell that a solve forms in passing, for the memory plan."""
        for_the_diagonal = 3 * (len(self.medium.table) > 1)
        return for_the_diagonal + (6 + 3 * len(self.applied)) * bool(self.applied)

    # Between the whole cell and the reduced one.

    def reduce(self, field: Tensor) -> Tensor:
        """The reduced cell of a symmetric field ``[..., x, y, z]``."""
        return orbits.reduce(field, self.symmetry)

    def unfold(self, field: Tensor, signs: Sequence[int] = (1, 1, 1)) -> Tensor:
        """The whole cell from the reduced one. ``signs`` is -1 for each mirror that negates it."""
        return orbits.unfold(field, self.shape, signs)

    def images(self, field: Tensor) -> orbits.Images:
        """The parts of a field that the symmetry makes equal."""
        return orbits.images(field, self.symmetry)

    def cycled(self, field: Tensor, on_nodes: bool = False) -> Tensor:
        """A reduced field with x turned to y, y to z and z to x."""
        return self.domain.exchanged(field, -1, on_nodes).transpose(-2, -1)

    def unfold_nodes(self, u: Tensor, case: int, axes: Sequence[int] = (0, 1, 2)) -> Tensor:
        """A load case's displacements ``[cell, 1, x, y, 3, z]`` on the nodes of the whole cell."""
        for axis in axes:
            if self.grid.boundary[axis] != PERIODIC:
                dim = stencil.VECTOR_DIMS[axis]
                image = u.narrow(dim, 1, (self.shape[axis] - 1) // 2).flip(dim)
                u = torch.cat([u, image * stencil.parities(u, [case], axis)], dim)
        return u

    # From the solved load cases to all of them.

    def complete(self, u: Tensor) -> None:
        """Fill in the stored load case that was not solved."""
        nodes = self.domain.nodes
        if self.cubic and self.symmetry == "reflect6":  # exchanging x and y keeps rows contiguous
            for component, source in enumerate((1, 0, 2)):
                image = self.domain.exchanged(u[:, 0, nodes, :, source], -2, on_nodes=True)
                u[:, -1, nodes, :, component] = image
        elif self.cubic:
            self._rotate(u[:, 0], u[:, -1])
        self.domain.refresh(u)

    def effective(self, energies: Array) -> Array:
        """The mutual energies per volume of all the loads, from the sums of the stored cases."""
        if not self.cubic:
            return energies / self.grid.volume
        matrix = np.zeros((len(energies), len(self.loads), len(self.loads)))
        c11, c12, c44 = energies[:, 0, 0], energies[:, 0, -1], energies[:, 1, 1]
        matrix[:, :6, :6] = np.stack([np.zeros_like(c11), c11, c12, c44], 1)[:, LAME.cubic_pattern]
        if self.applied:  # it is cubic too, and so couples with the normal strains alone
            matrix[:, :3, 6] = matrix[:, 6, :3] = energies[:, 0, 2, None]
            matrix[:, 6, 6] = energies[:, 2, 2]
        return matrix / self.grid.volume

    def all_loads(self, u: Tensor) -> Tensor:
        """The displacements of every load case that was asked for, from those that are stored."""
        if not self.cubic:
            return u
        what = "the gradient of an objective without cubic symmetry"
        remedy = "use a coarser grid, or an objective that treats the axes alike"
        self.domain.require(2 * u.nbytes, u.device, what, remedy)
        full = memory.empty((len(u), len(self.loads), *u.shape[2:]), u.dtype, u.device)
        for slot, case in enumerate(self.cases):
            full[:, case] = u[:, slot]
        for source, target in ((_YY, _ZZ), (_XY, _YZ), (_YZ, _XZ)):
            self._rotate(full[:, source], full[:, target])
        self.domain.refresh(full)
        return full

    def fluctuation(self, u: Tensor, factors: Array, device: torch.device) -> Tensor:
        """``[cell, 3, x, y, z]``: the periodic displacements of the whole cell's nodes.

        They are the sum of the first load cases, times ``factors``, which is ``[cell, load]``.
        """
        u, total = self.all_loads(u), None
        for slot, column in enumerate(factors.T):
            factor = torch.from_numpy(column).to(u.dtype).to(device).view(-1, 1, 1, 1, 1)
            whole = self.unfold_nodes(u[:, slot, None].to(device), self.loads[slot])
            whole = whole[:, 0].movedim(3, 1)
            total = whole.new_zeros(whole.shape) if total is None else total
            total.addcmul_(whole, factor)
        assert total is not None
        return total

    def _rotate(self, u: Tensor, out: Tensor) -> None:
        """Rotate displacements ``[cell, x, y, 3, z]`` by x -> y -> z -> x."""
        nodes = self.domain.nodes
        for component in range(3):
            rotated = self.cycled(u[:, nodes, :, component], on_nodes=True)
            out[:, nodes, :, (component + 1) % 3] = rotated
