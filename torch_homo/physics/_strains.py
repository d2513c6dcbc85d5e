"""Values at the centres of a whole periodic cell's voxels, from those at its nodes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX


def at_centres(nodes: Tensor, difference_along: int | None = None) -> Tensor:
    """The mean of ``[..., x, y, z]`` over each voxel, or of its difference along an axis."""
    # The difference comes first, so that a large mean is not rounded into it.
    if difference_along is not None:
        nodes = nodes.roll(-1, difference_along - 3).sub_(nodes)
    for axis in range(3):
        if axis != difference_along:
            nodes = nodes.roll(-1, axis - 3).add_(nodes).mul_(0.5)
    return nodes


def strains_of(fluctuation: Tensor, mean: Array, edges: Sequence[float]) -> Tensor:
    """``[cell, 6, x, y, z]``: each voxel's mean strain.

    ``fluctuation`` is the periodic displacement ``[cell, 3, x, y, z]``, and ``mean`` the cell's
    strain.
    """
    strain = torch.from_numpy(mean).to(fluctuation.dtype).to(fluctuation.device)
    strain = strain[:, :, None, None, None].repeat(1, 1, *fluctuation.shape[2:])
    for component, row in enumerate(VOIGT_INDEX.tolist()):
        for axis, voigt in enumerate(row):
            difference = at_centres(fluctuation[:, component], axis)
            strain[:, voigt].add_(difference, alpha=1 / edges[axis])
    return strain
