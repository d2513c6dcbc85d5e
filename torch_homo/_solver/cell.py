"""The solver's entry: it keeps the plan, the workspace and the warm start from solve to solve."""

from __future__ import annotations

import dataclasses
import functools
import threading
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import dlpack

from .._core import memory
from .._core.arrays import Array
from .._core.progress import Progress
from .batch import Batch, Workspace
from .domain import Domain
from .loads import AppliedForces, Load
from .medium import Mixture
from .options import Solver
from .packed.solver import PackedSolver
from .packed.sparse import Indices
from .plan import Plan, choose_plan, sparse_share
from .report import Report
from .stopping import StoppingCriteria
from .symmetry.reduction import Reduction


@dataclass(frozen=True)
class Solution:
    """A solved batch of cells. All but the report is in the solver's axes.

    Attributes:
        matrix: ``[cell, row, row]``: the mutual energies of the load cases per volume, in the
            mixture's unit. For the unit strains that is C. It is empty without any unit strain.
        zero_stiffness: ``[cell, row]``: the unit strains that the cell does not resist.
        u: ``[cell, case, x, y, 3, z]``: the displacements of the reduced cell. Under a packed plan
            they are on the solid alone; :meth:`Plan.displacements` reads both forms.
        inverse_diagonal: ``[cell, x, y, z]``: that of the smoother; 0 at nodes in the void.
        unit: ``[cell, 1]``: the solver divided each cell's stiffness by this.
        failures: why each cell that was given up has failed. Its ``matrix`` means nothing.
    """

    matrix: Array
    zero_stiffness: Array
    u: Tensor
    inverse_diagonal: Tensor
    unit: Array
    plan: Plan
    report: Report
    failures: dict[int, str]


class CellSolver:
    """Solves batch after batch. Call :meth:`prepare` before each :meth:`solve`.

    A ``repeatable`` solver keeps nothing but the warm start that could change a result, so a run
    that is resumed from one goes on exactly as it would have.

    Attributes:
        plan: the plan that the workspace serves.
        report: the caller's place for the report of the last solve.
        warned: the caller's place to note that it has warned of a poor accuracy.
        lock: a caller holds it from :meth:`prepare` to :meth:`lend`, so that threads take turns.
    """

    def __init__(self, repeatable: bool = False) -> None:
        self.plan: Plan | None = None
        self.report: Report | None = None
        self.warned, self.lock = False, threading.RLock()
        self._workspace = Workspace(PackedSolver(remember=not repeatable))
        self._last_nodes: list[Indices] = []
        self._last: Tensor | None = None
        self._lent: StorageWeakRef | None = None

    @property
    def warm_start(self) -> Tensor | None:
        """The last solution in the user's axes, without ghosts. The next solve may overwrite it."""
        if self._last is None or self.plan is None:
            return None
        reduction = self.plan.reduction
        own = self._last[:, :, reduction.domain.nodes]
        return reduction.turn.back.displacements(reduction.law, own)

    @warm_start.setter
    def warm_start(self, u: Tensor | None) -> None:
        self._last = self._lent = None
        if u is None:
            return
        plan = self.plan
        assert plan is not None, "prepare the solve before setting its warm start"
        domain, shape = plan.reduction.domain, plan.reduction.displacement_shape(plan.cells)
        u = plan.reduction.turn.displacements(plan.reduction.law, u)
        with torch.inference_mode(False):
            stored = memory.empty(shape, plan.dtype, plan.home)
            if u.shape != (own := stored[:, :, domain.nodes]).shape:
                raise ValueError(
                    f"a warm start of shape {tuple(u.shape)} does not fit the planned solve, "
                    f"which needs {tuple(own.shape)}"
                )
            own.copy_(u.detach())
            domain.clear_ghosts(stored)
        self._last = stored

    def reset(self) -> None:
        """Free the workspace and forget the warm start."""
        with self.lock:
            self.plan = self._last = self._lent = None
            self._workspace.clear()

    def prepare(
        self,
        reduction: Reduction,
        field: Tensor,
        cells: int,
        options: Solver,
        what: str,
        extra_bytes: int = 0,
    ) -> None:
        """Plan the next solve, or raise a MemoryError that names ``what``.

        The plan leaves ``extra_bytes`` free. A workspace that it cannot use is freed first.
        """
        device, plan = field.device, self.plan
        solid = sparse_share(reduction, field, cells, options)
        problem = reduction, cells, field.dtype, device, _without_criteria(options)
        if plan is not None and plan.reduction.differs_in_constants(reduction):
            # Constants are being fitted: the levels are stale, but the solution is a good start.
            self._workspace.clear()
            plan = self.plan = dataclasses.replace(plan, reduction=reduction)
        # A plan on the grid serves any field, and keeps its warm start.
        domain, packed = reduction.domain, bool(plan and plan.packed) and solid is not None
        if domain.any(plan is None or plan != Plan(*problem, plan.offload, packed)) or not plan:
            self.reset()
            self.plan = choose_plan(*problem, what, extra_bytes, solid)
            return
        remedy = "call backward before the next forward, or use a smaller problem"
        needs_new_solution = not packed and (self._last is None or self._last_is_lent())
        domain.require(plan.transient_bytes + extra_bytes, device, what, remedy)
        domain.require(plan.solution_bytes * needs_new_solution, plan.home, what, remedy)

    def lend(self, u: Tensor) -> Tensor:
        """An alias of ``u`` for autograd to save. While it lives, no solve overwrites ``u``."""
        # DLPack gives the same memory a new storage, whose lifetime a weak reference can watch.
        # Going through a capsule works on any GPU, and not only on the current one.
        alias = dlpack.from_dlpack(dlpack.to_dlpack(u))  # type: ignore[attr-defined]
        self._lent = StorageWeakRef(alias.untyped_storage())
        return alias

    def _last_is_lent(self) -> bool:
        return self._lent is not None and not self._lent.expired()

    def solve(
        self, weights: Tensor, mixture: Mixture, peak: Array, load: Load, criteria: StoppingCriteria
    ) -> Solution:
        """Solve the reduced cells ``[cell, phase, x, y, z]`` under a load.

        ``peak`` is the stiffness of each cell's stiffest voxel, in the mixture's unit.
        """
        start, plan = time.perf_counter(), self.plan
        assert plan is not None
        reduction = plan.reduction
        # Dividing by a power of two brings a stiffness in pascals near 1 without rounding it.
        unit = np.ldexp(1.0, np.frexp(peak)[1] - 1)[:, None]

        def forces_on(group: slice, dtype: torch.dtype) -> AppliedForces:
            scaled = weights[group] / _per_cell(unit[group], weights)[:, None]
            return load.forces(reduction, group, scaled.to(dtype))

        warm, u = not reduction.domain.any(self._last is None), self._last
        if not plan.packed and (u is None or self._last_is_lent()):
            u = memory.empty(reduction.displacement_shape(len(weights)), plan.dtype, plan.home)
            if self._last is not None:
                u.copy_(self._last)
        self._last = self._lent = None  # a solve that fails or is interrupted leaves no warm start
        if not warm:
            self._workspace.packed.forget()
            self._workspace.hard.clear()
        scale = _medium_fields(weights, mixture, unit, reduction.domain)
        with Progress() as progress:
            batch = Batch(plan, criteria, scale, self._workspace, forces_on, progress)
            if plan.packed:
                u, self._last_nodes = batch.solve_packed(u, self._last_nodes)
            else:
                assert u is not None
                batch.solve(u, warm)
        matrix, self._last = batch.matrices, u
        zero_stiffness = batch.zero_unresolved()
        # The report is in the user's axes and order. An applied case, -1, stays last.
        back, names = reduction.turn.back, (*reduction.law.components, load.name)
        of_user = [*reduction.turn.order(len(names) - 1), len(names) - 1]
        order = np.argsort([of_user[c] for c in reduction.components], kind="stable")
        report = Report(
            cases=tuple(names[of_user[reduction.components[system]]] for system in order),
            steps=batch.steps[:, order],
            residuals=batch.residuals[:, order],
            errors=batch.errors[:, order],
            levels=tuple(map(back.triple, batch.levels)),
            warm=warm,
            promoted=batch.promoted,
            offload=plan.offload,
            notes=(),
            seconds=time.perf_counter() - start,
        )
        matrix *= unit[:, None]
        unit = unit * mixture.unit
        fields = u, batch.inverse_diagonal
        return Solution(matrix, zero_stiffness, *fields, unit, plan, report, batch.failures)


@functools.lru_cache(maxsize=16)
def _without_criteria(options: Solver) -> Solver:
    """The options that a plan depends on, so that another accuracy keeps the warm start."""
    return dataclasses.replace(options, accuracy=None, max_iterations=1)


def _per_cell(values: Array, like: Tensor) -> Tensor:
    """``[cell, 1]`` as a tensor ``[cell, 1, 1, 1]``, with the dtype and device of ``like``."""
    on_host = torch.from_numpy(values[..., None, None]).to(like.dtype)
    return on_host.to(like.device, non_blocking=True)


def _medium_fields(weights: Tensor, mixture: Mixture, unit: Array, domain: Domain) -> Tensor:
    """The medium's fields from the phases' weights, divided by each cell's unit."""
    shape = mixture.medium.scale_shape(len(weights), domain.stored.shape)
    scale = memory.empty(shape, weights.dtype, weights.device)
    own = domain.own_elements(scale)
    fields = own.unbind(1) if mixture.medium.mixed else [own]
    for field, shares in zip(fields, mixture.shares.T, strict=True):
        first, *others = np.flatnonzero(shares).tolist()
        torch.div(weights[:, first], _per_cell(unit / shares[first], scale), out=field)
        for phase in others:
            field.addcdiv_(weights[:, phase], _per_cell(unit / shares[phase], scale))
    domain.refresh_elements(scale)
    return scale
