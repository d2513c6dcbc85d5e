"""One solve of a batch of cells: group by group on the grid, and hard cells one by one, packed."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.arrays import Array, download, wide_device
from .._core.progress import Progress
from .cg import conjugate_gradients, first_residuals
from .loads import AppliedForces
from .magnitudes import Magnitudes, magnitudes_of, measures_of
from .multigrid import smoother
from .multigrid.cycle import Multigrid
from .packed import storage
from .packed.handover import Handover
from .packed.solver import PackedSolver, Task, at_rest
from .packed.sparse import Indices
from .packed.storage import Solid
from .paper.scheme import uses_paper
from .plan import Plan, choose_plan
from .report import ConvergenceError, Stalled
from .stopping import Mask, Monitor, StoppingCriteria
from .vectors import Vectors


@dataclass(frozen=True)
class Workspace:
    """What one solve leaves to the next.

    Attributes:
        groups: CG's vectors and the preconditioner, for each number of cells that a group may have.
        hard: the cells that were handed over to the packed solver.
    """

    packed: PackedSolver
    groups: dict[int, tuple[Vectors, Multigrid]] = dataclasses.field(default_factory=dict)
    hard: list[int] = dataclasses.field(default_factory=list)

    def clear(self) -> None:
        self.groups.clear()
        self.packed.forget()
        self.hard.clear()


class Batch:
    """Solves the reduced cells ``scale``, whose largest values are near 1.

    ``forces_on(group, dtype)`` gives the forces of the applied load cases, if there are any.

    Attributes:
        matrices: the effective matrix of each cell, once it is solved.
        failures: why each cell was given up, if the criteria allow that. Its displacements are
            zero, and its matrix means nothing.
    """

    def __init__(
        self,
        plan: Plan,
        criteria: StoppingCriteria,
        scale: Tensor,
        workspace: Workspace,
        forces_on: Callable[[slice, torch.dtype], AppliedForces],
        progress: Progress,
    ) -> None:
        self.plan, self.criteria, self.scale = plan, criteria, scale
        self.workspace, self.forces_on, self.progress = workspace, forces_on, progress
        reduction = plan.reduction
        self._measures = measures_of(scale, reduction)
        self._magnitudes: Magnitudes | None = None
        nodes = reduction.domain.stored.nodes
        self.inverse_diagonal = memory.empty((len(scale), *nodes), scale.dtype, scale.device)
        self.steps = np.zeros((len(scale), len(reduction.components)), np.int64)
        self.residuals, self.errors = np.zeros(self.steps.shape), np.zeros(self.steps.shape)
        size = len(reduction.law.components_of(reduction.loads)) * bool(reduction.sources)
        self.matrices = np.zeros((len(scale), size, size))
        self.levels = tuple(grid.shape for grid in plan.scheme.grids)
        self.promoted = False
        self.failures: dict[int, str] = {}
        self._handover = Handover(reduction, self.inverse_diagonal)

    @property
    def magnitudes(self) -> Magnitudes:
        self._fetch()
        assert self._magnitudes is not None
        return self._magnitudes

    def _fetch(self, *sums: Tensor) -> list[Array]:
        """Bring sums to the host. The magnitudes share the first such wait."""
        if self._magnitudes is not None:
            return download(*sums)
        measures, *others = download(self._measures, *sums)
        self._magnitudes = magnitudes_of(measures, self.scale, self.plan.reduction)
        return others

    def solve(self, u: Tensor, warm: bool) -> None:
        """Fill ``u``, on the whole grid."""
        cells, hard, domain = self.plan.systems[0], self._handover.hard, self.plan.reduction.domain
        for cell in self.workspace.hard:  # one whose levels still serve need not try the grid again
            self._invert_diagonal(cell)
            hard[cell] = not domain.any(not self.workspace.packed.refill(cell, self._solid(cell)))
        if self.plan.reduction.split:  # the grid has one node at each place
            hard[:], u[...] = True, 0
            for cell in range(len(u)):
                self._invert_diagonal(cell)
        for first in range(0, len(u), cells):
            group = slice(first, first + cells)
            fields = (self.scale[group], self.inverse_diagonal[group], u[group])
            try:
                if not hard[group].all():
                    self._solve_group(self.plan, group, *fields, warm)
                continue
            except Stalled:
                if not self._may_promote():
                    raise
            # Outside the handler, whose traceback would keep the float32 workspace alive.
            self._promote(group, *fields)
        hard[list(self.failures)] = False
        if hard.any():
            self.workspace.groups.clear()
        self.workspace.hard[:] = np.flatnonzero(hard).tolist()
        for cell in self.workspace.hard:
            solid, own = self._solid(cell), u[cell, :, domain.nodes]
            guess = solid.pack(own)
            solid.unpack(self._solve_solid(cell, solid, guess), own)
            domain.refresh(u[cell, None])

    def solve_packed(
        self, last: Tensor | None, last_nodes: list[Indices]
    ) -> tuple[Tensor, list[Indices]]:
        """Return the displacements on the solid alone, and its nodes. ``last`` is a warm start."""
        vectors, nodes = [], []
        for cell in range(len(self.scale)):
            self._invert_diagonal(cell)
            solid, guess = self._solid(cell), None
            if last is not None:
                guess = storage.carried_over(last, cell, last_nodes[cell], solid.nodes)
            vectors.append(self._solve_solid(cell, solid, guess).to(self.scale.dtype))
            nodes.append(solid.nodes)
        return storage.stacked(vectors, len(self.plan.reduction.cases)), nodes

    def zero_unresolved(self) -> Array:
        """Zero the rows and columns that cannot be told from zero, and return them as a mask."""
        reduction = self.plan.reduction
        resolution = self.magnitudes.floor * self.criteria.accuracy / reduction.grid.volume
        strained = self.matrices[:, : len(reduction.sources), : len(reduction.sources)]
        zero = strained.diagonal(0, 1, 2) <= 2 * resolution[:, reduction.sources]
        strained[zero[:, :, None] | zero[:, None, :]] = 0
        return np.asarray(zero)

    # On the whole grid.

    def _solve_group(
        self, plan: Plan, group: slice, scale: Tensor, inverse: Tensor, u: Tensor, warm: bool
    ) -> None:
        reduction, together, groups = plan.reduction, plan.systems[1], self.workspace.groups
        if len(u) not in groups:
            groups[len(u)] = plan.allocate(len(u), scale)
        multigrid, hard = groups[len(u)][1], self._handover.hard[group]
        multigrid.assemble(reduction.medium.comparison_fields(scale), inverse)
        applied = self._applied(group, u.dtype)
        for first in range(0, len(reduction.solved), together):
            slots = slice(first, first + together)
            try:
                if not hard.all():
                    self._solve_cases(plan, group, slots, scale, u[:, slots], applied, warm)
                elif not warm:
                    u[:, slots].zero_()
            except Stalled:
                if not warm:  # the float64 solve starts from u, so leave no part of it unset
                    u[:, slots.stop :].zero_()
                raise
        multigrid.release()
        for cell in self.failures.keys() & range(group.start, group.stop):
            u[cell - group.start].zero_()
        reduction.complete(u)
        if reduction.sources and not hard.all():
            energies = plan.displacements(u, inverse).energies(scale)
            self.matrices[group] = reduction.effective(
                energies - applied.work(u) if applied else energies
            )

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
        reduction, (vectors, multigrid) = plan.reduction, self.workspace.groups[len(u)]
        cases, each = reduction.solved[slots], reduction.law.systems_per_case
        systems = group, slice(each * slots.start, each * slots.stop)
        stiffness = reduction.domain.stiffness(reduction.medium, scale, cases)

        def rhs(x: Tensor | None, out: Tensor, sums: Tensor) -> None:
            stiffness.residual(x, out, sums)
            if applied:
                applied.add_to_residual(cases, x, out, sums)

        def watch(monitor: Monitor) -> None:
            self._show(group.start, monitor)
            for cell in self.failures.keys() & range(group.start, group.stop):
                monitor.active[cell - group.start] = False  # another of its load cases has failed
            if not uses_paper(plan.options):  # that scheme is there to be seen as it is
                self._handover.watch(group, monitor, warm)

        def excuse(error: ConvergenceError, cells: Mask) -> bool:
            promoting = isinstance(error, Stalled) and u.dtype.itemsize < 8 and self._may_promote()
            if excused := self.criteria.may_fail and not promoting:
                for cell in np.flatnonzero(cells).tolist():
                    self.failures[group.start + cell] = str(error)
            return excused

        vectors.open(u, warm)
        (first,) = self._fetch(first_residuals(rhs, vectors, self.criteria, warm))
        eps, size = torch.finfo(u.dtype).eps, max(reduction.grid.shape)
        monitor = Monitor(self.criteria, self.magnitudes[systems], eps, size, watch, excuse=excuse)
        # A coarse cycle costs half a step, and from a cold start it saves a whole one.
        coarse_first = len(multigrid.levels) > 1 and not plan.options.plain_cycles
        coarse_cycle = functools.partial(multigrid.coarse_cycle, cases, vectors.active)
        try:
            conjugate_gradients(
                functools.partial(stiffness.product, active=vectors.active),
                functools.partial(multigrid.v_cycle, cases, vectors.active),
                rhs,
                vectors,
                monitor,
                warm=warm,
                first=first,
                head_start=coarse_cycle if coarse_first else None,
                plain_steps=plan.options.plain_cycles,
            )
        finally:
            vectors.close(u)
            self.steps[systems] += monitor.steps
        self.residuals[systems], self.errors[systems] = monitor.residuals(), monitor.errors()

    def _promote(self, group: slice, scale: Tensor, inverse: Tensor, u: Tensor) -> None:
        """Finish in float64 a group that has stalled in float32."""
        self.workspace.groups.clear()
        what = "this cell stalls in float32, and finishing it in float64"
        options = dataclasses.replace(self.plan.options, stencil_dtype=None)
        plan = choose_plan(self.plan.reduction, len(u), torch.float64, scale.device, options, what)
        wide = u.to(plan.home, torch.float64)
        self._solve_group(plan, group, scale.double(), inverse.double(), wide, warm=True)
        u.copy_(wide)
        self.workspace.groups.clear()
        self.promoted = True

    # On the solid alone.

    def _invert_diagonal(self, cell: int) -> None:
        reduction, medium = self.plan.reduction, self.plan.reduction.medium
        fields = medium.comparison_fields(self.scale[cell, None]), self.inverse_diagonal[cell, None]
        smoother.bound(medium.comparison, reduction.grid).invert(
            *fields, reduction.domain.stored.boundary
        )

    def _solid(self, cell: int) -> Solid:
        return Solid.gather(self.plan.reduction, self.scale[cell], self.inverse_diagonal[cell])

    def _solve_solid(self, cell: int, solid: Solid, guess: Tensor | None) -> Tensor:
        """Solve one cell, in each of the processes that share it, and return its packed vector."""
        plan, group = self.plan, slice(cell, cell + 1)
        reduction, domain, count = plan.reduction, plan.reduction.domain, len(self.steps[cell])
        # Its systems are cheap side by side, so a case that symmetry would give is solved too.
        systems = group, [*range(count), *[0] * reduction.cubic]
        applied = self._applied(group, torch.float64 if self._may_promote() else plan.dtype)
        if applied:
            applied = solid.pack_forces(applied)
        task = Task(
            applied,
            self.criteria,
            self.magnitudes[systems],
            self.steps[systems],
            collapsing=bool(self.errors[cell].max() >= 1),
            degree=plan.options.degree,
            may_promote=self._may_promote(),
            watch=functools.partial(self._show, cell),
        )
        failure = None
        with domain.together():
            try:
                solved = self.workspace.packed.solve(cell, solid, guess, task)
            except ConvergenceError as error:
                if not self.criteria.may_fail:
                    raise
                failure = str(error)
        if self.criteria.may_fail and domain.any(failure is not None):
            self.failures[cell] = failure or "the solve failed on another rank"
            solved = at_rest(solid, task)
        if reduction.sources:  # processes may round differently, so the first one decides
            energies = domain.stack(torch.from_numpy(solved.energies))[0].numpy()
            self.matrices[group] = reduction.effective(energies)
        for report, values in zip(
            (self.steps, self.residuals, self.errors),
            (task.steps, solved.residuals, solved.errors),
            strict=True,
        ):
            report[group] = values[:, :count]
        self.levels = solved.levels
        self.promoted |= solved.u.dtype != plan.dtype
        return solved.u

    # For both.

    def _applied(self, group: slice, dtype: torch.dtype) -> AppliedForces | None:
        """The applied cases' forces, if there are any. It fills in their magnitudes."""
        reduction = self.plan.reduction
        if not reduction.applied:
            return None
        applied, systems = self.forces_on(group, dtype), np.array(reduction.components) < 0
        self.magnitudes.energy[group, systems] = applied.energy
        self.magnitudes.force[group, systems] = applied.magnitude
        return applied

    def _may_promote(self) -> bool:
        """Whether the device has float64, and a float32 result can hold the accuracy asked for."""
        plan, criteria = self.plan, self.criteria
        asked = criteria.accuracy if criteria.tol is None else criteria.tol
        can_widen = plan.dtype == torch.float32 and wide_device(plan.device) == plan.device
        return plan.options.promote and can_widen and asked >= 1e-7

    def _show(self, cell: int, monitor: Monitor) -> None:
        which = f"cell {cell + 1} of {len(self.scale)}, " * (len(self.scale) > 1)
        self.progress.show(lambda: f"torch_homo: solving {which}{monitor.state()}")
