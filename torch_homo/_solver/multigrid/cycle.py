"""The V-cycle: the paper's Algorithm 1."""

from __future__ import annotations

from torch import Tensor

from .hierarchy import Hierarchy
from .levels import Cases


def v_cycle(hierarchy: Hierarchy, cases: Cases, sums: Tensor | None = None, depth: int = 0) -> None:
    """Set a level's ``x`` to an approximation of ``K^-1 b``, and ``sums`` to ``b . x``.

    The map is symmetric and positive, as CG needs. By default it never inverts a matrix, so rigid
    motions and loose pieces need no special care.
    """
    level = hierarchy.levels[depth]
    coarse = hierarchy.levels[depth + 1] if depth + 1 < len(hierarchy.levels) else None
    if coarse is None and hierarchy.direct is not None and depth:
        hierarchy.direct(cases, sums)
        return
    level.relax(cases, from_zero=True)
    if coarse is not None:
        coarse.restrict(level, cases)
        v_cycle(hierarchy, cases, None, depth + 1)
    level.relax(cases, coarse=coarse, sums=sums)


def coarse_cycle(hierarchy: Hierarchy, cases: Cases, sums: Tensor) -> None:
    """The same on the finest level, but without relaxing there."""
    fine, coarse = hierarchy.levels[:2]
    coarse.restrict(fine, cases, relaxed=False)
    v_cycle(hierarchy, cases, sums, depth=1)
    coarse.correct(fine, relaxed=False)
    if hierarchy.ranks.size > 1:  # unlike machines may round a level that each has whole apart
        sums.copy_(hierarchy.ranks.max(sums))
