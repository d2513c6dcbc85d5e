"""Solving a design for its ``Response``. No other file of the driver names a physics."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from ...physics._reduced import ReducedCell
from ...physics._response import Response
from ...physics.conduction import Conduction
from ...physics.elasticity import Elasticity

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

    def solve(self, scale: Tensor, tol: float | None) -> Response:
        """The response of a reduced cell with these stiffness scales."""
        for cell in self.values():
            cell.settings = cell.settings._replace(tol=tol)
        return Response(**{name: cell(scale) for name, cell in self.items()})

    @property
    def cg_steps(self) -> int:
        """The conjugate-gradient iterations of the last solve."""
        return sum(cell.solver.report.iterations for cell in self.values() if cell.solver.report)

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
        return Response(**solved), notes
