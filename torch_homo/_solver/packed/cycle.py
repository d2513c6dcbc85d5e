"""The multigrid cycle on a packed cell's levels."""

from __future__ import annotations

import math

from torch import Tensor

from ..multigrid.smoother import chebyshev_weights
from .hierarchy import Hierarchy

#: Jacobi steps before and after the correction on a coarse level. More do not lower the CG steps.
_COARSE_DEGREE = 2
#: The least eigenvalue that a double visit aims at. Measured best, and flat, from 0.08 to 0.25.
_LOW = 0.15


class Cycle:
    """A symmetric and positive preconditioner, with the work vectors of the coarse levels.

    Coarse hats are too stiff for thin members that bend, so a V-cycle corrects too little, and less
    with every level. Small levels are therefore visited twice, as two Chebyshev steps that
    overshoot. That keeps the rate from growing with the number of levels.
    """

    def __init__(self, hierarchy: Hierarchy, least_degree: int) -> None:
        fine, self._coarse = hierarchy.fine, hierarchy.coarse
        self._levels = levels = [fine, *self._coarse]
        # Voxels that hang on edges and corners have soft modes that only smoothing can reach.
        degree = 0 if fine.factor else min(round(0.6 * fine.roughness**2), 8)
        degrees = [max(degree, least_degree)] + [_COARSE_DEGREE] * len(self._coarse)
        self._weights = [chebyshev_weights(each) for each in degrees]
        self._visits, top = [[1.0] for _ in levels], 1.0
        for depth in range(len(levels) - 1, 1, -1):
            # A level must have less than half the nodes of the finer one, or the work would grow.
            if not levels[depth].solved and 2.2 * levels[depth].nodes < levels[depth - 1].nodes:
                self._visits[depth], top = _two_steps(_LOW, top)
        #: That of one CG step with this cycle.
        self.work, visits = fine.pass_work, 1
        for level, each, steps in zip(levels, self._visits, degrees, strict=True):
            visits *= len(each)
            passes = 0 if level.solved and level is not fine else 2 * steps + 2
            self.work += visits * (
                passes * level.pass_work + (2 * level.factor.work if level.factor else 0)
            )
        self._vectors = [
            [level.systems.vector(level.nodes) for _ in range(3 if len(visits) == 1 else 5)]
            for level, visits in zip(self._coarse, self._visits[1:], strict=True)
        ]

    def __call__(self, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """A :data:`cg.Preconditioner`."""
        return self._visit(0, r, z, spare, sums)

    def coarse_first(
        self, r: Tensor, z: Tensor, spare: Tensor, sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A cheaper head start: the coarse correction, and then one Jacobi step."""
        self._correct(0, r, z.zero_())
        self._levels[0].jacobi(z, r, 1.0, spare, sums)
        return spare, z

    def _visit(
        self, depth: int, b: Tensor, x: Tensor, spare: Tensor, sums: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Approximate ``K^-1 b`` in ``x`` or ``spare``, and return that one first."""
        level, weights = self._levels[depth], self._weights[depth]
        if level.solved and level.factor and depth:
            level.factor.add_solution(b, x.zero_())
            return x, spare
        for step, weight in enumerate(weights):
            level.jacobi(x if step else None, b, weight, spare, None)
            x, spare = spare, x
        level.solve_directly(x, b, spare)
        if depth < len(self._coarse):
            level.residual(x, b, spare)
            self._correct(depth, spare, x)
            level.solve_directly(x, b, spare)
        for step, weight in enumerate(weights, 1):
            level.jacobi(x, b, weight, spare, sums if step == len(weights) else None)
            x, spare = spare, x
        return x, spare

    def _correct(self, depth: int, residual: Tensor, x: Tensor) -> None:
        self._coarse[depth].restrict(residual, self._vectors[depth][0])
        self._coarse[depth].correct(self._solve(depth + 1), self._levels[depth], x)

    def _solve(self, depth: int) -> Tensor:
        """All visits to a coarse level, whose first vector is the right-hand side."""
        b, x, spare, *more = self._vectors[depth - 1]
        first, *later = self._visits[depth]
        x, spare = self._visit(depth, b, x, spare)
        for weight in later:
            self._levels[depth].residual(x.mul_(first), b, more[0])
            x.add_(self._visit(depth, more[0], more[1], spare)[0], alpha=weight)
        return x


def _two_steps(low: float, top: float) -> tuple[list[float], float]:
    """The weights of two Chebyshev steps for a spectrum from ``low`` to ``top``, and its new top.

    The steps stay positive only if no eigenvalue is above ``top``.
    """
    roots = [(top + low + sign * (top - low) * math.sqrt(0.5)) / 2 for sign in (1, -1)]
    return [1 / root for root in roots], 1 + math.prod(1 - low / root for root in roots)
