"""What is solved for a design: its stiffness, its conductivity, or both."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ...physics._reduced import ReducedCell

#: Each physics, and the sizes of its matrices: C is 6 x 6, and the conductivity k 3 x 3.
PHYSICS = {"elasticity": (6,), "conduction": (3,), "both": (6, 3)}


def split(response: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """C and k from a response, which has those that were solved as blocks on its diagonal."""
    size = response.shape[-1]
    return None if size == 3 else response[:6, :6], None if size == 6 else response[-3:, -3:]


def solved(response: Tensor) -> list[Tensor]:
    """Those of C and k that the response has, as a user's functions take them."""
    return [matrix for matrix in split(response) if matrix is not None]


class Model:
    """The solvers of one design, which keep their warm starts from step to step."""

    def __init__(self, solvers: Sequence[ReducedCell]) -> None:
        self.solvers = list(solvers)

    def __call__(self, scale: Tensor, tol: float | None) -> Tensor:
        """The response of a reduced cell."""
        for solver in self.solvers:
            solver.settings = solver.settings._replace(tol=tol)
        blocks = [solver(scale) for solver in self.solvers]
        return blocks[0] if len(blocks) == 1 else torch.block_diag(*blocks)  # type: ignore[no-any-return]

    @property
    def cg_steps(self) -> int:
        return sum(
            solver.solver.report.iterations for solver in self.solvers if solver.solver.report
        )


def solve_tightly(solver: ReducedCell, scale: Tensor) -> tuple[Tensor, tuple[str, ...]]:
    """A cell's matrix and the notes on it. The solver's memory is free afterwards."""
    accuracy = 1e-5 if scale.dtype == torch.float32 else 1e-8
    options = dataclasses.replace(solver.settings.options, accuracy=accuracy)
    solver.settings = solver.settings._replace(tol=None, solver=options)
    matrix = solver(scale)
    assert solver.solver.report is not None
    notes = solver.solver.report.notes
    solver.solver.reset()
    return matrix, notes
