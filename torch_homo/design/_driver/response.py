"""Solving a design for its ``Response``. No other file of the driver names a solver class."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from ...physics._reduced import Reduced
from ...physics._response import Response
from ...physics.conduction import ReducedConductivityHomogenizer
from ...physics.elasticity import ReducedHomogenizer

#: For each value of ``physics=``, the quantities (fields of a Response) that are solved. A user's
#: functions take them in this order.
PHYSICS = {
    "elasticity": ("stiffness",),
    "conduction": ("conductivity",),
    "both": ("stiffness", "conductivity"),
}
#: The module that solves a reduced cell for each quantity.
SOLVERS = {
    "stiffness": ReducedHomogenizer,
    "conductivity": ReducedConductivityHomogenizer,
}


class Model(dict[str, Reduced]):
    """The solvers of one design, by quantity. They keep their warm starts between solves."""

    def solve(self, scale: Tensor, tol: float | None) -> Response:
        """The response of a reduced cell with these stiffness scales."""
        for solver in self.values():
            solver.tol = tol
        return Response(**{name: solver(scale) for name, solver in self.items()})

    @property
    def cg_steps(self) -> int:
        """The conjugate-gradient iterations of the last solve."""
        return sum(solver.report.iterations for solver in self.values() if solver.report)

    def solve_tightly(self, scale: Tensor) -> tuple[Response, list[str]]:
        """The response to the accuracy of a final result, and the solvers' notes on it."""
        accuracy = 1e-5 if scale.dtype == torch.float32 else 1e-8
        solved, notes = {}, list[str]()
        for name, solver in self.items():
            solver.tol, solver.solver = None, dataclasses.replace(solver.solver, accuracy=accuracy)
            solved[name] = solver(scale)
            notes += solver.report.notes if solver.report else ()
            solver.reset()  # frees its memory before the next solver allocates
        return Response(**solved), notes
