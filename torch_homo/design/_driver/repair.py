"""From a ranking of the voxels to a solid that can be made: no loose pieces, no bare edge joints.

Fields here have one value an orbit, or are reduced cells where a name says so.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import MIRROR
from ..._solver.symmetry import orbits
from ...geometry import _corner_contacts
from ...geometry._orbits import Orbits
from ...geometry.connectivity import Pieces, pieces_of
from .._ranking import Ranking
from ..interpolation import voxel_budget
from .domain import Canvas

#: Loose pieces are dropped only if they are less than this share of the solid.
_MOST_DROPPED = 0.3


def budget(canvas: Canvas, volume: float | None = None) -> int:
    """The most voxels that the problem's volume allows, or ``volume`` if that is less."""
    share = canvas.problem.volume if volume is None else min(volume, canvas.problem.volume)
    return voxel_budget(share, math.prod(canvas.shape))


def regions(canvas: Canvas, like: Tensor) -> tuple[Tensor, Tensor]:
    """The orbits that are held solid, and those that are free."""
    if canvas.held is None:
        return torch.zeros_like(like, dtype=torch.bool), torch.ones_like(like, dtype=torch.bool)
    solid, free = (canvas.cell.pick(share) for share in canvas.held)
    return solid > 0.5, (solid <= 0.5) & (solid + free >= 0.5)


def densest(canvas: Canvas, density: Tensor, voxels: int) -> Tensor:
    """The held solid and the densest free orbits, with at most ``voxels`` voxels."""
    solid, free = regions(canvas, density)
    solid[Ranking(canvas.cell, density, free).leading(voxels - canvas.cell.count(solid))] = True
    return solid


def sound(
    canvas: Canvas, base: Tensor, order: Ranking, wanted: int, priority: Tensor, bridges: Tensor
) -> Tensor | None:
    """``base`` and up to ``wanted`` voxels from ``order``, made sound within the volume.

    Voxels are added by ``priority`` where solids meet along a bare edge or at a point, and from
    ``bridges`` where two pieces are a voxel apart; then loose pieces are dropped. The result is
    None if ``base`` alone is then too large.
    """
    cell, allowed = canvas.cell, budget(canvas)
    held, free = regions(canvas, priority)
    rank = cell.spread(priority.where(free, -math.inf))
    cut = 0
    while True:
        solid = base.clone()
        solid[order.leading(wanted - cut)] = True
        reduced = _welded(cell.spread(solid), rank, cell)
        found = pieces(cell, reduced)
        if len(found.sizes) > 1:
            labels = torch.from_numpy(found.labels).to(reduced.device)
            links = _by_neighbours(cell, _corner_contacts.between_pieces, labels) & cell.spread(
                bridges & free
            )
            reduced = _welded(reduced | links, rank, cell)
            found = pieces(cell, reduced)
        solid = _without_loose(canvas, reduced, found) | held
        if (over := cell.count(solid) - allowed) <= 0:
            return solid
        if cut >= wanted:
            return None
        cut += max(over, cut // 4)


def pieces(cell: Orbits, reduced: Tensor) -> Pieces:
    return pieces_of(reduced.cpu().numpy(), orbits.has_mirrors(cell.symmetry), cell.slabs)


def is_one_piece(found: Pieces) -> bool:
    return len(found.sizes) == 1 and bool(found.spans.all())


def _without_loose(canvas: Canvas, reduced: Tensor, found: Pieces) -> Tensor:
    kept = found.spans.any(1)
    if canvas.problem.goal.one_piece and (whole := found.sizes * found.spans.all(1)).any():
        kept = whole == whole.max()
    if kept.all() or found.sizes[kept].sum() < (1 - _MOST_DROPPED) * found.sizes.sum():
        return canvas.cell.pick(reduced)
    mask = torch.from_numpy(np.append(False, kept)[found.labels])
    return canvas.cell.pick(mask.to(reduced.device))


def _welded(solid: Tensor, rank: Tensor, cell: Orbits) -> Tensor:
    """Fill in beside bare edges and points, which join voxels for the solver but not in a part."""
    while cell.anywhere(
        added := _by_neighbours(cell, _corner_contacts.beside_bare_joints, solid, rank)
    ):
        solid = solid | added
    return solid


def _by_neighbours(cell: Orbits, rule: Callable[..., Tensor], *reduced: Tensor) -> Tensor:
    """Apply a rule that looks one voxel around; a slab borrows a plane from each side."""
    if cell.ranks.size == 1:
        return rule(*reduced, cell.boundary)
    padded = (cell.slabs.padded(field, 1, cell.boundary[0]) for field in reduced)
    return rule(*padded, (MIRROR, *cell.boundary[1:]))[1:-1]
