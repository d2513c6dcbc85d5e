"""``voxelize``: a smooth geometry as a field."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._solver.symmetry import orbits
from ._orbits import Orbits
from ._solids import VOXEL_BYTES, Bounds, Geometry, MeshSolid, solid_of


@torch.no_grad()
def voxelize(
    geometry: Geometry,
    resolution: int | Sequence[int],
    *,
    bounds: Bounds | None = None,
    fractions: bool = False,
) -> Tensor:
    """A geometry as a float32 field ``[x, y, z]`` on the CPU, whose mean is the geometry's volume.

    The voxels that hold the most solid are 1, and the others 0. The field of a function or a shape
    has exactly the symmetry that those have.

    Args:
        geometry: as in :func:`homogenize_shape`.
        resolution: the voxels along x, y and z, or those along the cell's longest edge.
        bounds: as in :func:`homogenize_shape`.
        fractions: give each voxel's share of solid instead. That suits flat walls along the axes,
            which whole voxels can match in volume only by being rough.
    """
    solid, shape = solid_of(geometry, bounds), arguments.grid_shape(resolution, "resolution")
    if np.ndim(resolution) == 0:
        shape = tuple(max(1, round(shape[0] * edge / solid.size.max())) for edge in solid.size)
    memory.require(VOXEL_BYTES * math.prod(shape), memory.HOST, f"a field of shape {shape}")
    possible = (name for name in orbits.BY_SAVING if len(set(shape)) == 1 or name == "reflect3")
    symmetry = None if isinstance(solid, MeshSolid) else next(filter(solid.has, possible), None)
    shares = solid.shares(shape, symmetry)
    if fractions:
        return orbits.unfold(shares, shape)
    cell = Orbits(shape, symmetry, memory.HOST)
    return cell.whole(fullest(cell.pick(shares), cell.sizes))


def fullest(shares: Tensor, sizes: Tensor | None = None) -> Tensor:
    """1 for the greatest ``shares`` and 0 for the rest, with the same sum over the ``sizes``."""
    cut = ((shares > 0) & (shares < 1)).nonzero()[:, 0]
    cut = cut[shares[cut].argsort(descending=True, stable=True)]
    weights = torch.ones_like(cut).double() if sizes is None else sizes[cut].double()
    chosen = (shares >= 1).to(shares.dtype)
    chosen[cut[weights.cumsum(0) - weights / 2 < shares[cut].double() @ weights]] = 1
    return chosen
