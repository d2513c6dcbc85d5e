"""A physics with its settings: it checks a field, runs the solver, and feeds autograd."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import Array
from .._solver.cell import CellSolver, Solution
from .._solver.loads import Load, NodalForces
from .._solver.options import Solver
from .._solver.stopping import StoppingCriteria
from .._solver.symmetry import orbits
from .._solver.symmetry.reduction import Reduction
from ..materials import Constants
from ._autograd import solved
from ._phases import Phases
from ._physics import Physics

NEGATIVE_SCALE = "it multiplies a material and cannot be negative, so clamp it at 0"
_DEFAULT_OPTIONS = Solver()

#: For the key of each live module, a weak reference to the method that gives its problem. This is
#: how a compiled graph, which holds only the key, finds it.
MODULES: dict[int, Any] = {}


class Settings(NamedTuple):
    """The keyword arguments of :func:`homogenize`, which every physics shares."""

    symmetry: str | None = None
    cell_size: float | Sequence[float] | None = None
    tol: float | None = None
    solver: Solver | None = None

    @property
    def options(self) -> Solver:
        return _DEFAULT_OPTIONS if self.solver is None else self.solver

    def check(self) -> None:
        if not isinstance(self.options, Solver):
            raise TypeError(f"solver must be a Solver(...) or None, not {self.solver!r}")
        if self.tol is not None and arguments.positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is a relative residual and must be below 1, not {self.tol}")
        orbits.check_name(self.symmetry)
        arguments.voxel_edges(self.cell_size, (1, 1, 1))

    def criteria(self, default_accuracy: float) -> StoppingCriteria:
        tol, options = None if self.tol is None else float(self.tol), self.options
        return StoppingCriteria(tol, options.accuracy or default_accuracy, options.max_iterations)


@dataclass
class CellProblem:
    """Call it to get a differentiable result, or use :meth:`solve` for the solution under any load.

    Attributes:
        solver: has the workspace, the warm start and the report, and may outlive the problem.
        whole_shape: if it is given, fields are only the reduced cell of a cell of this shape, and
            their symmetry is not checked.
    """

    physics: type[Physics]
    settings: Settings
    solver: CellSolver = dataclasses.field(default_factory=CellSolver)
    whole_shape: tuple[int, ...] | None = None

    def __call__(self, scale: Field, constants: Constants) -> Tensor:
        forward = functools.partial(self.forward, constants)
        return solved(forward, self.as_field(scale), constants.table)

    def forward(
        self, constants: Constants, field: Tensor, table: Tensor, needs_grad: bool
    ) -> tuple[Any, ...]:
        """With ``constants`` bound, an :data:`_autograd.Solve`. ``table`` replaces their table."""
        physics, double = self.physics, field.dtype == torch.float64
        phases = physics.phases(constants._replace(table=table))
        # The error of a gradient is the square root of that of C.
        accuracy = 1e-14 if double and needs_grad else physics.accuracies[double]
        solution = self.solve(field, phases, phases.load(), accuracy)
        effective, batch = physics.effective(phases, solution), phases.batch_of(field.shape)
        if not np.abs(effective.value).max() <= torch.finfo(field.dtype).max:
            raise ValueError(f"the result overflows {field.dtype}; use a larger unit, or float64")
        result = torch.from_numpy(effective.value).view(*batch, *physics.result_shape)
        saved = (solution.inverse_diagonal, self.solver.lend(solution.u))
        return (
            result.to(field.dtype, copy=True).to(field.device, non_blocking=True),
            effective.gradient,
            *(each.view(*batch, *each.shape[1:]) for each in saved),
        )

    def solve(self, field: Tensor, phases: Phases, load: Load, accuracy: float) -> Solution:
        """Check the field and solve it under a load. ``accuracy`` is the default accuracy."""
        symmetry = self.settings.symmetry
        reduction = self.prepare(field, phases, load, symmetry)
        criteria, peaks = self.settings.criteria(accuracy), self.checked_peaks(field)
        weights, sizes = phases.weights_of(field), phases.mixture.sizes
        peak = (peaks.reshape(len(weights), -1) * sizes).max(1)
        run = functools.partial(
            self._run, phases.batch_of(field.shape), phases, peak, load, criteria
        )
        if symmetry is None or not reduction.whole:
            return run(weights)
        fields, domain = weights.flatten(0, 1), reduction.domain
        gaps = orbits.check_images(reduction.images(fields), symmetry, peaks, "scale", domain.stack)
        solution = run(reduction.reduce(weights))
        # An asymmetry that is mere rounding beside the stiffest voxel may be real in a soft phase.
        # If it could show in the result, compare each voxel with its images on its own scale.
        mismatch = gaps.reshape(len(weights), -1) @ sizes
        diagonal = solution.matrix.diagonal(0, 1, 2)[:, : len(reduction.sources)]
        softest = diagonal.min(1) if reduction.sources else 0.0
        if (mismatch > max(criteria.accuracy, 1e-8) * softest).any():
            tolerance = criteria.accuracy**0.5 / 100
            for _, part, image in reduction.images(fields):
                if domain.any(not ((part - image).abs_() <= tolerance * part).all()):
                    self.prepare(field, phases, load, None)
                    return run(weights)
        return solution

    def displacements(
        self, field: Tensor, phases: Phases, forces: Tensor, accuracy: float
    ) -> Tensor:
        """``[cell, 3, x, y, z]``: the periodic displacements of the nodes under any nodal forces.

        :class:`NodalForces` says what those must be. The unit of length is a voxel's shortest edge,
        and each piece of the solid is displaced by an arbitrary rigid motion besides.
        """
        load = NodalForces(forces)
        solution = self.solve(field, phases, load, accuracy)
        reduction = solution.plan.reduction
        factors = np.tile(load.unit / solution.unit, len(reduction.loads))
        return reduction.fluctuation(solution.on_grid(), factors, field.device)

    def prepare(
        self, field: Tensor, phases: Phases, load: Load, symmetry: str | None, extra_bytes: int = 0
    ) -> Reduction:
        """Check all but the field's values, and plan the solve. Nothing large is allocated."""
        reduction = self.reduction_of(field, phases, load, symmetry)
        cells = math.prod(phases.batch_of(field.shape))
        what = f"a field of shape {(*field.shape[:-3], *reduction.shape)}"
        options = self.settings.options
        self.solver.prepare(reduction, field, cells, options, what, extra_bytes)
        assert self.solver.plan is not None
        return self.solver.plan.reduction

    # The steps that ``_slabs/problem.py`` overrides.

    def as_field(self, scale: Field) -> Tensor:
        return arguments.as_field(scale, "scale")

    def cell_shape(self, field: Tensor) -> tuple[int, ...]:
        return self.whole_shape or tuple(field.shape[-3:])

    def reduction_of(
        self, field: Tensor, phases: Phases, load: Load, symmetry: str | None
    ) -> Reduction:
        self.settings.check()
        phases.batch_of(field.shape)
        orbits.check_shape(symmetry, shape := self.cell_shape(field))
        phases.check_solver(self.settings.options)
        if symmetry is not None:
            phases.check_symmetry(symmetry, field.dtype)
        edges, whole = arguments.voxel_edges(self.settings.cell_size, shape), not self.whole_shape
        return Reduction(symmetry, shape, edges, phases.mixture.medium, load.cases(symmetry), whole)

    def checked_peaks(self, field: Tensor) -> Array:
        """The largest value of each phase of each cell. Raises on an invalid value."""
        return arguments.check_values(field, "scale", NEGATIVE_SCALE)

    def _run(
        self,
        batch: Sequence[int],
        phases: Phases,
        peak: Array,
        load: Load,
        criteria: StoppingCriteria,
        weights: Tensor,
    ) -> Solution:
        """Solve the reduced cells, and set the report."""
        self.solver.report = None
        # A workspace made in inference mode could not be written to outside it.
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(weights.device.type, enabled=False),
        ):
            solution = self.solver.solve(weights, phases.mixture, peak, load, criteria)
        report = solution.report
        self.solver.report = dataclasses.replace(
            report,
            steps=report.steps.reshape(*batch, -1),
            residuals=report.residuals.reshape(*batch, -1),
            errors=report.errors.reshape(*batch, -1),
            notes=self._notes(solution),
        )
        return solution

    def _notes(self, solution: Solution) -> tuple[str, ...]:
        zero, reduction = solution.zero_stiffness, solution.plan.reduction
        if not zero.any():
            return ()
        rows = reduction.law.components_of(reduction.loads)
        names = ", ".join(reduction.law.components[rows[i]] for i in np.flatnonzero(zero.any(0)))
        where = "" if len(zero) == 1 else f" in {zero.any(1).sum()} of {len(zero)} cells"
        return (self.physics.zero_note.format(directions=names + where),)
