"""One solve of a batch of scaled cells, group by group."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import HEATING
from .._core import memory
from .._core.arrays import Array, wide_device
from . import plan as planning
from .cg import conjugate_gradients
from .heating import Heating, HeatLoad
from .iterate import Iterate, iterate_for
from .multigrid.hierarchy import Hierarchy
from .plan import Plan
from .report import Stalled
from .stopping import Goal, Monitor, Scales
from .symmetry.reduction import Reduction

#: The work vectors for each size of group.
Workspace = dict[int, tuple[Hierarchy, Iterate]]


class Batch:
    """Solves the reduced cells ``scale``, whose largest values are near 1, into ``u``."""

    def __init__(
        self,
        plan: Plan,
        goal: Goal,
        scale: Tensor,
        u: Tensor,
        workspace: Workspace,
        heating: Heating | None = None,
    ) -> None:
        self.plan, self.goal, self.scale, self.u, self.workspace = plan, goal, scale, u, workspace
        self.scales = _scales(scale, plan.reduction)
        self.inverse_diagonal = memory.empty(
            (len(u), *plan.reduction.part.stored.nodes), u.dtype, scale.device
        )
        self.steps = np.zeros(self.scales.voigt.shape, np.int64)
        self.residuals, self.errors = np.zeros(self.steps.shape), np.zeros(self.steps.shape)
        self.heating, self.promoted = heating, False

    def solve(self, warm: bool) -> Array:
        """Fill ``u``, and return the effective matrix of each cell."""
        cells, parts = self.plan.systems[0], []
        for first in range(0, len(self.u), cells):
            group = slice(first, first + cells)
            fields = (self.scale[group], self.inverse_diagonal[group], self.u[group])
            try:
                parts.append(self._solve_group(self.plan, group, *fields, warm))
                continue
            except Stalled:
                if not self._may_promote():
                    raise
            parts.append(
                self._promote(group, *fields)
            )  # outside the handler, which holds the workspace
        return np.concatenate(parts)

    def _solve_group(
        self, plan: Plan, group: slice, scale: Tensor, inverse: Tensor, u: Tensor, warm: bool
    ) -> Array:
        reduction, together = plan.reduction, plan.systems[1]
        if len(u) not in self.workspace:
            made = Hierarchy(
                reduction.grid,
                reduction.medium,
                (len(u), together),
                scale,
                plan.options,
                reduction.ranks,
            )
            self.workspace[len(u)] = made, iterate_for(made.fine, plan.offload)
        hierarchy, iterate = self.workspace[len(u)]
        hierarchy.assemble(scale, inverse)
        heat, parts = self._heat_load(group, u.dtype), reduction.medium.parts
        eps, size = torch.finfo(u.dtype).eps, max(reduction.grid.shape)
        for first in range(0, len(reduction.solved), together):
            slots = slice(first, first + together)
            systems = group, slice(parts * slots.start, parts * slots.stop)
            monitor, home = Monitor(self.goal, self.scales[systems], eps, size), u[:, slots]
            iterate.open(home, warm)
            try:
                conjugate_gradients(
                    hierarchy, iterate, reduction.solved[slots], warm, monitor, heat
                )
            except Stalled:
                if not warm:  # give the load cases that were not reached a value to go on from
                    u[:, slots.stop :].zero_()
                raise
            finally:
                iterate.close(home)
                self.steps[systems] += monitor.steps
            self.residuals[systems], self.errors[systems] = monitor.residuals(), monitor.errors()
        hierarchy.release()
        reduction.complete(u)
        stiffness = reduction.stiffness(scale, u, plan.slab)
        if heat is not None:
            heat.couple(stiffness, u)
        return stiffness

    def _heat_load(self, group: slice, dtype: torch.dtype) -> HeatLoad | None:
        if self.heating is None:
            return None
        heat = HeatLoad(self.heating, group, self.plan.reduction, dtype)
        heat.set_scales(self.scales[group, :], self.plan.reduction.solved.index(HEATING))
        return heat

    def _may_promote(self) -> bool:
        """Whether the goal is within what a float32 result can hold, and float64 is to be had."""
        wanted = self.goal.accuracy if self.goal.tol is None else self.goal.tol
        single = (
            self.plan.dtype == torch.float32 and wide_device(self.plan.device) == self.plan.device
        )
        return self.plan.options.promote and single and wanted >= 1e-7

    def _promote(self, group: slice, scale: Tensor, inverse: Tensor, u: Tensor) -> Array:
        self.workspace.clear()
        what = "this cell stalls in float32, and finishing it in float64"
        options = dataclasses.replace(self.plan.options, stencil_dtype=None)
        plan = planning.choose(
            self.plan.reduction, len(u), torch.float64, scale.device, options, what
        )
        wide = u.to(plan.home, torch.float64)
        stiffness = self._solve_group(
            plan, group, scale.double(), inverse.double(), wide, warm=True
        )
        u.copy_(wide)
        self.workspace.clear()
        self.promoted = True
        return stiffness

    def drop_vanishing(self, stiffness: Array) -> Array:
        """Zero the rows and columns that cannot be told from zero; return them as a mask."""
        reduction = self.plan.reduction
        resolution = self.scales.floor * self.goal.accuracy / reduction.grid.volume
        limp = stiffness.diagonal(0, 1, 2) <= 2 * resolution[:, reduction.sources]
        limp[:, HEATING:] = False
        stiffness[limp[:, :, None] | limp[:, None, :]] = 0
        return np.asarray(limp)


def _scales(scale: Tensor, reduction: Reduction) -> Scales:
    """The load case of heating, if there is one, is left at zero."""
    grid, medium, dims = reduction.grid, reduction.medium, (1, 2, 3)
    ranks, scale = reduction.ranks, reduction.part.own_elements(scale)
    count, fields = len(medium.table), scale.flatten(0, -4)
    total = fields if count == 1 else scale.sum(1)
    masses = stencil.weighted_rows(fields, reduction.part.own.boundary).sum((1, 2))
    measures = torch.cat([masses, torch.linalg.vector_norm(fields, dim=dims), total.amin(dims)])
    found = ranks.stack(measures).cpu().double().numpy()
    mass, norm = found[:, : -len(total)].reshape(ranks.size, 2, -1, count).swapaxes(0, 1)
    mass, norm, least = mass.sum(0), np.hypot.reduce(norm), found[:, -len(total) :, None].min(0)
    if not least.all():
        least = ranks.min(_least_positive(total)).cpu().double().numpy()[:, None]
    moduli = medium.matrices.diagonal(0, 1, 2)
    if medium.mixed:  # a phase may be far softer one way than another
        least = least * min(1.0, 10 * np.linalg.eigvalsh(medium.matrices).min() / moduli.max())
    if not medium.conducts:
        moduli = np.hstack([moduli, np.zeros((count, 1))])[:, reduction.solved]
    brick = math.prod(grid.edges)
    voigt, mean = mass @ moduli * brick, mass.sum(1, keepdims=True) * brick / grid.volume
    # A connected cell is no softer than its softest phase, bar a factor for slenderness.
    floor = voigt * np.clip(1e-5 * least / np.maximum(mean, 1e-300), 1e-10, 1e-5)
    force = (norm @ moduli * brick / min(grid.edges)) ** 2
    # Jacobi steps miss the soft modes of an anisotropic phase, so CG finds them late.
    return Scales(voigt, floor, force, least.clip(1e-9, 1), min(medium.anisotropy, 30))


def _least_positive(scale: Tensor) -> Tensor:
    planes = max(
        1, 2**18 // scale[:, 0].numel(), scale.shape[1] // 64
    )  # so as to need no field of memory
    slabs = (
        torch.where(slab > 0, slab, torch.inf).amin((1, 2, 3)) for slab in scale.split(planes, 1)
    )
    return torch.stack(list(slabs)).amin(0)
