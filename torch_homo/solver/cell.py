"""The cell problem, call after call: the plan, the workspace, the warm start and the report."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import dlpack

from ..backend import memory
from ..backend.brick import Array
from . import plan as planning
from .batch import Batch, Workspace
from .hierarchy import grids_of
from .options import Solver
from .plan import Plan
from .reduction import Reduction
from .report import CASE_NAMES, Report
from .stopping import Goal


@dataclass(frozen=True)
class Solution:
    """C, and what its gradient needs."""

    stiffness: Array  # [cell, 6, 6], for the reduction's Lame constants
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
        # The goal is passed to each solve, so these two do not spoil a warm start.
        options = dataclasses.replace(options, accuracy=None, max_iterations=1)
        problem, plan = (reduction, cells, dtype, device, options), self._plan
        if plan is None or plan != Plan(*problem, plan.offload):
            self.reset()
            self._plan = planning.choose(*problem, what, extra_bytes)
            return
        remedy = "call backward before the next forward, or use a smaller problem"
        memory.require(plan.passing_bytes + extra_bytes, device, what, remedy)
        memory.require(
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

    def solve(self, field: Tensor, peak: Array, goal: Goal) -> Solution:
        """Solve the reduced cells ``[cell, x, y, z]``, whose largest values are ``peak``."""
        start, plan = time.perf_counter(), self._plan
        assert plan is not None
        # A power of two brings pascals to 1 without rounding.
        unit = np.ldexp(1.0, np.frexp(peak)[1] - 1)[:, None, None]
        divisor = (
            torch.from_numpy(unit[..., None]).to(field.dtype).to(field.device, non_blocking=True)
        )
        scale = torch.div(field, divisor, out=memory.empty(field.shape, field.dtype, field.device))

        warm, u = self._last is not None, self._last
        if u is None or self._last_is_lent():
            u = memory.empty(plan.reduction.displacement_shape(len(field)), field.dtype, plan.home)
            if self._last is not None:
                u.copy_(self._last)
        self._last = self._lent = None  # a solve that fails or is interrupted leaves no warm start
        batch = Batch(plan, goal, scale, u, self._workspace)
        stiffness = batch.solve(warm)
        self._last = u
        notes = _notes(batch.drop_vanishing(stiffness))
        report = Report(
            cases=tuple(CASE_NAMES[case] for case in plan.reduction.solved),
            steps=batch.steps,
            residuals=batch.residuals,
            errors=batch.errors,
            levels=tuple(grid.shape for grid in grids_of(plan.reduction.grid, plan.options)),
            warm=warm,
            promoted=batch.promoted,
            offload=plan.offload,
            notes=notes,
            seconds=time.perf_counter() - start,
        )
        return Solution(stiffness * unit, u, batch.inverse_diagonal, plan, report)


def _notes(limp: Array) -> tuple[str, ...]:
    if not limp.any():
        return ()
    names = ", ".join(CASE_NAMES[case] for case in np.flatnonzero(limp.any(0)))
    where = "" if len(limp) == 1 else f" in {limp.any(1).sum()} of {len(limp)} cells"
    return (
        f"zero stiffness in {names}{where}: the solid does not span the cell so as to resist it",
    )
