"""The multigrid levels of a group of systems."""

from __future__ import annotations

import functools
import itertools
import math

import torch
from torch import Tensor

from ..._core.arrays import wide_device
from ..._distributed.ranks import ALONE, Ranks
from ..grid import Grid
from ..medium import Medium
from ..options import Solver
from ..paper import coarsest
from ..slabs.levels import BelowSlabs, SlabLevel
from ..slabs.slab_transfer import crossing_nodes
from ..slabs.subdomain import Part
from .levels import ElementLevel, Level, StencilLevel

#: Each rank has all of a level with no more nodes than this: its messages would cost more than it.
GATHERED_NODES = 50_000
#: So it does up to this many times as many, while the level is at most this share of a rank's slab.
_LARGER, _SLIGHT = 6, 1 / 24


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


def check_scheme(options: Solver, ranks: Ranks) -> None:
    """Raise unless the levels that the options ask for can be cut for the ranks."""
    if ranks.size > 1 and (options.smoother, options.coarsening) != ("chebyshev", "average"):
        raise ValueError(
            "Gauss-Seidel and Galerkin coarsening (Solver.paper()) run on one device only; for a "
            "cell that is cut across ranks, leave smoother and coarsening at their defaults"
        )


def parts_of(grids: tuple[Grid, ...], ranks: Ranks) -> list[Part]:
    """This rank's part of each level. The finest is always cut, and the coarsest never."""
    parts = [Part(grids[0], ranks)]
    slight = _SLIGHT * math.prod(grids[0].nodes) / ranks.size
    most = min(max(slight, GATHERED_NODES), _LARGER * GATHERED_NODES)
    for grid in grids[1:]:
        large = math.prod(grid.nodes) > most and grid is not grids[-1]
        parts.append(Part(grid, ranks if large and grid.shape[0] >= ranks.size else ALONE))
    return parts


def _coarse_kind(options: Solver) -> type[ElementLevel | StencilLevel]:
    return StencilLevel if options.coarsening == "galerkin" else ElementLevel


def hierarchy_bytes(
    grid: Grid, medium: Medium, systems: tuple[int, int], dtype: torch.dtype, options: Solver,
    ranks: Ranks = ALONE,
) -> int:  # fmt: skip
    """The memory of a :class:`Hierarchy` for ``systems = (cells, cases)``."""
    (cells, cases), parts = systems, parts_of(grids_of(grid, options), ranks)
    grids = [part.stored for part in parts]
    crossings = sum(
        crossing_nodes(above, below) for above, below in itertools.pairwise(parts) if above.cut
    )
    nodes = 3 * sum(math.prod(level.nodes) for level in grids) + crossings
    vectors = 3 * cases * dtype.itemsize * nodes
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
        ranks: Ranks = ALONE,
    ) -> None:
        self.options, self.ranks = options, ranks
        parts, rest = parts_of(grids_of(grid, options), ranks), (medium, systems, like, options)
        self.fine = (
            SlabLevel(parts[0], None, *rest, 0) if parts[0].cut else ElementLevel(grid, *rest, 0)
        )
        self.levels: list[Level] = [self.fine]
        for depth, (above, part) in enumerate(itertools.pairwise(parts), 1):
            if above.cut:
                self.levels.append(
                    (SlabLevel if part.cut else BelowSlabs)(part, above, *rest, depth)
                )
            else:
                self.levels.append(_coarse_kind(options)(part.grid, *rest, depth))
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
