"""The paper's levels: eight-colour block Gauss-Seidel, and stored Galerkin stencils."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core import memory
from ..._core.arrays import wide_device
from ..grid import Grid
from ..medium import Medium
from ..multigrid.levels import Cases, ElementLevel, Level


class _GaussSeidel(Level):
    """Smooths by one sweep before the coarse correction, and one in reverse order after it."""

    def presmooth(self, cases: Cases) -> None:
        self.x.zero_()
        self._sweep(cases, reverse=False)

    def postsmooth(self, cases: Cases, coarse: Level | None, sums: Tensor | None) -> None:
        if coarse and (correction := coarse.correct(self)):
            self.ops.prolong(correction[0], self.spare, correction[1], self.grid.boundary)
            self.x += self.spare
        self._sweep(cases, reverse=True)
        set_dot(self, sums)

    def _sweep(self, cases: Cases, reverse: bool) -> None:
        fields = (self.scale, stencil_of(self), self.b, self.x)
        self.ops.gauss_seidel(*fields, reverse, self.grid.boundary, cases, *self.element)


class GaussSeidelLevel(_GaussSeidel, ElementLevel):
    """The fine operator on a field of elements, with Gauss-Seidel in place of Jacobi."""


class StencilLevel(_GaussSeidel):
    """``R K P`` of the finer level, stored as 27 blocks of 3 x 3 for each node.

    Each node's blocks are divided by its entry in ``scale``, so that float16 can hold them.
    """

    def __init__(
        self, grid: Grid, medium: Medium, systems: tuple[int, int], like: Tensor, dtype: torch.dtype
    ) -> None:
        super().__init__(grid, medium, systems, like)
        nx, ny, nz = grid.nodes
        self.scale = memory.empty((systems[0], nx, ny, nz), like.dtype, like.device)
        self.stencil = memory.empty((systems[0], nx, ny, 243, nz), dtype, like.device)

    def _nesting(self, finer: Level) -> tuple[list[int], Sequence[int]]:
        """How many of the finer elements make one of these along each axis, and their boundary."""
        edges = zip(self.grid.edges, finer.grid.edges, strict=True)
        return [round(coarse / fine) for coarse, fine in edges], finer.grid.boundary

    def derive(self, finer: Level) -> None:
        operators = (finer.scale, stencil_of(finer), self.scale, self.stencil)
        self.ops.galerkin(*operators, *self._nesting(finer), *finer.element)

    def restrict(self, finer: Level, cases: Cases, smoothed: bool = True) -> None:
        residual = residual_of(finer, cases) if smoothed else finer.b
        self.ops.nested_restrict(residual, self.b, *self._nesting(finer), cases)

    def correct(self, finer: Level) -> None:
        self.ops.nested_prolong(self.x, finer.x, *self._nesting(finer))

    def interpolate(self, finer: Level, sums: Tensor) -> None:
        finer.x.zero_()
        self.correct(finer)


def stencil_of(level: Level) -> Tensor | None:
    return level.stencil if isinstance(level, StencilLevel) else None


def residual_of(level: Level, cases: Cases) -> Tensor:
    """A level's ``b - K x``, in its ``spare``."""
    b, x, out, boundary = level.b, level.x, level.spare, level.grid.boundary
    if (stencil := stencil_of(level)) is not None:
        level.ops.stencil_residual(level.scale, stencil, b, x, out, boundary, cases)
        return out
    unused = b.new_empty(b.shape[:2], dtype=torch.float64, device=wide_device(b.device))
    level.ops.product(level.scale, x, out, unused, None, boundary, cases, *level.element)
    return torch.sub(b, out, out=out)


def set_dot(level: Level, sums: Tensor | None) -> None:
    """``sums = b . x``."""
    if sums is not None:
        sums.copy_(torch.mul(level.b, level.x, out=level.spare).flatten(2).sum(2))
