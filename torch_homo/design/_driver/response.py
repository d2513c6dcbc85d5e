"""Solving a design for its ``Response``. No other file of the driver names a physics."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from ...physics._reduced import ReducedCell
from ...physics._response import Response
from ...physics.conduction import Conduction
from ...physics.elasticity import Elasticity
from .cells import Source

#: For each value of ``physics=``, the quantities (fields of a Response) that are solved. A user's
#: functions take them in this order.
PHYSICS = {
    "elasticity": ("stiffness",),
    "conduction": ("conductivity",),
    "both": ("stiffness", "conductivity"),
}
#: The physics that gives each quantity.
PHYSICS_OF = {physics.gives[0]: physics for physics in (Elasticity, Conduction)}


class Model(dict[str, ReducedCell]):
    """The solvers of one design, by quantity. They keep their warm starts between solves."""

    def solve(
        self, scales: Sequence[Tensor], tol: float | None, sources: Sequence[Source] = ()
    ) -> list[Response]:
        """The responses, on the host, of reduced cells with these stiffness scales.

        They are solved as one batch, and so share their launches and waits. Each gets its source,
        if there are any, as its ``cell``.
        """
        batch = scales[0][None] if len(scales) == 1 else torch.stack(list(scales))  # avoids a copy
        for cell in self.values():
            cell.settings = cell.settings._replace(tol=tol)
        solutions = {name: cell.solved(batch) for name, cell in self.items()}
        solved = Response(**{name: each[0] for name, each in solutions.items()})
        responses = [solved.map(operator.itemgetter(index)) for index in range(len(scales))]
        for index, source in enumerate(sources):
            if "stiffness" in self:
                _, derivatives, *saved = solutions["stiffness"]
                own = (derivatives, *(each[index] for each in saved))
                source = dataclasses.replace(source, solution=own)
            responses[index] = dataclasses.replace(responses[index], cell=source)
        return responses

    @property
    def cg_steps(self) -> int:
        """The conjugate-gradient iterations of the last solve, summed over its cells."""
        reports = (cell.solver.report for cell in self.values())
        return sum(int(report.steps.max(-1).sum()) for report in reports if report)

    def solve_tightly(self, scale: Tensor) -> tuple[Response, list[str]]:
        """The response to the accuracy of a final result, and the solvers' notes on it."""
        accuracy = 1e-5 if scale.dtype == torch.float32 else 1e-8
        solved, notes = {}, list[str]()
        for name, cell in self.items():
            options = dataclasses.replace(cell.settings.options, accuracy=accuracy)
            cell.settings = cell.settings._replace(tol=None, solver=options)
            solved[name] = cell(scale)
            notes += cell.solver.report.notes if cell.solver.report else ()
            cell.solver.reset()  # frees its memory before the next solver allocates
        return Response(**solved).to(scale.device), notes
