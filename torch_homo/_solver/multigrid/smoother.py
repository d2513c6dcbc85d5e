"""A diagonal that provably bounds K, and the Chebyshev weights of the Jacobi steps.

The plain bound takes each element's largest eigenvalue, that of dilatation. It is nearly twice too
large inside a solid, where neighbours cannot all dilate at once, which wastes smoothing. To tighten
it, subtract from each element lambda times the 2 x 2 minors of its mean displacement gradient. That
takes the dilatation out of the largest eigenvalue. The minors are null Lagrangians: summed over the
cell they leave only a term on each face, in proportion to the jump of the scale across it. Bounding
both parts node by node gives, for displacement component c,

    K <= factor[c] * (sum of the 8 scales around the node + sum over a of jump[a] * jumps along a)

for every field, and it is tight for a uniform one. Several fields are bounded one by one, with the
mean of C12, C13 and C23 in place of lambda.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._backend import brick, ops_for
from ..grid import Grid
from ..medium import Medium, combine


class Bound(NamedTuple):
    """The constants of the bound above."""

    factor: tuple[float, ...]
    jump: tuple[float, ...]
    #: With several fields, the bound is that of two weighted sums of them: one takes the place of
    #: the scale, and the other is the field whose jumps count. These are their weights.
    scale: tuple[float, ...] = ()
    jumping: tuple[float, ...] = ()

    def invert(self, fields: Tensor, out: Tensor, boundary: Sequence[int]) -> None:
        """Set ``out``, ``[cell, x, y, z]``, to the inverse of the bound without its factor."""
        scale, jumping = fields.flatten(0, -4), None
        if self.scale:
            scale, jumping = combine(fields, self.scale), combine(fields, self.jumping)
        ops_for(out.device).diagonal(scale, out, self.jump, boundary, jumping)


@functools.lru_cache(maxsize=256)
def bound(medium: Medium, grid: Grid) -> Bound:
    table = np.array(medium.table)
    inverse = np.array([grid.varies_along(a) / h for a, h in enumerate(grid.edges)])
    if not inverse.any():
        ones = (1.0,) * len(table) if len(table) > 1 else ()
        return Bound((1.0, 1.0, 1.0), (0.0, 0.0, 0.0), ones, ones)
    lam = medium.law.lame_lambda(medium.matrices).clip(0)
    mean = brick.shape_gradients(inverse.tolist()).mean(axis=0)
    minors = np.einsum("ia,jb->aibj", mean, mean) - np.einsum("ja,ib->aibj", mean, mean)
    matrices = brick.element_matrices(medium.law, table, inverse.tolist())
    matrices -= lam[:, None, None] * minors.reshape(24, 24)
    shapes = (np.einsum("fcaca->fca", medium.law.moduli(table)) * inverse**2).max(2)
    shape = (shapes / shapes.max(1, keepdims=True)).mean(0)
    scaling = np.tile(shape, 8) ** -0.5
    scale = np.linalg.eigvalsh(matrices * np.outer(scaling, scaling))[:, -1]
    # A face normal to a couples component a with each other one, b, by lam / (4 h_a h_b) a node.
    reach = inverse**2 / shape
    factor, jump = shape * math.prod(grid.edges), np.sqrt(reach * (reach.sum() - reach)) / 4
    if len(table) == 1:
        return Bound(tuple((factor * scale).tolist()), tuple((jump * lam / scale).tolist()))
    return Bound(*(tuple(part.tolist()) for part in (factor, jump, scale, lam)))


def chebyshev_weights(degree: int) -> list[float]:
    """Jacobi weights whose product damps the upper part of a spectrum within (0, 1].

    They are the inverse roots of a Chebyshev polynomial, large and small in turn so that no
    partial product grows.
    """
    lower = 0.35 / degree**2  # measured best, and flat, from 0.25 to 0.5
    angles = [math.pi * (k + 0.5) / degree for k in range(degree)]
    roots = [(1 + lower + (1 - lower) * math.cos(angle)) / 2 for angle in angles]
    return [1 / roots[k // 2 if k % 2 == 0 else -1 - k // 2] for k in range(degree)]
