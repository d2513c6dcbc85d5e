"""Multigrid levels that are cut into slabs, and the first one that each rank has whole.

They run the kernels of :class:`ElementLevel` on what :class:`Part` stores. Before a product the
ghosts of its input are refreshed, and a dot product is summed over the ranks at once. The ghosts of
a right-hand side are set only on a cycle's way down. Else they are zero, so that the kernels' dot
products with it count each node once.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._backend import stencil
from ..._core import memory
from ..._core.boundaries import MIRROR, mirror_planes
from ..medium import Medium
from ..multigrid.levels import Cases, ElementLevel, Level
from ..options import Solver
from .slab_transfer import Crossing
from .subdomain import SCALAR, Part


class BelowSlabs(ElementLevel):
    """A level whose finer one, if it has one, is cut into the slabs ``above``."""

    def __init__(
        self, part: Part, above: Part | None, medium: Medium, systems: tuple[int, int],
        like: Tensor, options: Solver, depth: int,
    ) -> None:  # fmt: skip
        super().__init__(part.grid, medium, systems, like, options, depth, part.stored)
        self.part = part
        if above is not None:
            self.crossing = Crossing(above, part, self.b)

    def derive(self, finer: Level) -> None:
        fine, coarse = finer.scale.flatten(0, -4), self.scale.flatten(0, -4)
        between = memory.empty((*fine.shape[:2], *coarse.shape[2:]), fine.dtype, fine.device)
        self.ops.coarsen(fine, between)
        self.crossing.average(between, coarse)
        self.invert_diagonal()

    def restrict(self, finer: Level, cases: Cases, relaxed: bool = True) -> None:
        crossing, part = self.crossing, self.part
        # The correction is later added to these same ghosts of x.
        crossing.fine.refresh(finer.x if relaxed else finer.b)
        fields = (finer.scale, finer.b, finer.x if relaxed else None, finer.spare, crossing.between)
        self.ops.restrict_residual(
            *fields, crossing.boundary, finer.grid.boundary, cases, *finer.element
        )
        crossing.fine.clear_ghosts(finer.b)
        crossing.restrict(self.b)
        for plane in mirror_planes(part.grid.boundary[0]):
            if plane % part.grid.nodes[0] in part.node_slabs.spans[part.ranks.rank]:
                self.b[:, :, plane, None].mul_(stencil.parities(self.b, cases, 0).clamp(min=0))

    def correct(self, finer: Level, relaxed: bool = True) -> None:
        assert not relaxed  # else the finer level adds the correction as it reads
        between = self.crossing.interpolate(self.x)
        self.ops.prolong(between, finer.x, self.crossing.boundary, finer.grid.boundary)


class SlabLevel(BelowSlabs):
    """This rank's slab of a level."""

    def invert_diagonal(self) -> None:
        super().invert_diagonal()
        self.part.refresh(self.inverse_diagonal, SCALAR)

    def relax(
        self,
        cases: Cases,
        from_zero: bool = False,
        coarse: Level | None = None,
        sums: Tensor | None = None,
    ) -> None:
        """One product at a time, with the ghosts refreshed in between."""
        part, weights, done = self.part, self.weights, 0
        if from_zero:
            part.refresh(self.b)
            done = 6
            self.jacobi(cases, weights[:done], from_zero=True)
        elif isinstance(coarse, BelowSlabs):
            done, between = 3, coarse.crossing.interpolate(coarse.x)
            self.jacobi(cases, weights[:done], correction=(between, coarse.crossing.boundary))
        else:
            part.clear_ghosts(self.b)
        for step in range(done, len(weights), 3):
            part.refresh(self.x)
            last = step + 3 == len(weights)
            self.jacobi(cases, weights[step : step + 3], sums=sums if last else None)
        if sums is not None:
            self._add_up(sums)

    def product(self, x: Tensor, out: Tensor, sums: Tensor, cases: Cases) -> None:
        part = self.part
        part.refresh(x)
        super().product(x, out, sums, cases)
        for ghost, force in zip(part.ghosts(x), part.ghosts(out), strict=True):
            rows = stencil.by_system(ghost * force, self.medium.parts).sum(-1)
            sums -= rows.to(sums.device).double().sum((2, 3, 4))
            force.zero_()
        self._add_up(sums)

    def force(self, u: Tensor | None, sums: Tensor, cases: Cases) -> None:
        part = self.part
        if u is not None:
            part.refresh(u)
        super().force(u, sums, cases)
        if below := part.elements.start:  # the energy of the ghost elements is another rank's
            theirs, scale = torch.empty_like(sums), self.scale[..., :below, :, :].contiguous()
            corners = (slice(None), slice(None), slice(below + 1))
            fields = (scale, None if u is None else u[corners], self.spare[corners], theirs)
            self.ops.force(*fields, (MIRROR, *self.grid.boundary[1:]), cases, *self.element)
            sums -= theirs
        # A ghost's force dwarfs a residual, and could not be subtracted: sum again, without it.
        part.clear_ghosts(self.b)
        still, squares = sums.new_zeros(2, *sums.shape[:2])
        self.ops.advance(None, self.b, self.b, self.b, still, squares)
        sums[..., 0] = squares
        self._add_up(sums)

    def advance(self, u: Tensor | None, p: Tensor, q: Tensor, alpha: Tensor, sums: Tensor) -> None:
        super().advance(u, p, q, alpha, sums)
        self._add_up(sums)

    def _add_up(self, sums: Tensor) -> None:
        sums.copy_(self.part.ranks.sum(sums))
