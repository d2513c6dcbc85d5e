"""The cell problem, call after call: the plan, the workspace, the warm start and the report."""

from __future__ import annotations

import dataclasses
import functools
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import dlpack

from .._core import memory
from .._core.arrays import Array
from . import plan as planning
from .batch import Batch, Workspace
from .heating import Heating
from .medium import Mixture
from .multigrid.hierarchy import grids_of
from .options import Solver
from .plan import Plan
from .report import Report
from .slabs.subdomain import Part
from .stopping import Goal
from .symmetry.reduction import Reduction


@dataclass(frozen=True)
class Solution:
    """C, and what its gradient needs."""

    stiffness: Array  # [cell, case, case], in the mixture's unit
    u: Tensor  # [cell, case, x, y, 3, z]
    inverse_diagonal: Tensor  # [cell, x, y, z]
    plan: Plan
    report: Report


class CellSolver:
    """Solves batch after batch, keeping its work vectors and starting from its last solution."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._workspace: Workspace = {}
        self._last: Tensor | None = None
        self._lent: StorageWeakRef | None = None

    @property
    def plan(self) -> Plan | None:
        """The plan that the workspace serves."""
        return self._plan

    @property
    def warm_start(self) -> Tensor | None:
        """This rank's own planes of the last solution, which the next solve overwrites."""
        if self._last is None or self._plan is None or not self._plan.reduction.part.cut:
            return self._last
        return self._last[:, :, self._plan.reduction.part.nodes]

    @warm_start.setter
    def warm_start(self, u: Tensor | None) -> None:
        plan = self._plan
        if u is not None:
            shape = (
                None
                if plan is None
                else plan.reduction.displacement_shape(plan.cells, ghosts=False)
            )
            if plan is None or u.shape != shape:
                raise ValueError(
                    f"a warm start of shape {tuple(u.shape)} does not fit the planned solve, "
                    f"which needs {shape}"
                )
            with torch.inference_mode(False):
                stored, part = plan.reduction.displacement_shape(plan.cells), plan.reduction.part
                given, u = u.detach(), memory.empty(stored, plan.dtype, plan.home)
                u[:, :, part.nodes] = given
                part.clear_ghosts(u)
        self._last, self._lent = u, None

    def reset(self) -> None:
        """Free the workspace and forget the warm start."""
        self._plan = self._last = self._lent = None
        self._workspace = {}

    def prepare(
        self,
        reduction: Reduction,
        cells: int,
        dtype: torch.dtype,
        device: torch.device,
        options: Solver,
        what: str,
        extra_bytes: int = 0,
    ) -> None:
        """Plan the next solve, or raise MemoryError. A workspace of no use to it is freed first."""
        problem, plan = (reduction, cells, dtype, device, _without_goal(options)), self._plan
        if plan is not None and plan.reduction.differs_in_constants(reduction):
            # They are being fitted: the levels are out of date, but the solution is a good start.
            self._workspace = {}
            plan = self._plan = dataclasses.replace(plan, reduction=reduction)
        if reduction.ranks.any(plan is None or plan != Plan(*problem, plan.offload)) or not plan:
            self.reset()
            self._plan = planning.choose(*problem, what, extra_bytes)
            return
        remedy = "call backward before the next forward, or use a smaller problem"
        reduction.require(plan.passing_bytes + extra_bytes, device, what, remedy)
        reduction.require(
            plan.solution_bytes * (self._last is None or self._last_is_lent()),
            plan.home,
            what,
            remedy,
        )

    def lend(self, u: Tensor) -> Tensor:
        """An alias of ``u`` for a graph to save. While it lives, no solve overwrites ``u``."""
        # The same memory, in a storage whose end can be seen. Unlike a tensor, a capsule may be
        # on any GPU, current or not.
        alias = dlpack.from_dlpack(dlpack.to_dlpack(u))  # type: ignore[attr-defined]
        self._lent = StorageWeakRef(alias.untyped_storage())
        return alias

    def _last_is_lent(self) -> bool:
        return self._lent is not None and not self._lent.expired()

    def solve(
        self,
        weights: Tensor,
        mixture: Mixture,
        peak: Array,
        goal: Goal,
        heating: Heating | None = None,
    ) -> Solution:
        """Solve the reduced cells ``[cell, phase, x, y, z]``, which are as stiff as ``peak``."""
        start, plan = time.perf_counter(), self._plan
        assert plan is not None
        part, sent = plan.reduction.part, plan.reduction.ranks.sent
        # A power of two brings pascals to 1 without rounding.
        unit = np.ldexp(1.0, np.frexp(peak)[1] - 1)[:, None, None]
        scale = _fields(weights, mixture, unit, part)
        if heating is not None:
            scaled = part.with_ghosts(weights / _beside(unit, weights)[:, None])
            heating = dataclasses.replace(heating, weights=scaled)

        warm, u = not part.ranks.any(self._last is None), self._last
        if u is None or self._last_is_lent():
            u = memory.empty(plan.reduction.displacement_shape(len(scale)), scale.dtype, plan.home)
            if self._last is not None:
                u.copy_(self._last)
        self._last = self._lent = None  # a solve that fails or is interrupted leaves no warm start
        batch = Batch(plan, goal, scale, u, self._workspace, heating)
        stiffness = batch.solve(warm)
        self._last = u
        notes = _notes(batch.drop_vanishing(stiffness), plan.reduction)
        report = Report(
            cases=plan.reduction.names(plan.reduction.solved),
            steps=batch.steps,
            residuals=batch.residuals,
            errors=batch.errors,
            levels=tuple(grid.shape for grid in grids_of(plan.reduction.grid, plan.options)),
            warm=warm,
            promoted=batch.promoted,
            offload=plan.offload,
            notes=notes,
            seconds=time.perf_counter() - start,
            ranks=part.ranks.size,
            sent=part.ranks.sent - sent,
        )
        return Solution(stiffness * unit, u, batch.inverse_diagonal, plan, report)


@functools.lru_cache(maxsize=16)
def _without_goal(options: Solver) -> Solver:
    """The goal is passed to each solve, so that it does not spoil a warm start."""
    return dataclasses.replace(options, accuracy=None, max_iterations=1)


def _beside(values: Array, like: Tensor) -> Tensor:
    """``[cell, 1, 1, 1]`` from ``[cell, 1, 1]``."""
    return torch.from_numpy(values[..., None]).to(like.dtype).to(like.device, non_blocking=True)


def _fields(weights: Tensor, mixture: Mixture, unit: Array, part: Part) -> Tensor:
    """The medium's fields, divided by each cell's unit."""
    shape = mixture.medium.scale_shape(len(weights), part.stored.shape)
    scale = memory.empty(shape, weights.dtype, weights.device)
    own = part.own_elements(scale)
    fields = own.unbind(1) if mixture.medium.mixed else [own]
    for field, shares in zip(fields, mixture.shares.T, strict=True):
        first, *others = np.flatnonzero(shares).tolist()
        torch.div(weights[:, first], _beside(unit / shares[first], scale), out=field)
        for phase in others:
            field.addcdiv_(weights[:, phase], _beside(unit / shares[phase], scale))
    part.refresh_elements(scale)
    return scale


def _notes(limp: Array, reduction: Reduction) -> tuple[str, ...]:
    if not limp.any():
        return ()
    names = ", ".join(np.array(reduction.names(reduction.loads))[limp.any(0)])
    where = "" if len(limp) == 1 else f" in {limp.any(1).sum()} of {len(limp)} cells"
    if reduction.medium.conducts:
        return (f"zero conductivity along {names}{where}: no conductor spans the cell that way",)
    return (
        f"zero stiffness in {names}{where}: the solid does not span the cell so as to resist it",
    )
