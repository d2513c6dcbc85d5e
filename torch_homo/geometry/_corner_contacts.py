"""Finds corner contacts, and the void voxels that would close one, or a one-voxel gap.

A *corner contact* is a pair of solid voxels that share only an edge or a corner. The solver
transmits force through it, but a manufactured part would not. All fields here are on the reduced
cell, ``[x, y, z]``, whose kind of boundary along each axis is ``boundary``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._core.boundaries import PERIODIC
from .._core.corner_groups import corner_groups

#: Corner contacts get a note if their voxels hold this share of the energy.
_NOTABLE = 0.02


def in_contact(solid: Tensor, boundary: Sequence[int]) -> Tensor:
    """The solid voxels around each node at which there is a corner contact."""
    codes = solid.byte()  # of the node at each voxel's high corner
    for dim in range(3):
        codes = codes | _shifted(codes, dim, 1, boundary) << (1 << dim)
    table = torch.from_numpy(corner_groups().max(1) > 0).to(solid.device)
    near = torch.cat([table[planes.int()] for planes in codes.split(16)])
    for dim in range(3):
        near |= _shifted(near, dim, -1, boundary)
    return near & solid


def note_on_contacts(energy: float, total: float, remedy: str) -> Iterator[str]:
    """A note if the voxels that are :func:`in_contact` hold much of the ``total`` energy."""
    if energy > _NOTABLE * total > 0:
        yield (
            f"the result rests on contacts at a bare edge or corner: their voxels hold "
            f"{energy / total:.0%} of the energy, and a real part has no such joints; {remedy}"
        )


def between_pieces(labels: Tensor, boundary: Sequence[int]) -> Tensor:
    """The void voxels that share faces with two different pieces; ``labels`` is 0 in the void."""
    highest = torch.zeros_like(labels)
    lowest = torch.full_like(labels, torch.iinfo(labels.dtype).max)
    for dim, step in itertools.product(range(3), (1, -1)):
        neighbour = _shifted(labels, dim, step, boundary)
        highest = highest.maximum(neighbour)
        lowest = lowest.where(neighbour == 0, lowest.minimum(neighbour))
    return (labels == 0) & (lowest < highest)


def at_corner_contacts(solid: Tensor, priority: Tensor, boundary: Sequence[int]) -> Tensor:
    """The void voxels to fill so that each corner contact gains a neighbour.

    A contact is a block of 2 x 2 or 2 x 2 x 2 voxels whose only solid is at two opposite corners.
    In each such block, the void voxels of highest ``priority`` are chosen. A priority of minus
    infinity excludes a voxel.
    """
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
        contacts = (opposite & (filled == 2)).nonzero()
        block = ((contacts[:, None] + sizes.new_tensor(offsets)) % sizes).unbind(2)
        choice = priority[block].where(~solid[block], -math.inf)
        best = (choice == choice.amax(1, keepdim=True)) & (choice > -math.inf)
        added[tuple(index[best] for index in block)] = True
    return added


def _shifted(field: Tensor, dim: int, step: int, boundary: Sequence[int]) -> Tensor:
    """Each voxel's neighbour at ``step`` = 1 or -1 along ``dim``; at a mirror, the voxel itself."""
    moved = field.roll(-step, dim)
    if boundary[dim] != PERIODIC:
        end = -1 if step > 0 else 0
        moved.select(dim, end).copy_(field.select(dim, end))
    return moved
