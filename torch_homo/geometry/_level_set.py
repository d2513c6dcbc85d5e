"""The share of each voxel in which a function is positive."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import memory
from .._solver.symmetry import orbits
from ._orbits import Orbits

#: Maps points ``[3, point]`` of the unit cell to values ``[point]``, which are positive inside.
LevelSet = Callable[[Tensor], Tensor]

#: The function is called on this many points at a time.
_CHUNK = 1 << 15
#: The voxels at the surface share about this many sample points, within the limits for one voxel.
_SAMPLES, _FEWEST, _MOST = 40_000, 32, 256
#: The steps of Roberts's sequence in two dimensions, whose first points are even for any count.
_STEPS = (0.7548776662466927, 0.5698402909980532)


def positive_shares(level: LevelSet, shape: Sequence[int], symmetry: str | None) -> Tensor:
    """The shares on the reduced cell. Only the voxels near the surface are sampled."""
    cell, values = Orbits(shape, symmetry, memory.HOST), _at_nodes(level, shape, symmetry)
    # A wall may hide between two nodes, but then the function bends there by more than its value.
    bends = torch.zeros_like(values)
    for axis, n in enumerate(values.shape):
        inner = bends.narrow(axis, 1, n - 2)
        torch.maximum(inner, values.diff(2, axis).abs_().nan_to_num_(0), out=inner)
    inside, outside = (cell.pick(_at_all_corners(m)) for m in (values > bends, values <= -bends))
    cut, shares = (~(inside | outside)).nonzero()[:, 0], inside.float()
    del values, bends, inside, outside

    count = min(max(_SAMPLES // max(len(cut), 1), _FEWEST), _MOST)
    steps = torch.tensor([1 / count, *_STEPS], dtype=torch.float32, device=memory.HOST)
    pattern = steps[:, None, None] * torch.arange(count, device=memory.HOST)
    sizes = torch.tensor(shape, device=memory.HOST)[:, None, None]
    generator = torch.Generator().manual_seed(math.prod(shape))
    for chunk in cut.split(_CHUNK // count):
        # Each voxel shifts the pattern at random, so that the errors of a flat wall cancel.
        shifts = steps.new_empty(3, len(chunk), 1).uniform_(generator=generator)
        points = (pattern + shifts).frac_().add_(cell.voxels(chunk)[..., None]).div_(sizes)
        shares[chunk] = (level(points.flatten(1)) > 0).view(-1, count).float().mean(1)
    return cell.spread(shares)


def _at_nodes(level: LevelSet, shape: Sequence[int], symmetry: str | None) -> Tensor:
    """The values at the corners of the reduced cell's voxels."""
    nodes = Orbits([n + 1 for n in shape], symmetry, memory.HOST)
    values = torch.empty(len(nodes.span), dtype=torch.float32, device=memory.HOST)
    sizes = values.new_tensor(shape)[:, None]
    for first in nodes.span[::_CHUNK]:
        chunk = torch.arange(first, min(first + _CHUNK, len(values)), device=memory.HOST)
        values[first : first + _CHUNK] = level(nodes.voxels(chunk) / sizes)
    values = nodes.spread(values)
    for axis, n in enumerate(orbits.reduced_shape(symmetry, shape)):
        if values.shape[axis] == n:  # a mirror cuts the last voxel
            values = torch.cat([values, values.narrow(axis, n - 1, 1)], axis)
    return values


def _at_all_corners(holds: Tensor) -> Tensor:
    for axis, n in enumerate(holds.shape):
        holds = holds.narrow(axis, 0, n - 1) & holds.narrow(axis, 1, n - 1)
    return holds
