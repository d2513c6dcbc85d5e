"""Which levels the paper's cycle has. Each of its three parts can also be chosen on its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.boundaries import MIRROR, PERIODIC
from ..grid import Grid
from ..multigrid.cycle import Multigrid
from ..multigrid.levels import Level
from ..multigrid.scheme import Scheme
from ..options import Solver
from .coarsest import DirectMultigrid
from .levels import GaussSeidelLevel, StencilLevel

#: The first level with at most this many nodes is solved directly.
_DIRECT_NODES = 125


def uses_paper(options: Solver) -> bool:
    """Whether the smoother, the coarsening or the coarsest solve is the paper's."""
    chosen = (options.smoother, options.coarsening, options.coarsest)
    return chosen != ("chebyshev", "average", "smooth")


class PaperScheme(Scheme):
    """The levels that ``smoother``, ``coarsening`` and ``coarsest`` of the options ask for."""

    def _grids_below(self, grid: Grid) -> tuple[Grid, ...]:
        options, grids = self.options, [grid]
        galerkin = options.coarsening == "galerkin"
        while options.coarsest == "smooth" or math.prod(grids[-1].nodes) > _DIRECT_NODES:
            if (coarser := _nested_coarser(grids[-1]) if galerkin else grids[-1].coarser()) is None:
                break
            grids.append(coarser)
        if galerkin and len(grids) > 2 and math.prod(grids[1].shape) > options.skip_above:
            del grids[1]  # its stencils would take more memory than all the rest
        return tuple(grids)

    def cycle(self, levels: list[Level]) -> Multigrid:
        direct = self.options.coarsest == "direct" and len(levels) > 1
        return DirectMultigrid(levels) if direct else Multigrid(levels)

    def level(self, depth: int, systems: tuple[int, int], like: Tensor) -> Level:
        options, common = self.options, (self.grids[depth], self.medium, systems, like)
        if depth and options.coarsening == "galerkin":
            return StencilLevel(*common, options.stencil_type(like.dtype))
        if options.smoother == "gauss-seidel":
            return GaussSeidelLevel(*common, self.degree(depth))
        return super().level(depth, systems, like)

    def level_bytes(self, depth: int, cases: int, dtype: torch.dtype) -> int:
        options, nodes = self.options, math.prod(self.grids[depth].nodes)
        direct = options.coarsest == "direct" and depth + 1 == len(self.grids)
        inverses = 2 * cases * dtype.itemsize * (3 * nodes) ** 2 * direct
        if options.coarsening != "galerkin":
            return inverses + super().level_bytes(depth, cases, dtype)
        stencil = 243 * options.stencil_type(dtype).itemsize
        return inverses + nodes * ((9 * cases + 1) * dtype.itemsize + stencil)


def nested(grid: Grid, ratios: Sequence[int]) -> Grid:
    """The grid of every ``ratios[axis]``-th node. Its last element takes what is left over."""
    return Grid(
        tuple(-(-n // ratio) for n, ratio in zip(grid.shape, ratios, strict=True)),
        tuple(PERIODIC if kind == PERIODIC else MIRROR for kind in grid.boundary),
        tuple(h * ratio for h, ratio in zip(grid.edges, ratios, strict=True)),
    )


def _nested_coarser(grid: Grid) -> Grid | None:
    if max(grid.shape) <= 2:
        return None
    axes = grid.axes_to_coarsen()
    return nested(grid, [2 if axis in axes else 1 for axis in range(3)])
