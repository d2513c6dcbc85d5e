"""The V-cycle over a list of levels: Algorithm 1 of the paper."""

from __future__ import annotations

import itertools

from torch import Tensor

from .levels import Cases, ElementLevel, Level


class Multigrid:
    """The preconditioner for a group of systems.

    The cycle is symmetric and positive, as CG needs. It inverts no matrix, so rigid motions and
    loose pieces need no special care. The finest level borrows its vectors from CG.
    """

    def __init__(self, levels: list[Level]) -> None:
        assert isinstance(levels[0], ElementLevel)
        self.levels, self.fine = levels, levels[0]

    def assemble(self, scale: Tensor, inverse_diagonal: Tensor) -> None:
        """Take a group of cells, and fill ``inverse_diagonal`` and the coarse levels."""
        self.fine.scale, self.fine.inverse_diagonal = scale, inverse_diagonal
        self.fine.invert_diagonal()
        for finer, level in itertools.pairwise(self.levels):
            level.derive(finer)

    def release(self) -> None:
        """Drop the references to the cells, so that their memory can be freed."""
        self.fine.scale = self.fine.inverse_diagonal = self.fine.b.new_empty(0)

    def v_cycle(
        self, cases: Cases, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With ``cases`` bound, a :data:`cg.Preconditioner`."""
        fine = self.fine
        fine.b, fine.x, fine.spare = r, z, spare
        self._cycle(0, cases, sums)
        return fine.x, fine.spare

    def coarse_cycle(
        self, cases: Cases, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        """:meth:`v_cycle` without smoothing on the finest level."""
        fine, coarse = self.levels[:2]
        fine.b, fine.x, fine.spare = r, z, spare
        coarse.restrict(fine, cases, smoothed=False)
        self._cycle(1, cases, sums)
        coarse.interpolate(fine, sums)
        return fine.x, fine.spare

    def solve_coarsest(self, cases: Cases, sums: Tensor | None) -> None:
        """The coarsest level is so small that smoothing solves it."""
        self.levels[-1].presmooth(cases)
        self.levels[-1].postsmooth(cases, None, sums)

    def _cycle(self, depth: int, cases: Cases, sums: Tensor | None) -> None:
        """Set a level's ``x`` to an approximation of ``K^-1 b``, and ``sums`` to ``b . x``."""
        level = self.levels[depth]
        if depth + 1 == len(self.levels):
            self.solve_coarsest(cases, sums)
            return
        coarse = self.levels[depth + 1]
        level.presmooth(cases)
        coarse.restrict(level, cases)
        self._cycle(depth + 1, cases, None)
        level.postsmooth(cases, coarse, sums)
