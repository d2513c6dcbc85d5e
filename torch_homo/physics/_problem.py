"""A physics with its settings: it checks a field, runs the solver, and feeds autograd."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import Array, moved
from .._solver.cell import CellSolver, Solution
from .._solver.loads import Load
from .._solver.paper.scheme import uses_paper
from .._solver.report import AccuracyWarning
from .._solver.symmetry import orbits
from .._solver.symmetry.reduction import Reduction
from .._solver.turn import UNTURNED, Turn
from ..materials import Constants
from ._adjoint import Adjoint
from ._autograd import Derivatives, solved
from ._phases import Phases
from ._physics import Physics
from ._settings import Settings

NEGATIVE_SCALE = "it multiplies a material and cannot be negative, so clamp it at 0"
_INVALID_VALUE = "scale has a NaN, an infinite or a negative value"
#: A solve warns if an entry's estimated error is above both this and ten times its ``tol``.
_POOR_ACCURACY = 0.5

#: For the key of each live module, a weak reference to the method that gives its problem. This is
#: how a compiled graph, which holds only the key, finds it.
MODULES: dict[int, Any] = {}


@dataclass
class CellProblem:
    """Call it to get a differentiable result, or use :meth:`solve` for the solution under any load.

    Attributes:
        solver: has the workspace, the warm start and the report, and may outlive the problem.
        whole_shape: if it is given, fields are a design's: only the reduced cell of a cell of this
            shape, and trusted to be symmetric and in [0, 1]. Results then stay on the host.
        split: that of :class:`Reduction`.
    """

    physics: type[Physics]
    settings: Settings
    solver: CellSolver = dataclasses.field(default_factory=CellSolver)
    whole_shape: tuple[int, ...] | None = None
    split: bool = False

    def __call__(self, scale: Field, constants: Constants) -> Tensor:
        return self.solved(self.as_field(scale), constants)[0]  # type: ignore[no-any-return]

    def solved(self, field: Tensor, constants: Constants) -> tuple[Any, ...]:
        """The differentiable result, its :class:`Derivatives`, and the solution's tensors."""
        return solved(functools.partial(self.forward, constants), field, constants.table)

    def forward(
        self, constants: Constants, field: Tensor, table: Tensor, needs_grad: bool
    ) -> tuple[Any, ...]:
        """With ``constants`` bound, an :data:`_autograd.Solve`. ``table`` replaces their table."""
        physics, double = self.physics, field.dtype == torch.float64
        phases = physics.phases(constants._replace(table=table), self.turn_for(field))
        # The error of a gradient is the square root of that of C.
        accuracy = 1e-14 if double and needs_grad else physics.accuracies[double]
        batch = phases.batch_of(field.shape)
        with self.solver.lock:
            solution = self.solve(field, phases, phases.load(), accuracy)
            effective = physics.effective(phases, solution, self.settings.may_fail)
            self._report_failures(effective.failures)
            for cell in effective.failures:  # to every derivative, a failed cell is void
                solution.inverse_diagonal[cell] = 0
            saved = (solution.inverse_diagonal, self.solver.lend(solution.u))
        result = torch.from_numpy(effective.result()).view(*batch, *physics.result_shape)
        adjoint = Adjoint(solution.plan, phases, self.settings)
        home = result.device if self.whole_shape else field.device
        return (
            moved(result.to(field.dtype), home),
            Derivatives(effective.gradient, physics.no_adjoint or adjoint),
            *(each.view(*batch, *each.shape[1:]) for each in saved),
        )

    def solve(self, field: Tensor, phases: Phases, load: Load, accuracy: float) -> Solution:
        """Check the field and solve it under a load. ``accuracy`` is the default accuracy.

        The field is in the user's axes. The load and the solution are in those of ``phases``.
        """
        symmetry, sizes, amounts = self.settings.symmetry, phases.mixture.sizes, field
        if deviations := phases.mixture.medium.deviations:  # they may be negative
            sizes, amounts = sizes[:-deviations], field[..., :-deviations, :, :, :]
        reduction = self.prepare(field, phases, load, symmetry)
        criteria, weights = self.settings.criteria(accuracy), phases.weights_of(field)
        trusted = np.ones(field.shape[:-3]).ravel()
        peaks = trusted if self.whole_shape else self.checked_peaks(amounts)
        gaps = {}
        invalid = dict.fromkeys(np.flatnonzero(np.isinf(peaks)).tolist(), _INVALID_VALUE)
        if symmetry is not None and reduction.whole:
            images = reduction.images(weights.flatten(0, 1))
            gaps = orbits.mismatches(images, reduction.domain.stack)
            gaps = {what: np.where(np.isinf(peaks), 0, gap) for what, gap in gaps.items()}
            invalid |= orbits.broken_promises(gaps, symmetry, peaks, field.dtype, "scale")
        if invalid and not self.settings.may_fail:
            raise ValueError(next(iter(invalid.values())))
        failures = {index // len(sizes): why for index, why in invalid.items()}
        peaks = peaks.reshape(len(weights), -1)
        if failures:  # these cells are solved as void
            weights = weights.clone()
            for cell in failures:
                weights[cell], peaks[cell] = 0, 0

        def run(cells: Tensor) -> Solution:
            self.solver.report, cells = None, phases.turn.field(cells)
            # A workspace made in inference mode could not be written to outside it.
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                torch.autocast(cells.device.type, enabled=False),
            ):
                peak = (peaks * sizes).max(1)
                solution = self.solver.solve(cells, phases.mixture, peak, load, criteria)
            solution.failures.update(failures)
            self._report(solution, phases.batch_of(field.shape))
            return solution

        solution = run(reduction.reduce(weights) if symmetry and reduction.whole else weights)
        if gaps and _asymmetry_shows(solution, weights, gaps, sizes, criteria.accuracy):
            self.prepare(field, phases, load, None)
            solution = run(weights)
        self._warn_if_inaccurate(solution)
        return solution

    def prepare(
        self, field: Tensor, phases: Phases, load: Load, symmetry: str | None, extra_bytes: int = 0
    ) -> Reduction:
        """Check all but the field's values, and plan the solve. Nothing large is allocated."""
        reduction = self.reduction_of(field, phases, load, symmetry)
        cells = math.prod(phases.batch_of(field.shape))
        what = f"a field of shape {(*field.shape[:-3], *phases.turn.back.triple(reduction.shape))}"
        options = self.settings.options
        self.solver.prepare(reduction, phases.turn.field(field), cells, options, what, extra_bytes)
        assert self.solver.plan is not None
        return self.solver.plan.reduction

    # The steps that ``_slabs/problem.py`` overrides.

    def as_field(self, scale: Field) -> Tensor:
        return arguments.as_field(scale, "scale")

    def turn_for(self, field: Tensor) -> Turn:
        """A GPU's threads fill a plane of any shape, and the paper's colours follow the axes."""
        if not field.is_cpu or (turn := Turn.best_for(self.cell_shape(field))) == UNTURNED:
            return UNTURNED
        self.settings.check()
        return UNTURNED if uses_paper(self.settings.options) else turn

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
        turn, medium, cases = phases.turn, phases.mixture.medium, load.cases
        return Reduction(
            symmetry, turn.triple(shape), turn.triple(edges), medium, cases, whole, turn, self.split
        )

    def checked_peaks(self, field: Tensor) -> Array:
        return peaks_of(field, self.settings.may_fail)

    def _report(self, solution: Solution, batch: Sequence[int]) -> None:
        report = solution.report
        self.solver.report = dataclasses.replace(
            report,
            steps=report.steps.reshape(*batch, -1),
            residuals=report.residuals.reshape(*batch, -1),
            errors=report.errors.reshape(*batch, -1),
            notes=self._notes(solution),
            failed=np.zeros(batch, bool),
        )

    def _report_failures(self, failures: dict[int, str]) -> None:
        if failures and (report := self.solver.report):
            report.failed.flat[list(failures)] = True
            notes = (f"cell {cell} has failed: {failures[cell]}" for cell in sorted(failures))
            self.solver.report = dataclasses.replace(report, notes=(*report.notes, *notes))

    def _warn_if_inaccurate(self, solution: Solution) -> None:
        # A reduced cell is a design's, whose result is solved tightly in the end.
        if self.settings.tol is None or self.solver.warned or self.whole_shape:
            return
        errors = np.delete(solution.report.errors, list(solution.failures), 0)
        if (errors > max(_POOR_ACCURACY, 10 * self.settings.tol)).any():
            self.solver.warned = True
            warnings.warn(
                f"tol={self.settings.tol:g} is met, but the result may be off by tens of percent, "
                "and its gradient by more: a small residual says little where members bend or "
                "phases differ greatly; pass solver=Solver(accuracy=1e-2) in place of tol",
                AccuracyWarning,
                stacklevel=2,
            )

    def _notes(self, solution: Solution) -> tuple[str, ...]:
        zero, reduction = solution.zero_stiffness.copy(), solution.plan.reduction
        zero[list(solution.failures)] = False
        if not zero.any():
            return ()
        rows = reduction.law.components_of(reduction.loads)
        of_user = reduction.turn.order(len(reduction.law.components))
        slack = sorted(of_user[rows[i]] for i in np.flatnonzero(zero.any(0)))
        names = ", ".join(reduction.law.components[component] for component in slack)
        where = "" if len(zero) == 1 else f" in {zero.any(1).sum()} of {len(zero)} cells"
        return (self.physics.zero_note.format(directions=names + where),)


def peaks_of(field: Tensor, may_fail: bool, first: int = 0) -> Array:
    """The largest value of each phase of each cell.

    An invalid value raises, or else makes that infinite. ``first`` is the first plane of a slab.
    """
    if not may_fail:
        return arguments.check_values(field, "scale", NEGATIVE_SCALE, first)
    low, high = arguments.extremes(field.detach())
    return np.where(low >= 0, high, np.inf)


def _asymmetry_shows(
    solution: Solution, weights: Tensor, gaps: dict[str, Array], sizes: Array, accuracy: float
) -> bool:
    """An asymmetry that is mere rounding beside the stiffest voxel may be real in a soft phase.

    If it could show in the result, compare each voxel with its images on its own scale.
    """
    reduction = solution.plan.reduction
    mismatch = np.max(list(gaps.values()), 0).reshape(len(weights), -1) @ sizes
    mismatch[list(solution.failures)] = 0
    diagonal = solution.matrix.diagonal(0, 1, 2)[:, : len(reduction.sources)]
    softest = diagonal.min(1) if reduction.sources else 0.0
    return bool((mismatch > max(accuracy, 1e-8) * softest).any()) and any(
        reduction.domain.any(not ((part - image).abs_() <= accuracy**0.5 / 100 * part).all())
        for _, part, image in reduction.images(weights.flatten(0, 1))
    )
