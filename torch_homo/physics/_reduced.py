"""Solving a symmetric design from its reduced cell, without ever forming the whole one."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .._solver.cell import CellSolver
from .._solver.symmetry import orbits
from ..materials import Constants
from ._physics import Physics
from ._problem import CellProblem
from ._settings import Settings
from ._slabs.problem import on_slabs


class ReducedCell:
    """A physics on the reduced cell of ``shape`` voxels. The result is on the host.

    It trusts the field to be symmetric and in [0, 1], and so need not wait for a check.

    The gradient is that of a voxel of the whole cell, averaged over its orbit. With several
    ``ranks``, each passes its part of :attr:`slabs` as a plain tensor, and gets that slab's
    gradient.

    Attributes:
        solver: has the warm start and the report. Set a warm start only after :meth:`reserve`.
    """

    def __init__(
        self,
        physics: type[Physics],
        shape: tuple[int, ...],
        constants: Constants,
        settings: Settings,
        ranks: Ranks = ALONE,
    ) -> None:
        self.physics, self.settings, self.solver = physics, settings, CellSolver(repeatable=True)
        self._shape, self._constants = shape, constants
        x, y, z = orbits.reduced_shape(settings.symmetry, shape)
        self.slabs = Slabs.deal(x, ranks)
        self._own_shape = (self.slabs.count, y, z)

    def __call__(self, scale: Tensor) -> Tensor:
        return self.solved(scale)[0]  # type: ignore[no-any-return]

    def solved(self, scale: Tensor) -> tuple[Any, ...]:
        """As :meth:`CellProblem.solved`."""
        assert scale.shape[-3:] == self._own_shape
        problem = self._problem()
        return problem.solved(problem.as_field(scale), self._constants)

    def reserve(
        self, dtype: torch.dtype, device: torch.device, extra_bytes: int, cells: int = 1
    ) -> None:
        """Plan the solves so that they leave ``extra_bytes``, or raise MemoryError."""
        problem, constants = self._problem(), self._constants
        shape = (len(constants.table),) * constants.has_phase_axis + self._own_shape
        field = torch.empty((), dtype=dtype, device=device).expand((cells,) * (cells > 1) + shape)
        phases = self.physics.phases(self._constants, problem.turn_for(field))
        problem.prepare(field, phases, phases.load(), self.settings.symmetry, extra_bytes)

    @property
    def node_planes(self) -> range:
        """This rank's planes of the reduced cell's nodes: dimension 2 of a warm start."""
        assert self.solver.plan is not None
        domain, turn = self.solver.plan.reduction.domain, self.solver.plan.reduction.turn
        count = len(range(turn.back.triple(domain.stored.nodes)[0])[domain.nodes])
        return range(self.slabs.first, self.slabs.first + count)

    def _problem(self) -> CellProblem:
        problem = CellProblem(self.physics, self.settings, self.solver, self._shape)
        return on_slabs(problem, self.slabs)
