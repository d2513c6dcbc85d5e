"""Solving cells on their solid alone, with the levels that are kept from solve to solve."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core import memory
from ..._core.arrays import Array
from ..cg import conjugate_gradients
from ..loads import AppliedForces
from ..magnitudes import Magnitudes
from ..report import Stalled
from ..stopping import Monitor, StoppingCriteria, Watcher
from ..symmetry.reduction import Reduction
from ..vectors import Ratio, Vectors
from . import costs
from .cycle import Cycle
from .factor import SHIFTS, shift_for
from .hierarchy import Hierarchy
from .sparse import Indices
from .storage import Solid
from .systems import Systems

#: The levels of a batch's cells are kept while they have at most this many nodes together.
_KEPT_NODES = 4_000_000
#: A solve that is forecast to take more steps than this looks for a finer level to factor.
_SLOW_STEPS = 18
#: A cell with a very soft phase changes to float64 once an energy is below this share of its first
#: value, so that the soft phase may matter. With up to ``_FEW_NODES`` nodes it starts in float64.
_COLLAPSED, _FEW_NODES = 1e-4, 50_000
#: The shift of the last attempt: too large to converge fast, and too large to magnify rounding.
_SAFE_SHIFT = 1e-3
_TOO_LARGE = "the solid of this cell", "use a coarser grid, or a symmetry"


@dataclass(frozen=True)
class Task:
    """What is asked of one cell. All its stored load cases are solved.

    Attributes:
        applied: the applied cases' forces, on the solid's nodes.
        steps: the CG steps that have been spent on each system. The solve adds its own.
        collapsing: whether those steps suggest that an energy may fall to nearly zero.
        degree: the least number of Jacobi steps on the finest level.
        may_promote: whether a float32 cell may be solved in float64.
    """

    applied: AppliedForces | None
    criteria: StoppingCriteria
    magnitudes: Magnitudes
    steps: Indices
    collapsing: bool
    degree: int
    may_promote: bool
    watch: Watcher


class Solved(NamedTuple):
    """The packed displacements, their mutual energies, and what a report says of each system."""

    u: Tensor
    energies: Array
    residuals: Array
    errors: Array
    levels: tuple[tuple[int, ...], ...]


class PackedSolver:
    """Keeps each cell's levels for the next solve, if it may ``remember``."""

    def __init__(self, remember: bool) -> None:
        self._remember = remember
        self._kept: dict[int, Hierarchy] = {}

    def forget(self) -> None:
        self._kept.clear()

    def refill(self, cell: int, solid: Solid) -> bool:
        """Whether the levels of the last solve serve this one. If not, they are dropped."""
        kept = self._kept.pop(cell, None)
        if kept and kept.refill(solid.nodes, solid.scale, solid.inverse_diagonal):
            self._kept[cell] = kept
        return cell in self._kept

    def solve(self, cell: int, solid: Solid, guess: Tensor | None, task: Task) -> Solved:
        """Solve from ``guess``, which is overwritten, or from zero."""
        self.refill(cell, solid)
        hierarchy, u = self._kept.pop(cell, None), guess
        if not len(solid.nodes):
            return at_rest(solid, task)
        for systems, shift in _attempts(solid, task, hierarchy):
            try:
                hierarchy = hierarchy or _hierarchy(solid, systems, shift)
                warm, spent = u is not None, int(task.steps.max())
                u = systems.vector(len(solid.nodes)).zero_() if u is None else u.to(systems.dtype)
                u = u.view(len(u), systems.size, systems.count)
                solved = _iterate(hierarchy, solid, u, warm, task)
                break
            except _Widen:
                hierarchy = None
            except Stalled:
                if shift == _SAFE_SHIFT:
                    raise
                hierarchy = u = None  # pieces may have drifted so far that rounding spoils u
        assert hierarchy is not None
        hierarchy.record(int(task.steps.max()) - spent)
        others = sum(each.fine.nodes for each in self._kept.values())
        room = not others or others + len(solid.nodes) <= _KEPT_NODES
        if self._remember and room and shift != _SAFE_SHIFT:
            self._kept[cell] = hierarchy
        return solved


def systems_of(reduction: Reduction, dtype: torch.dtype, device: torch.device) -> Systems:
    return Systems(reduction.law, reduction.cases, reduction.grid.boundary, dtype, device)


def bytes_of(systems: Systems, nodes: float) -> float:
    return costs.packed_bytes(nodes, systems.size, systems.count, systems.dtype.itemsize)


def _hierarchy(solid: Solid, systems: Systems, shift: float) -> Hierarchy:
    memory.require(bytes_of(systems, len(solid.nodes)), solid.device, *_TOO_LARGE)
    fields = solid.nodes, solid.scale, solid.inverse_diagonal
    return Hierarchy(solid.reduction.grid, solid.reduction.medium, systems, *fields, shift)


def _attempts(solid: Solid, task: Task, kept: Hierarchy | None) -> list[tuple[Systems, float]]:
    """The precision and the shift to solve with, and those to fall back on if rounding wins."""
    own = systems_of(solid.reduction, solid.scale.dtype, solid.device)
    kinds = [own, dataclasses.replace(own, dtype=torch.float64)][: 1 + task.may_promote]
    if kept:
        kinds = kinds[kept.systems != own :] or [kept.systems]
    elif task.collapsing or len(solid.nodes) <= _FEW_NODES:
        kinds = kinds[_may_widen(own, len(solid.nodes), task) :]
    softest = float(task.magnitudes.softest.min())
    return [*((each, shift_for(each.dtype, softest)) for each in kinds), (kinds[-1], _SAFE_SHIFT)]


def _may_widen(systems: Systems, nodes: int, task: Task) -> bool:
    """Whether float64 may be needed, is allowed, and fits.

    Float32 cannot tell the motion of a stiff piece in a very soft phase from a free one.
    """
    floating = task.magnitudes.softest.min() < 10 * SHIFTS[torch.float32][0]
    needed = bytes_of(dataclasses.replace(systems, dtype=torch.float64), nodes)
    allowed = task.may_promote and systems.dtype == torch.float32
    return allowed and bool(floating) and memory.fits(needed, systems.device)


def at_rest(solid: Solid, task: Task) -> Solved:
    """No displacements and no energy, for a cell that is empty or has been given up."""
    systems = systems_of(solid.reduction, solid.scale.dtype, solid.device)
    zeros = np.zeros(task.steps.shape)
    energies = np.zeros((1, systems.count, systems.count))
    u = systems.vector(len(solid.nodes)).zero_()
    return Solved(u, energies, zeros, zeros, (solid.reduction.grid.shape,))


class _Widen(Exception):
    """The soft phase may carry the load, so the solve must go on in float64."""


class _Restart(Exception):
    """The levels have changed, so CG must begin again from its present solution."""


def _iterate(hierarchy: Hierarchy, solid: Solid, u: Tensor, warm: bool, task: Task) -> Solved:
    """Run CG in ``u``, and improve the levels whenever that is cheaper than going on."""
    fine, systems = hierarchy.fine, hierarchy.systems
    applied, may_widen = task.applied, _may_widen(systems, fine.nodes, task)

    def rhs(x: Tensor | None, out: Tensor, sums: Tensor) -> None:
        fine.force(x, out, sums)
        if applied:
            fields = None if x is None else systems.as_field(x), systems.as_field(out)
            applied.add_to_residual(systems.cases, *fields, sums)

    def improve(monitor: Monitor) -> None:
        task.watch(monitor)
        collapsed = monitor.active & (monitor.energy < _COLLAPSED * task.magnitudes.energy)
        if may_widen and collapsed.any():
            raise _Widen
        if (taken := monitor.effective_steps) < 3 or not monitor.active.any():
            return
        # A forecast is trusted only so far beyond the steps that have been seen.
        to_go = min(monitor.steps_to_go().max(), 8 * taken)
        step = cycle.work * task.magnitudes.slowdown
        if hierarchy.stale:
            if step * to_go / 2 > costs.set_up(fine.nodes, systems.size):
                hierarchy.rebuild()
                raise _Restart
        elif taken + to_go > _SLOW_STEPS and to_go > 3:
            work = step * max(to_go, taken) / 2
            if work > 2 * hierarchy.most_work and hierarchy.strengthen(work):
                raise _Restart

    # The levels may have grown larger than was estimated. Each has about four work vectors.
    nodes = sum(level.nodes for level in (fine, *hierarchy.coarse))
    memory.require(4 * nodes * u[0].nbytes, u.device, *_TOO_LARGE)
    vectors = _PackedVectors(systems, u)
    eps, size = torch.finfo(u.dtype).eps, max(solid.reduction.grid.shape)
    while True:
        cycle = Cycle(hierarchy, task.degree)
        direct = any(level.factor for level in (fine, *hierarchy.coarse))
        magnitudes = dataclasses.replace(task.magnitudes, shift=hierarchy.shift if direct else 1)
        monitor = Monitor(task.criteria, magnitudes, eps, size, improve, int(task.steps.max()))
        try:
            head_start = cycle.coarse_first if hierarchy.coarse and not fine.factor else None
            conjugate_gradients(
                fine.product, cycle, rhs, vectors, monitor, warm=warm, head_start=head_start
            )
            break
        except _Restart:
            warm = True
        finally:
            task.steps[...] += monitor.steps
    energies = fine.energies(u)[None] - (applied.work(systems.as_field(u)) if applied else 0)
    levels = solid.reduction.grid.shape, *(level.places.shape for level in hierarchy.coarse)
    return Solved(u, energies, monitor.residuals(), monitor.errors(), levels)


class _PackedVectors(Vectors):
    """CG's vectors, ``[node, component, system]``."""

    def __init__(self, systems: Systems, u: Tensor) -> None:
        self.u, self._ops = u, ops_for(u.device)
        self.r, self.z, self.spare, self.direction = (systems.vector(len(u)) for _ in range(4))
        self._allocate_scalars(1, systems.count)

    def zero_solution(self, cell: int, system: int) -> None:
        self.u[..., system].zero_()

    def _redirect(self, p: Tensor, z: Tensor, beta: Ratio) -> None:
        self._ops.packed_redirect(p, z, beta.values().to(p))

    def advance(self, p: Tensor, q: Tensor, alpha: Ratio, rr: Tensor) -> None:
        self._ops.packed_advance(self.u, self.r, p, q, alpha.values().to(p), rr)
