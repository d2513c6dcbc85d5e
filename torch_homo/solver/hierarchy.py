"""The multigrid levels of a group of systems."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ..backend import wide_device
from . import coarsest
from .grid import Grid
from .levels import ElementLevel, Level, StencilLevel
from .medium import Medium
from .options import Solver


@functools.lru_cache(maxsize=64)
def grids_of(grid: Grid, options: Solver) -> tuple[Grid, ...]:
    """The grid of each level."""
    galerkin, grids = options.coarsening == "galerkin", [grid]
    while options.coarsest == "smooth" or math.prod(grids[-1].nodes) > coarsest.MOST_NODES:
        if (coarser := grids[-1].nested_coarser() if galerkin else grids[-1].coarser()) is None:
            break
        grids.append(coarser)
    if galerkin and len(grids) > 2 and math.prod(grids[1].shape) > options.skip_above:
        del grids[1]
    return tuple(grids)


def _coarse_kind(options: Solver) -> type[ElementLevel | StencilLevel]:
    return StencilLevel if options.coarsening == "galerkin" else ElementLevel


def hierarchy_bytes(
    grid: Grid, medium: Medium, systems: tuple[int, int], dtype: torch.dtype, options: Solver
) -> int:
    """The memory of a :class:`Hierarchy` for ``systems = (cells, cases)``."""
    (cells, cases), grids = systems, grids_of(grid, options)
    vectors = 9 * cases * dtype.itemsize * sum(math.prod(level.nodes) for level in grids)
    operators = sum(
        _coarse_kind(options).operator_bytes(level, medium, dtype, options) for level in grids[1:]
    )
    inverses = cases * dtype.itemsize * (3 * math.prod(grids[-1].nodes)) ** 2
    return cells * (vectors + operators + 2 * inverses * (options.coarsest == "direct"))


class Hierarchy:
    """The levels for solving ``systems = (cells, cases)`` at once."""

    def __init__(
        self,
        grid: Grid,
        medium: Medium,
        systems: tuple[int, int],
        like: Tensor,
        options: Solver,
    ) -> None:
        self.options = options
        self.fine = ElementLevel(grid, medium, systems, like, options, 0)
        self.levels: list[Level] = [self.fine]
        for depth, coarse in enumerate(grids_of(grid, options)[1:], 1):
            self.levels.append(_coarse_kind(options)(coarse, medium, systems, like, options, depth))
        self.direct: coarsest.DirectSolve | None = None
        #: r . z, p . K p and r . r of each system, fetched together once a CG step.
        self.sums = torch.zeros(
            3,
            systems[0],
            systems[1] * medium.parts,
            dtype=torch.float64,
            device=wide_device(like.device),
        )

    def assemble(self, scale: Tensor, inverse_diagonal: Tensor) -> None:
        """Take a group of cells, and fill ``inverse_diagonal`` and the coarse levels."""
        self.fine.scale, self.fine.inverse_diagonal = scale, inverse_diagonal
        self.fine.invert_diagonal()
        for finer, level in zip(self.levels, self.levels[1:], strict=False):
            level.derive(finer)
        if self.options.coarsest == "direct":
            self.direct = coarsest.DirectSolve(self.levels[-1])

    def release(self) -> None:
        """Let go of the cells."""
        self.fine.scale = self.fine.inverse_diagonal = self.fine.b.new_empty(0)
        self.direct = None
