"""One solve of a batch of cells: group by group, and load case by load case."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.arrays import Array, wide_device
from .cg import RightHandSide, conjugate_gradients
from .loads import AppliedForces
from .magnitudes import magnitudes_of
from .multigrid.cycle import Multigrid
from .plan import Plan, choose_plan
from .report import Stalled
from .stopping import Monitor, StoppingCriteria
from .vectors import Vectors

#: CG's vectors and the preconditioner, for each number of cells that a group may have.
Workspace = dict[int, tuple[Vectors, Multigrid]]


class Batch:
    """Solves the reduced cells ``scale``, whose largest values are near 1, into ``u``.

    ``forces_on(group, dtype)`` gives the forces of the applied load cases, if there are any.
    """

    def __init__(
        self,
        plan: Plan,
        criteria: StoppingCriteria,
        scale: Tensor,
        u: Tensor,
        workspace: Workspace,
        forces_on: Callable[[slice, torch.dtype], AppliedForces],
    ) -> None:
        self.plan, self.criteria, self.scale, self.u = plan, criteria, scale, u
        self.workspace, self.forces_on = workspace, forces_on
        self.magnitudes = magnitudes_of(scale, plan.reduction)
        nodes = plan.reduction.domain.stored.nodes
        self.inverse_diagonal = memory.empty((len(u), *nodes), u.dtype, scale.device)
        self.steps = np.zeros(self.magnitudes.energy.shape, np.int64)
        self.residuals, self.errors = np.zeros(self.steps.shape), np.zeros(self.steps.shape)
        self.promoted = False

    def solve(self, warm: bool) -> Array:
        """Fill ``u``, and return the effective matrix of each cell."""
        cells, matrices = self.plan.systems[0], []
        for first in range(0, len(self.u), cells):
            group = slice(first, first + cells)
            fields = (self.scale[group], self.inverse_diagonal[group], self.u[group])
            try:
                matrices.append(self._solve_group(self.plan, group, *fields, warm))
                continue
            except Stalled:
                if not self._may_promote():
                    raise
            # Outside the handler, whose traceback would keep the float32 workspace alive.
            matrices.append(self._promote(group, *fields))
        return np.concatenate(matrices)

    def _solve_group(
        self, plan: Plan, group: slice, scale: Tensor, inverse: Tensor, u: Tensor, warm: bool
    ) -> Array:
        reduction, together = plan.reduction, plan.systems[1]
        if len(u) not in self.workspace:
            self.workspace[len(u)] = plan.allocate(len(u), scale)
        multigrid = self.workspace[len(u)][1]
        multigrid.assemble(scale, inverse)
        applied = self.forces_on(group, u.dtype) if reduction.applied else None
        if applied:
            systems = np.array(reduction.components) < 0
            self.magnitudes.energy[group, systems] = applied.energy
            self.magnitudes.force[group, systems] = applied.magnitude
        for first in range(0, len(reduction.solved), together):
            slots = slice(first, first + together)
            try:
                self._solve_cases(plan, group, slots, scale, u[:, slots], applied, warm)
            except Stalled:
                if not warm:  # the float64 solve starts from u, so leave no part of it unset
                    u[:, slots.stop :].zero_()
                raise
        multigrid.release()
        reduction.complete(u)
        if not reduction.sources:
            return np.zeros((len(u), 0, 0))
        energies = plan.displacements(u).energies(scale)
        return reduction.effective(energies - applied.work(u) if applied else energies)

    def _solve_cases(
        self,
        plan: Plan,
        group: slice,
        slots: slice,
        scale: Tensor,
        u: Tensor,
        applied: AppliedForces | None,
        warm: bool,
    ) -> None:
        """Run CG on some load cases of a group of cells."""
        reduction, (vectors, multigrid) = plan.reduction, self.workspace[len(u)]
        cases, each = reduction.solved[slots], reduction.law.systems_per_case
        systems = group, slice(each * slots.start, each * slots.stop)
        eps, size = torch.finfo(u.dtype).eps, max(reduction.grid.shape)
        monitor = Monitor(self.criteria, self.magnitudes[systems], eps, size)
        stiffness = reduction.domain.stiffness(reduction.medium, scale, cases)
        rhs: RightHandSide = stiffness.residual
        if applied:
            rhs = functools.partial(applied.residual, stiffness)
        # A coarse cycle costs half a step, and from a cold start it saves a whole one.
        coarse_first = len(multigrid.levels) > 1 and not plan.options.plain_cycles
        coarse_cycle = functools.partial(multigrid.coarse_cycle, cases)
        vectors.open(u, warm)
        try:
            conjugate_gradients(
                stiffness.product,
                functools.partial(multigrid.v_cycle, cases),
                rhs,
                vectors,
                monitor,
                warm=warm,
                head_start=coarse_cycle if coarse_first else None,
                plain_steps=plan.options.plain_cycles,
            )
        finally:
            vectors.close(u)
            self.steps[systems] += monitor.steps
        self.residuals[systems], self.errors[systems] = monitor.residuals(), monitor.errors()

    def _may_promote(self) -> bool:
        """Whether the device has float64, and a float32 result can hold the accuracy asked for."""
        plan, criteria = self.plan, self.criteria
        asked = criteria.accuracy if criteria.tol is None else criteria.tol
        can_widen = plan.dtype == torch.float32 and wide_device(plan.device) == plan.device
        return plan.options.promote and can_widen and asked >= 1e-7

    def _promote(self, group: slice, scale: Tensor, inverse: Tensor, u: Tensor) -> Array:
        """Finish in float64 a group that has stalled in float32."""
        self.workspace.clear()
        what = "this cell stalls in float32, and finishing it in float64"
        options = dataclasses.replace(self.plan.options, stencil_dtype=None)
        plan = choose_plan(self.plan.reduction, len(u), torch.float64, scale.device, options, what)
        wide = u.to(plan.home, torch.float64)
        matrices = self._solve_group(plan, group, scale.double(), inverse.double(), wide, warm=True)
        u.copy_(wide)
        self.workspace.clear()
        self.promoted = True
        return matrices

    def zero_unresolved(self, matrices: Array) -> Array:
        """Zero the rows and columns that cannot be told from zero, and return them as a mask."""
        reduction = self.plan.reduction
        resolution = self.magnitudes.floor * self.criteria.accuracy / reduction.grid.volume
        strained = matrices[:, : len(reduction.sources), : len(reduction.sources)]
        zero = strained.diagonal(0, 1, 2) <= 2 * resolution[:, reduction.sources]
        strained[zero[:, :, None] | zero[:, None, :]] = 0
        return np.asarray(zero)
