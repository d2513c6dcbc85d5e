"""The levels of a packed cell: the mesh, and below it assembled matrices on cut hats."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backend import brick, ops_for
from ..._core import memory
from ..._core.arrays import Array, wide_device
from ..medium import Medium
from ..multigrid import smoother
from . import costs
from .factor import Factor, elimination_order
from .hats import Places, cut_hats, weakest_link
from .mesh import Mesh
from .sparse import Indices, Matrix, Sparse, Transfer
from .systems import Systems

#: A node that is this much softer than the stiffest may be left out of a factor.
SOFT = 1e-4
#: So may a coupling that is this much weaker than the strongest.
_WEAK = 1e-6


class Level(ABC):
    """A matrix with its Jacobi steps. What sets it up stays on the host.

    Attributes:
        matrix, stiffness: the matrix, and the size of its entries at each node.
        factor: a direct solve of all nodes, or of the stiff ones.
        solved: whether the factor has all nodes.
    """

    matrix: Matrix
    stiffness: Tensor
    #: The number of blocks in the matrix of each node.
    row_lengths: Indices
    #: The op of a pass and its last arguments; the Jacobi steps' inverse, and its factors.
    _pass: Callable[..., None]
    _arguments: tuple[Any, ...]
    _inverse: Tensor
    _factors: Sequence[float]

    def __init__(self, places: Places, planes: Indices, medium: Medium, systems: Systems) -> None:
        self.places, self.medium, self.systems, self.nodes = places, medium, systems, len(planes)
        self.ops = ops_for(systems.device)
        self.mirrors = torch.from_numpy(planes).to(systems.device), systems.upload(systems.parity())
        self.factor: Factor | None = None
        self.solved = False

    @property
    def pass_work(self) -> float:
        return costs.level_pass(
            self.row_lengths.sum(), self.systems.size, self.systems.dtype.itemsize
        )

    def residual(self, x: Tensor, b: Tensor, out: Tensor) -> None:
        self._pass(x, b, None, (), out, None, *self._arguments)

    def jacobi(
        self, x: Tensor | None, b: Tensor, weight: float, out: Tensor, sums: Tensor | None
    ) -> None:
        """One step from ``x``, or from zero. ``sums`` gets ``b . out``."""
        weights = [weight / factor for factor in self._factors]
        self._pass(x, b, self._inverse, weights, out, sums, *self._arguments)

    def solve_directly(self, x: Tensor, b: Tensor, spare: Tensor) -> None:
        """Correct ``x`` with the factor, if there is one."""
        if self.factor:
            self.residual(x, b, spare)
            self.factor.add_solution(spare, x)

    @abstractmethod
    def cut_share(self) -> float:
        """A coupling below this share of the stiffness on both its sides is cut in a hat."""

    def coarser(self) -> BlockLevel:
        places, transfer = cut_hats(self.places, self.matrix, self.stiffness, self.cut_share())
        matrix = transfer.project(self.matrix, self.systems.size)
        return BlockLevel(places, transfer, matrix, self.medium, self.systems)

    def try_factor(self, most_work: float, stiff_only: bool, shift: float) -> bool:
        """Factor the matrix if that takes at most this much work, and say whether it did."""
        from scipy import sparse

        stiffness, size = self.stiffness.numpy(), self.systems.size
        nodes = np.flatnonzero(stiffness >= stiff_only * SOFT * stiffness.max())
        most_work /= np.unique(self.systems.parity(), axis=2).shape[2]
        if costs.least_factor(self.row_lengths[nodes].sum(), size) > most_work:
            return False
        if stiff_only and len(nodes) == self.nodes:
            return False
        entries = np.ones(len(nodes), stiffness.dtype), (nodes, np.arange(len(nodes)))
        matrix = Transfer.of(sparse.coo_array(entries, (self.nodes, len(nodes)))).project(
            self.matrix, size
        )
        matrix = _without_weak_couplings(matrix) if stiff_only else matrix
        if (order := elimination_order(matrix, most_work)) is None:
            return False
        self.factor = Factor(matrix, nodes, order, self.places.mirror_planes(), self.systems, shift)
        self.solved = not stiff_only
        return True


def _without_weak_couplings(matrix: Sparse) -> Sparse:
    """Move the couplings through soft material to the diagonal, which only adds stiffness."""
    starts, columns, blocks = (each.numpy() for each in matrix)
    rows, sizes = matrix.rows(), np.abs(blocks)
    weak = (sizes.max((1, 2)) < _WEAK * sizes.max()) & (rows != columns)
    moved = np.zeros((len(starts) - 1, blocks.shape[1]), blocks.dtype)
    np.add.at(moved, rows[weak], sizes[weak].sum(2))
    blocks[rows == columns] += moved[rows[rows == columns], None] * np.eye(blocks.shape[1])
    starts = np.concatenate([[0], np.cumsum(~weak)])[starts]
    return Sparse(*map(torch.from_numpy, (starts, columns[~weak], blocks[~weak])))


class MeshLevel(Level):
    """The finest level. It applies the elements without assembling them.

    As a level it has the comparison medium. The operator, forces and energies have ``medium``.
    """

    def __init__(self, mesh: Mesh, medium: Medium, systems: Systems) -> None:
        grid, size, comparison = mesh.grid, systems.size, medium.comparison
        super().__init__(Places.on(grid, mesh.positions), mesh.planes, comparison, systems)
        self.mesh, self._pass = mesh, self.ops.mesh_pass
        self._factors = smoother.bound(comparison, grid).factor[:size]
        matrices = brick.element_matrices(
            comparison.law, np.array(comparison.table), [1 / h for h in grid.edges]
        )
        matrices = math.prod(grid.edges) * matrices.reshape(-1, 8, 3, 8, 3)[:, :, :size, :, :size]
        self._matrices = torch.from_numpy(matrices.swapaxes(2, 3).copy())
        tables = [
            torch.from_numpy(each).to(systems.device)
            for each in (mesh.corners, mesh.around, mesh.firsts)
        ]
        gradient = systems.upload(systems.gradient())

        def arguments(medium: Medium) -> tuple[Any, ...]:
            element = medium.element(grid.edges, gradient)
            law = () if medium.mixed else (0, None)
            return *tables, gradient, *self.mirrors, *law, *element

        self._tables = arguments(comparison), arguments(medium)

    def fill(self, scale: Tensor, inverse_diagonal: Tensor) -> None:
        """Take ``[element, field]`` and ``[node]``, from the host."""
        mesh, systems, count = self.mesh, self.systems, len(self.medium.table)
        scale = scale.to(systems.dtype)
        self.scale, on_device = scale[:, :count].contiguous(), scale.to(systems.device)
        self._arguments = (on_device[:, :count].contiguous(), *self._tables[0])
        self._exact = (on_device, *self._tables[1])
        self._inverse = inverse_diagonal.to(systems.device, systems.dtype)
        around = torch.from_numpy(mesh.around)
        self.matrix = around, torch.from_numpy(mesh.corners), self.scale, self._matrices
        total = torch.nn.functional.pad(self.scale.sum(1), (1, 0))
        at_nodes = total.index_select(0, around.flatten() + 1).view(-1, 8)
        self.stiffness, self.row_lengths = at_nodes.sum(1), np.broadcast_to(12, self.nodes)
        #: 1 inside a solid, and 8 for voxels that touch no others.
        self.roughness = float(at_nodes.amax(1).sum() / total.sum())

    def cut_share(self) -> float:
        """Inside a solid, neighbours share half their elements. Across a thin neck, fewer."""
        return 0.3

    def product(self, x: Tensor, out: Tensor, sums: Tensor) -> None:
        """A :data:`cg.Operator`."""
        self._pass(x, None, None, (), out, sums, *self._exact)

    def force(self, u: Tensor | None, out: Tensor, sums: Tensor) -> None:
        """The :data:`cg.RightHandSide` of the mean strains."""
        self.ops.mesh_force(u, out, sums, *self._exact)

    def energies(self, u: Tensor) -> Array:
        """``[system, system]``: the mutual strain energies of the reduced cell."""
        shape, parities = (self.systems.count,) * 2, self.systems.parity()[:, 0].T
        out = torch.empty(shape, dtype=torch.float64, device=wide_device(u.device))
        self.ops.mesh_energies(u, out, *self._exact)
        energies = out.cpu().numpy()
        # Over the whole cell, systems of different parities have no mutual energy.
        return np.where((parities[:, None] == parities).all(2), (energies + energies.T) / 2, 0)


class BlockLevel(Level):
    """An assembled matrix. ``transfer`` leads to it from the finer level."""

    def __init__(
        self, places: Places, transfer: Transfer, matrix: Sparse, medium: Medium, systems: Systems
    ) -> None:
        super().__init__(places, planes := places.mirror_planes(), medium, systems)
        inverse = matrix.values.new_empty(self.nodes, systems.size, systems.size)
        self.matrix, self.stiffness = (*matrix, None), matrix.values.new_empty(self.nodes)
        ops_for(memory.HOST).block_bound(*matrix, torch.from_numpy(planes), inverse, self.stiffness)
        self.row_lengths = np.diff(matrix.starts.numpy())
        self._pass, self._arguments = (
            self.ops.block_pass,
            (*matrix.to(systems.device), *self.mirrors),
        )
        self._inverse, self._factors = inverse.to(systems.device), [1.0] * systems.size
        self._transfer = transfer.to(systems.device)

    def cut_share(self) -> float:
        """As much as leaves a uniform solid whole. That cuts thin necks, where members hinge."""
        return 0.85 * weakest_link(self.medium, self.places)

    def restrict(self, residual: Tensor, out: Tensor) -> None:
        self.ops.packed_transfer(residual, out, False, *self._transfer.restriction, *self.mirrors)

    def correct(self, x: Tensor, finer: Level, finer_x: Tensor) -> None:
        """Add ``x``, interpolated, to the finer level's."""
        self.ops.packed_transfer(x, finer_x, True, *self._transfer.prolongation, *finer.mirrors)
