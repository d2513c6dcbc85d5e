"""The stiffness matrix K of a group of cells. The kernels apply it without assembling it."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .grid import Grid
from .medium import Medium


class Stiffness:
    """K of the cells ``scale``, with the conditions that these load cases have on mirror planes."""

    def __init__(self, grid: Grid, medium: Medium, scale: Tensor, cases: Sequence[int]) -> None:
        self.scale, self.cases, self.ops = scale, cases, medium.ops(scale.device)
        self.boundary, self.element = grid.boundary, medium.element(grid.edges, scale)

    def product(self, x: Tensor, out: Tensor, sums: Tensor, active: Tensor | None = None) -> None:
        """A :data:`cg.Operator`. It may skip the systems that are not ``active``."""
        self.ops.product(self.scale, x, out, sums, active, self.boundary, self.cases, *self.element)

    def residual(self, u: Tensor | None, out: Tensor, sums: Tensor) -> None:
        """The :data:`cg.RightHandSide` of the load cases' mean strains."""
        self.ops.force(self.scale, u, out, sums, self.boundary, self.cases, *self.element)
