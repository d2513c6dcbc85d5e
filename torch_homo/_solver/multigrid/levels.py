"""The levels of the multigrid cycle.

A level smooths its own equations. It also knows how it derives from the next finer level, and so
how to restrict that level's residual and to interpolate a correction back to it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..._core import memory
from ..._core.boundaries import vector_shape
from ..grid import Grid
from ..medium import Medium
from . import smoother

Cases = Sequence[int]
#: A coarse vector field and its boundary, which a Jacobi step interpolates and adds as it reads.
Correction = tuple[Tensor, Sequence[int]]


class Level(ABC):
    """A grid's operator and work vectors, for ``systems = (cells, cases)``.

    Attributes:
        b, x, spare: ``[cell, case, x, y, 3, z]``: the right-hand side, the cycle's result, and room
            for a residual or a Jacobi step.
    """

    scale: Tensor

    def __init__(self, grid: Grid, medium: Medium, systems: tuple[int, int], like: Tensor) -> None:
        self.grid, self.medium, self.ops = grid, medium, medium.ops(like.device)
        self.element = medium.element(grid.edges, like)
        shape = (*systems, *vector_shape(grid.shape, grid.boundary))
        self.b, self.x, self.spare = (
            memory.empty(shape, like.dtype, like.device) for _ in range(3)
        )

    @abstractmethod
    def derive(self, finer: Level) -> None:
        """Set the operator from that of the finer level."""

    @abstractmethod
    def presmooth(self, cases: Cases) -> None:
        """Set ``x`` by smoothing from zero."""

    @abstractmethod
    def postsmooth(self, cases: Cases, coarse: Level | None, sums: Tensor | None) -> None:
        """Add the ``coarse`` level's correction to ``x``, smooth it, and set ``sums = b . x``.

        The smoothing is the transpose of :meth:`presmooth`, which keeps the cycle symmetric.
        """

    @abstractmethod
    def restrict(self, finer: Level, cases: Cases, smoothed: bool = True) -> None:
        """Set ``b`` from the finer level's residual. Unless ``smoothed``, its ``x`` counts as 0."""

    @abstractmethod
    def correct(self, finer: Level) -> Correction | None:
        """Add ``x`` to the finer level's, or return it for that level's smoother to add."""

    @abstractmethod
    def interpolate(self, finer: Level, sums: Tensor) -> None:
        """Set the finer level's ``x`` from this one's. ``sums``, ``b . x``, holds for both."""


class ElementLevel(Level):
    """The fine operator on the mean of the finer level's fields, with Jacobi smoothing.

    ``degree`` is the number of Jacobi steps. ``stored`` is the part of ``grid`` that the arrays
    cover, if not all of it.
    """

    def __init__(
        self, grid: Grid, medium: Medium, systems: tuple[int, int], like: Tensor, degree: int,
        stored: Grid | None = None,
    ) -> None:  # fmt: skip
        stored = stored or grid
        super().__init__(stored, medium, systems, like)
        self.scale, self.inverse_diagonal = (
            memory.empty(shape, like.dtype, like.device)
            for shape in (medium.scale_shape(systems[0], stored.shape), (systems[0], *stored.nodes))
        )
        self.bound = smoother.bound(medium, grid)
        #: ``[Jacobi step, component]``, flattened.
        self.weights = [
            w / f for w in smoother.chebyshev_weights(degree) for f in self.bound.factor
        ]

    def derive(self, finer: Level) -> None:
        self.ops.coarsen(finer.scale.flatten(0, -4), self.scale.flatten(0, -4))
        self.invert_diagonal()

    def invert_diagonal(self) -> None:
        self.bound.invert(self.scale, self.inverse_diagonal, self.grid.boundary)

    def presmooth(self, cases: Cases) -> None:
        self.jacobi(cases, self.weights, from_zero=True)

    def postsmooth(self, cases: Cases, coarse: Level | None, sums: Tensor | None) -> None:
        correction = coarse.correct(self) if coarse else None
        self.jacobi(cases, self.weights, correction=correction, sums=sums)

    def jacobi(
        self,
        cases: Cases,
        weights: Sequence[float],
        from_zero: bool = False,
        correction: Correction | None = None,
        sums: Tensor | None = None,
    ) -> None:
        """Jacobi steps on ``x``, one for every three ``weights``."""
        coarse, boundary = correction or (None, self.grid.boundary)
        fields = (self.scale, self.inverse_diagonal, self.b, self.x, self.spare, coarse, sums)
        self.ops.smooth(
            *fields, weights, from_zero, boundary, self.grid.boundary, cases, *self.element
        )
        if (len(weights) // 3 - from_zero) % 2:  # the steps write to x and spare in turn
            self.x, self.spare = self.spare, self.x

    def restrict(self, finer: Level, cases: Cases, smoothed: bool = True) -> None:
        restrict_residual(finer, cases, smoothed, self.b, self.grid.boundary)

    def correct(self, finer: Level) -> Correction:
        return self.x, self.grid.boundary

    def interpolate(self, finer: Level, sums: Tensor) -> None:
        coarse, boundary = self.correct(finer)
        self.ops.prolong(coarse, finer.x, boundary, finer.grid.boundary)


def restrict_residual(
    level: Level, cases: Cases, smoothed: bool, out: Tensor, boundary: Sequence[int]
) -> None:
    """Restrict a level's residual to ``out``, a vector field on a coarser grid."""
    fields = (level.scale, level.b, level.x if smoothed else None, level.spare, out)
    level.ops.restrict_residual(*fields, boundary, level.grid.boundary, cases, *level.element)
