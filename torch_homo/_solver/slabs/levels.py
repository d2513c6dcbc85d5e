"""Multigrid levels that are cut into slabs, and the first one that every rank has whole.

They run the kernels of :class:`ElementLevel` on what :class:`SlabLayout` stores. Before a product
the ghosts of its input are refreshed. The ghosts of a right-hand side are set only on the way down
the cycle. Otherwise they are zero, so that the kernels' dot products count each node once.
"""

from __future__ import annotations

from torch import Tensor

from ..._backend import stencil
from ..._core import memory
from ..._core.boundaries import mirror_planes
from ..domain import SCALAR
from ..medium import Medium
from ..multigrid.levels import Cases, Correction, ElementLevel, Level, restrict_residual
from .layout import SlabLayout
from .slab_transfer import SlabTransfer


class GatheredLevel(ElementLevel):
    """A level whose finer one, if it has one, is cut into slabs. Every rank has all of this one."""

    def __init__(
        self, layout: SlabLayout, finer: SlabLayout | None, medium: Medium,
        systems: tuple[int, int], like: Tensor, degree: int,
    ) -> None:  # fmt: skip
        super().__init__(layout.grid, medium, systems, like, degree, layout.stored)
        self.layout = layout
        if finer is not None:
            self.transfer = SlabTransfer(finer, layout, self.b)

    def derive(self, finer: Level) -> None:
        fine, coarse = finer.scale.flatten(0, -4), self.scale.flatten(0, -4)
        between = memory.empty((*fine.shape[:2], *coarse.shape[2:]), fine.dtype, fine.device)
        self.ops.coarsen(fine, between)
        self.transfer.average(between, coarse)
        self.invert_diagonal()

    def restrict(self, finer: Level, cases: Cases, smoothed: bool = True) -> None:
        transfer, layout = self.transfer, self.layout
        # The correction is later added to these same ghosts of x.
        transfer.fine.refresh(finer.x if smoothed else finer.b)
        restrict_residual(finer, cases, smoothed, transfer.between, transfer.boundary)
        transfer.fine.clear_ghosts(finer.b)
        transfer.restrict(self.b)
        for plane in mirror_planes(layout.grid.boundary[0]):
            if plane % layout.grid.nodes[0] in layout.node_slabs.spans[layout.ranks.rank]:
                self.b[:, :, plane, None].mul_(stencil.parities(self.b, cases, 0).clamp(min=0))

    def correct(self, finer: Level) -> Correction:
        return self.transfer.interpolate(self.x), self.transfer.boundary

    def interpolate(self, finer: Level, sums: Tensor) -> None:
        super().interpolate(finer, sums)
        # Ranks on different CPUs may round the replicated levels differently; agree on one value.
        sums.copy_(self.transfer.fine.ranks.max(sums))


class SlabLevel(GatheredLevel):
    """This rank's slab of a level. It refreshes the ghosts between Jacobi steps."""

    def invert_diagonal(self) -> None:
        super().invert_diagonal()
        self.layout.refresh(self.inverse_diagonal, SCALAR)

    def presmooth(self, cases: Cases) -> None:
        self.layout.refresh(self.b)
        self.jacobi(cases, self.weights[:6], from_zero=True)  # the first two steps need one product
        self._steps_from(2, cases, None)

    def postsmooth(self, cases: Cases, coarse: Level | None, sums: Tensor | None) -> None:
        if coarse is None:
            self.layout.clear_ghosts(self.b)
        else:
            self.jacobi(cases, self.weights[:3], correction=coarse.correct(self))
        self._steps_from(0 if coarse is None else 1, cases, sums)

    def _steps_from(self, first: int, cases: Cases, sums: Tensor | None) -> None:
        for start in range(3 * first, len(self.weights), 3):
            self.layout.refresh(self.x)
            last = start + 3 == len(self.weights)
            self.jacobi(cases, self.weights[start : start + 3], sums=sums if last else None)
        if sums is not None:
            self.layout.add_up(sums)
