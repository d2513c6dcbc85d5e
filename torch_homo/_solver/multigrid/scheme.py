"""Which levels the multigrid cycle has, and how much memory they take."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ..grid import Grid
from ..medium import Medium
from ..options import Solver
from .cycle import Multigrid
from .levels import ElementLevel, Level


class Scheme:
    """The default: halve the grid down to 2^3 elements, average the fields, smooth by Jacobi."""

    def __init__(self, grid: Grid, medium: Medium, options: Solver) -> None:
        self.medium, self.options = medium, options
        #: The grid of each level, from the finest down.
        self.grids = self._grids_below(grid)

    def _grids_below(self, grid: Grid) -> tuple[Grid, ...]:
        return _halvings(grid)

    def multigrid(self, systems: tuple[int, int], like: Tensor) -> Multigrid:
        """The preconditioner for ``systems = (cells, cases)``, on the device of ``like``."""
        # The finest level borrows its arrays, so it is made for no cells.
        sizes = [(0, systems[1])] + [systems] * (len(self.grids) - 1)
        return self.cycle([self.level(depth, size, like) for depth, size in enumerate(sizes)])

    def cycle(self, levels: list[Level]) -> Multigrid:
        return Multigrid(levels)

    def level(self, depth: int, systems: tuple[int, int], like: Tensor) -> Level:
        return ElementLevel(self.grids[depth], self.medium, systems, like, self.degree(depth))

    def degree(self, depth: int) -> int:
        """The number of Jacobi steps before and after the coarse correction."""
        if depth == 0:
            return self.options.degree
        # Coarse steps are cheap and decide the rate, but a tiny grid has no use for many.
        return min(self.options.coarse_degree, 3 * depth, max(3, *self.grids[depth].shape))

    def bytes(self, systems: tuple[int, int], dtype: torch.dtype) -> int:
        """The memory of :meth:`multigrid`."""
        cells, cases = systems
        return cells * sum(self.level_bytes(d, cases, dtype) for d in range(1, len(self.grids)))

    def level_bytes(self, depth: int, cases: int, dtype: torch.dtype) -> int:
        """The memory of a coarse level for one cell."""
        return element_level_bytes(self.grids[depth], self.medium, cases, dtype)


def element_level_bytes(grid: Grid, medium: Medium, cases: int, dtype: torch.dtype) -> int:
    """Three vectors for each load case, the diagonal, and the medium's fields."""
    on_nodes = (9 * cases + 1) * math.prod(grid.nodes)
    return dtype.itemsize * (on_nodes + len(medium.table) * math.prod(grid.shape))


@functools.lru_cache(maxsize=64)
def _halvings(grid: Grid) -> tuple[Grid, ...]:
    coarser = grid.coarser()
    return (grid,) if coarser is None else (grid, *_halvings(coarser))
