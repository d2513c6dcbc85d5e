"""From a ranking of the voxels to a solid that can be made: no loose pieces, no bare edge joints.

Fields here have one value an orbit, or are reduced cells where a name says so.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..backend.grid import PERIODIC
from ..pieces import Pieces, pieces_of
from ..solver import orbits
from .canvas import Canvas
from .interpolation import voxel_budget
from .symmetry import Orbits

#: Loose pieces are dropped only if they are less than this share of the solid.
_MOST_DROPPED = 0.3


def budget(canvas: Canvas, volume: float | None = None) -> int:
    """The most voxels that the problem's volume allows, or ``volume`` if that is less."""
    share = canvas.problem.volume if volume is None else min(volume, canvas.problem.volume)
    return voxel_budget(share, math.prod(canvas.shape))


def count(cell: Orbits, solid: Tensor) -> int:
    """The number of solid voxels in the whole cell."""
    return int(solid.count_nonzero() if cell.sizes is None else cell.sizes[solid].long().sum())


def leading(cell: Orbits, order: Tensor, voxels: float) -> Tensor:
    """The first orbits of ``order``, as many as have at most ``voxels`` voxels."""
    if cell.sizes is None:
        return order[: max(int(voxels), 0)]
    return order[cell.sizes[order].long().cumsum_(0) <= int(voxels)]


def ranked(priority: Tensor, among: Tensor) -> Tensor:
    """The orbits where ``among`` is true, from the highest priority down."""
    chosen = among.nonzero()[:, 0]
    return chosen[priority[chosen].argsort(descending=True, stable=True)]


def regions(canvas: Canvas, like: Tensor) -> tuple[Tensor, Tensor]:
    """The orbits that are held solid, and those that are free."""
    if canvas.held is None:
        return torch.zeros_like(like, dtype=torch.bool), torch.ones_like(like, dtype=torch.bool)
    solid, free = (canvas.cell.pick(share) for share in canvas.held)
    return solid > 0.5, (solid <= 0.5) & (solid + free >= 0.5)


def densest(canvas: Canvas, density: Tensor, voxels: int) -> Tensor:
    """The held solid and the densest free orbits, with at most ``voxels`` voxels."""
    solid, free = regions(canvas, density)
    room = voxels - count(canvas.cell, solid)
    solid[leading(canvas.cell, ranked(density, free), room)] = True
    return solid


def sound(
    canvas: Canvas, base: Tensor, order: Tensor, wanted: int, priority: Tensor, bridges: Tensor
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
        solid[leading(cell, order, wanted - cut)] = True
        reduced = _welded(cell.spread(solid), rank, cell)
        found = pieces(cell, reduced)
        if (
            len(found.sizes) > 1
            and (links := _links(found, cell.spread(bridges & free), cell)).any()
        ):
            reduced = _welded(reduced | links, rank, cell)
            found = pieces(cell, reduced)
        solid = _without_loose(canvas, reduced, found) | held
        if (over := count(cell, solid) - allowed) <= 0:
            return solid
        if cut >= wanted:
            return None
        cut += max(over, cut // 4)


def pieces(cell: Orbits, reduced: Tensor) -> Pieces:
    return pieces_of(reduced.cpu().numpy(), mirrored=orbits.has_mirrors(cell.symmetry))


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


def _shifted(reduced: Tensor, dim: int, by: int, cell: Orbits) -> Tensor:
    """Each voxel's neighbour at ``by`` = 1 or -1. At a mirror a voxel is taken to be its own."""
    moved = reduced.roll(-by, dim)
    if cell.boundary[dim] != PERIODIC:
        end = -1 if by > 0 else 0
        moved.select(dim, end).copy_(reduced.select(dim, end))
    return moved


def _links(found: Pieces, bridges: Tensor, cell: Orbits) -> Tensor:
    """The voxels of ``bridges`` that touch two pieces."""
    labels = torch.from_numpy(found.labels).to(bridges.device)
    highest, lowest = torch.zeros_like(labels), torch.full_like(labels, len(found.sizes) + 1)
    for dim, by in itertools.product(range(3), (1, -1)):
        beside = _shifted(labels, dim, by, cell)
        highest = highest.maximum(beside)
        lowest = lowest.where(beside == 0, lowest.minimum(beside))
    return bridges & (labels == 0) & (lowest < highest)


def _welded(solid: Tensor, rank: Tensor, cell: Orbits) -> Tensor:
    """Fill in beside bare edges and points, which join voxels for the solver but not in a part."""
    while True:
        added = _beside_bare_joints(solid, rank, cell)
        if not added.any():
            return solid
        solid = solid | added


def _beside_bare_joints(solid: Tensor, rank: Tensor, cell: Orbits) -> Tensor:
    """In each square or cube with solid at two opposite corners alone, the best of its voids."""
    added = torch.zeros_like(solid)
    sizes = torch.tensor(solid.shape, device=solid.device)
    for dims in ((0, 1), (0, 2), (1, 2), (0, 1, 2)):
        corners, offsets = [solid], [[0, 0, 0]]
        for dim in dims:
            corners += [_shifted(corner, dim, 1, cell) for corner in corners]
            offsets += [[int(d == dim) + offset[d] for d in range(3)] for offset in offsets]
        opposite = sum(
            (a & b).to(torch.uint8) for a, b in zip(corners, reversed(corners), strict=True)
        )
        filled = sum(corner.to(torch.uint8) for corner in corners)
        bare = torch.as_tensor((opposite == 2) & (filled == 2)).nonzero()
        block = ((bare[:, None] + sizes.new_tensor(offsets)) % sizes).unbind(2)
        choice = rank[block].where(~solid[block], -math.inf)
        best = (choice == choice.amax(1, keepdim=True)) & (choice > -math.inf)
        added[tuple(index[best] for index in block)] = True
    return added
