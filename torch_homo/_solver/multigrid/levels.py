"""The two kinds of multigrid level: scales on elements, and stored Galerkin stencils.

A level relaxes its own equations. It also knows how it derives from the level above it, and so how
to take a residual from there and give a correction back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core import memory
from ..._core.arrays import wide_device
from ..._core.boundaries import vector_shape
from ..grid import Grid
from ..medium import Medium, combine
from ..options import Solver
from . import smoother

Cases = Sequence[int]


class Level:
    """A grid's operator, its work vectors ``[cell, case, x, y, 3, z]``, and Gauss-Seidel."""

    scale: Tensor
    stencil: Tensor | None = None

    def __init__(self, grid: Grid, medium: Medium, systems: tuple[int, int], like: Tensor) -> None:
        self.grid, self.medium, self.ops = grid, medium, medium.ops(like.device)
        self.element = medium.element(grid.edges, like)
        shape = (*systems, *vector_shape(grid.shape, grid.boundary))
        #: The right-hand side, the cycle's result, and room for a residual or a Jacobi step.
        self.b, self.x, self.spare = (
            memory.empty(shape, like.dtype, like.device) for _ in range(3)
        )

    def relax(
        self,
        cases: Cases,
        from_zero: bool = False,
        coarse: Level | None = None,
        sums: Tensor | None = None,
    ) -> None:
        """Improve ``x``, starting from zero or adding the ``coarse`` correction; ``sums = b . x``.

        The sweep on the way up is the transpose of that on the way down.
        """
        if from_zero:
            self.x.zero_()
        if coarse is not None:
            coarse.correct(self)
        operator = (self.grid.boundary, cases, *self.element)
        self.ops.gauss_seidel(self.scale, self.stencil, self.b, self.x, not from_zero, *operator)
        self.dot(sums)

    def dot(self, sums: Tensor | None) -> None:
        """``sums = b . x``."""
        if sums is not None:
            sums.copy_(torch.mul(self.b, self.x, out=self.spare).flatten(2).sum(2))

    def residual(self, cases: Cases) -> Tensor:
        """``b - K x``, in ``spare``."""
        raise NotImplementedError

    def derive(self, finer: Level) -> None:
        """Set the operator from that of the level above."""
        raise NotImplementedError

    def restrict(self, finer: Level, cases: Cases, relaxed: bool = True) -> None:
        """Set ``b`` from the residual of the level above, whose ``x`` is 0 unless ``relaxed``."""
        raise NotImplementedError

    def correct(self, finer: Level, relaxed: bool = True) -> None:
        """Add ``x`` to that of the level above, which is zero unless ``relaxed``."""
        raise NotImplementedError


class ElementLevel(Level):
    """The fine operator, on the mean of the finer scales. The finest level's are lent to it."""

    def __init__(
        self,
        grid: Grid,
        medium: Medium,
        systems: tuple[int, int],
        like: Tensor,
        options: Solver,
        depth: int,
        stored: Grid | None = None,
    ) -> None:
        """``stored`` is the part of ``grid`` that the arrays cover, if not all of it."""
        stored = stored or grid
        super().__init__(stored, medium, systems, like)
        cells = systems[0] if depth else 0
        self.scale, self.inverse_diagonal = (
            memory.empty(shape, like.dtype, like.device)
            for shape in (medium.scale_shape(cells, stored.shape), (cells, *stored.nodes))
        )
        self.bound = smoother.bound(medium, grid)
        # Coarse steps are cheap and decide the rate, but a tiny grid has no use for many.
        degree = (
            min(options.coarse_degree, 3 * depth, max(3, *grid.shape)) if depth else options.degree
        )
        #: [Jacobi step, component], flattened; empty for Gauss-Seidel.
        self.weights = [
            w / f for w in smoother.chebyshev_weights(degree) for f in self.bound.factor
        ]
        if options.smoother != "chebyshev":
            self.weights = []

    @staticmethod
    def operator_bytes(grid: Grid, medium: Medium, dtype: torch.dtype, options: Solver) -> int:
        return dtype.itemsize * (len(medium.table) * math.prod(grid.shape) + math.prod(grid.nodes))

    def relax(
        self,
        cases: Cases,
        from_zero: bool = False,
        coarse: Level | None = None,
        sums: Tensor | None = None,
    ) -> None:
        if not self.weights:
            super().relax(cases, from_zero, coarse, sums)
            return
        correction = None
        if isinstance(coarse, ElementLevel):
            correction = coarse.x, coarse.grid.boundary
        elif coarse is not None:
            coarse.correct(self)
        self.jacobi(cases, self.weights, from_zero, correction, sums)

    def jacobi(
        self,
        cases: Cases,
        weights: Sequence[float],
        from_zero: bool = False,
        correction: tuple[Tensor, Sequence[int]] | None = None,
        sums: Tensor | None = None,
    ) -> None:
        """Steps on ``x``. The first adds a coarse field, given with its boundary, as it reads."""
        coarse, boundary = correction or (None, self.grid.boundary)
        fields = (self.scale, self.inverse_diagonal, self.b, self.x, self.spare, coarse, sums)
        self.ops.smooth(
            *fields, weights, from_zero, boundary, self.grid.boundary, cases, *self.element
        )
        if (len(weights) // 3 - from_zero) % 2:
            self.x, self.spare = self.spare, self.x

    def product(self, x: Tensor, out: Tensor, sums: Tensor, cases: Cases) -> None:
        """``out = K x`` and ``sums = x . out``."""
        self.ops.product(self.scale, x, out, sums, self.grid.boundary, cases, *self.element)

    def force(self, u: Tensor | None, sums: Tensor, cases: Cases) -> None:
        """``b = f - K u``. ``sums`` is ``[cell, case, 2]``: ``b . b``, and the energy of ``u``."""
        self.ops.force(self.scale, u, self.b, sums, self.grid.boundary, cases, *self.element)

    def advance(self, u: Tensor | None, p: Tensor, q: Tensor, alpha: Tensor, sums: Tensor) -> None:
        """``u += alpha p``, ``b -= alpha q`` and ``sums = b . b``."""
        self.ops.advance(u, self.b, p, q, alpha, sums)

    def residual(self, cases: Cases) -> Tensor:
        unused = self.b.new_empty(
            self.b.shape[:2], dtype=torch.float64, device=wide_device(self.b.device)
        )
        self.product(self.x, self.spare, unused, cases)
        return torch.sub(self.b, self.spare, out=self.spare)

    def derive(self, finer: Level) -> None:
        self.ops.coarsen(finer.scale.flatten(0, -4), self.scale.flatten(0, -4))
        self.invert_diagonal()

    def invert_diagonal(self) -> None:
        bound, scale, moved = self.bound, self.scale.flatten(0, -4), None
        if bound.scale:
            scale, moved = combine(self.scale, bound.scale), combine(self.scale, bound.moved)
        self.ops.diagonal(scale, self.inverse_diagonal, bound.jump, self.grid.boundary, moved)

    def restrict(self, finer: Level, cases: Cases, relaxed: bool = True) -> None:
        fields = (finer.scale, finer.b, finer.x if relaxed else None, finer.spare, self.b)
        self.ops.restrict_residual(
            *fields, self.grid.boundary, finer.grid.boundary, cases, *finer.element
        )

    def correct(self, finer: Level, relaxed: bool = True) -> None:
        self.ops.prolong(
            self.x, finer.spare if relaxed else finer.x, self.grid.boundary, finer.grid.boundary
        )
        if relaxed:
            finer.x += finer.spare


class StencilLevel(Level):
    """``R K P`` of the level above, stored as 27 blocks a node; ``scale`` has each row's factor."""

    def __init__(
        self,
        grid: Grid,
        medium: Medium,
        systems: tuple[int, int],
        like: Tensor,
        options: Solver,
        depth: int,
    ) -> None:
        super().__init__(grid, medium, systems, like)
        nx, ny, nz = grid.nodes
        self.scale = memory.empty((systems[0], nx, ny, nz), like.dtype, like.device)
        self.stencil = memory.empty(
            (systems[0], nx, ny, 243, nz), options.stencil_type(like.dtype), like.device
        )

    @staticmethod
    def operator_bytes(grid: Grid, medium: Medium, dtype: torch.dtype, options: Solver) -> int:
        return math.prod(grid.nodes) * (dtype.itemsize + 243 * options.stencil_type(dtype).itemsize)

    def _nesting(self, finer: Level) -> tuple[list[int], Sequence[int]]:
        ratios = [
            round(own / its) for own, its in zip(self.grid.edges, finer.grid.edges, strict=True)
        ]
        return ratios, finer.grid.boundary

    def residual(self, cases: Cases) -> Tensor:
        self.ops.stencil_residual(
            self.scale, self.stencil, self.b, self.x, self.spare, self.grid.boundary, cases
        )
        return self.spare

    def derive(self, finer: Level) -> None:
        self.ops.galerkin(
            finer.scale,
            finer.stencil,
            self.scale,
            self.stencil,
            *self._nesting(finer),
            *finer.element,
        )

    def restrict(self, finer: Level, cases: Cases, relaxed: bool = True) -> None:
        self.ops.nested_restrict(
            finer.residual(cases) if relaxed else finer.b, self.b, *self._nesting(finer), cases
        )

    def correct(self, finer: Level, relaxed: bool = True) -> None:
        self.ops.nested_prolong(
            self.x, finer.x if relaxed else finer.x.zero_(), *self._nesting(finer)
        )
