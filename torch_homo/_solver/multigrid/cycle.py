"""The V-cycle over a list of levels: Algorithm 1 of the paper."""

from __future__ import annotations

import itertools
from typing import cast

from torch import Tensor

from .levels import Cases, ElementLevel, Level


class Multigrid:
    """The preconditioner for a group of systems.

    The cycle is symmetric and positive, as CG needs. It inverts no matrix, so rigid motions and
    loose pieces need no special care. The finest level borrows its vectors from CG.

    Once only plain :class:`ElementLevel` are left, one op runs the rest of the cycle. By default
    that is all of it; the levels of slabs and of the paper's scheme are driven from here.
    """

    def __init__(self, levels: list[Level]) -> None:
        assert isinstance(levels[0], ElementLevel)
        self.levels, self.fine = levels, levels[0]
        self._plain = self._plain_levels()

    def _plain_levels(self) -> list[ElementLevel]:
        """The last levels, which the op ``v_cycle`` can run."""
        plain = itertools.takewhile(lambda level: type(level) is ElementLevel, self.levels[::-1])
        return cast("list[ElementLevel]", list(plain)[::-1])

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
        self, cases: Cases, active: Tensor | None, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With ``cases`` and ``active`` bound, a :data:`cg.Preconditioner`."""
        fine = self.fine
        fine.b, fine.x, fine.spare = r, z, spare
        self._cycle(0, cases, active, sums)
        return fine.x, fine.spare

    def coarse_cycle(
        self, cases: Cases, active: Tensor | None, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        """:meth:`v_cycle` without smoothing on the finest level."""
        fine, coarse = self.levels[:2]
        fine.b, fine.x, fine.spare = r, z, spare
        if self._is_plain(0):
            self._run_plain(cases, active, sums, smoothed=False)
        else:
            coarse.restrict(fine, cases, smoothed=False)
            self._cycle(1, cases, None, sums)
            coarse.interpolate(fine, sums)
        return fine.x, fine.spare

    def solve_coarsest(self, cases: Cases, sums: Tensor | None) -> None:
        """The coarsest level is so small that smoothing solves it."""
        self.levels[-1].presmooth(cases)
        self.levels[-1].postsmooth(cases, None, sums)

    def _is_plain(self, depth: int) -> bool:
        return depth + len(self._plain) == len(self.levels)

    def _cycle(self, depth: int, cases: Cases, active: Tensor | None, sums: Tensor | None) -> None:
        """Set a level's ``x`` to an approximation of ``K^-1 b``, and ``sums`` to ``b . x``."""
        if self._is_plain(depth):
            self._run_plain(cases, active, sums)
        elif depth + 1 == len(self.levels):
            self.solve_coarsest(cases, sums)
        else:
            level, coarse = self.levels[depth : depth + 2]
            level.presmooth(cases)
            coarse.restrict(level, cases)
            self._cycle(depth + 1, cases, None, None)
            level.postsmooth(cases, coarse, sums)

    def _run_plain(
        self, cases: Cases, active: Tensor | None, sums: Tensor | None, smoothed: bool = True
    ) -> None:
        top, *others = levels = self._plain
        weights = [top.weights * smoothed, *(level.weights for level in others)]
        top.ops.v_cycle(
            top.b,
            top.x,
            top.spare,
            [vector for level in others for vector in (level.b, level.x, level.spare)],
            sums,
            active,
            [level.scale for level in levels],
            [level.inverse_diagonal for level in levels],
            [weight for each in weights for weight in each],
            [len(each) // 3 for each in weights],
            [edge for level in levels for edge in level.grid.edges],
            [kind for level in levels for kind in level.grid.boundary],
            cases,
            *top.element,
        )
