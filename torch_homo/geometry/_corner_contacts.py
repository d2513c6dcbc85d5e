"""Where a reduced cell's voxels nearly join: across a gap, along an edge or at a point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.boundaries import PERIODIC


def between_pieces(labels: Tensor, boundary: Sequence[int]) -> Tensor:
    """The void voxels that touch two pieces."""
    highest, lowest = (
        torch.zeros_like(labels),
        torch.full_like(labels, torch.iinfo(labels.dtype).max),
    )
    for dim, by in itertools.product(range(3), (1, -1)):
        beside = _shifted(labels, dim, by, boundary)
        highest = highest.maximum(beside)
        lowest = lowest.where(beside == 0, lowest.minimum(beside))
    return (labels == 0) & (lowest < highest)


def beside_bare_joints(solid: Tensor, rank: Tensor, boundary: Sequence[int]) -> Tensor:
    """In each square or cube with solid at two opposite corners alone, the best of its voids."""
    added = torch.zeros_like(solid)
    sizes = torch.tensor(solid.shape, device=solid.device)
    for dims in ((0, 1), (0, 2), (1, 2), (0, 1, 2)):
        corners, offsets = [solid], [[0, 0, 0]]
        for dim in dims:
            corners += [_shifted(corner, dim, 1, boundary) for corner in corners]
            offsets += [[int(d == dim) + offset[d] for d in range(3)] for offset in offsets]
        opposite, filled = torch.zeros_like(solid), torch.zeros_like(solid, dtype=torch.uint8)
        for corner, other in zip(corners, reversed(corners), strict=True):
            opposite |= corner & other
            filled += corner
        bare = (opposite & (filled == 2)).nonzero()
        block = ((bare[:, None] + sizes.new_tensor(offsets)) % sizes).unbind(2)
        choice = rank[block].where(~solid[block], -math.inf)
        best = (choice == choice.amax(1, keepdim=True)) & (choice > -math.inf)
        added[tuple(index[best] for index in block)] = True
    return added


def _shifted(field: Tensor, dim: int, by: int, boundary: Sequence[int]) -> Tensor:
    """Each voxel's neighbour at ``by`` = 1 or -1. At a mirror a voxel is taken to be its own."""
    moved = field.roll(-by, dim)
    if boundary[dim] != PERIODIC:
        end = -1 if by > 0 else 0
        moved.select(dim, end).copy_(field.select(dim, end))
    return moved
