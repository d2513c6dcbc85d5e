"""Gathering, scattering and interpolating by torch indexing, in place of the kernels' loops."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import MIRROR, MIRROR_ODD, OPEN, PERIODIC, node_counts
from ..brick import CORNERS
from ..stencil import VECTOR_DIMS, Ints, along, hold_mirrors, parities


def window(field: Tensor, start: Ints, shape: Ints) -> Tensor:
    """A box of a field's last three dimensions."""
    x, y, z = (slice(first, first + n) for first, n in zip(start, shape, strict=True))
    return field[..., x, y, z]


def unfold(field: Tensor, margins: Ints, boundary: Ints) -> Tensor:
    """Pad a field on elements with what lies around it in the whole periodic cell."""
    for dim, margin, kind in zip((-3, -2, -1), margins, boundary, strict=True):
        n = field.shape[dim]
        period = n if kind == PERIODIC else 2 * n - (kind == MIRROR_ODD)
        index = torch.arange(-margin, n + margin, device=field.device) % period
        field = field.index_select(dim, torch.where(index < n, index, period - 1 - index))
    return field


def gather_corners(u: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """``[cell, case, x, y, z, corner, 3]``: a nodal vector field at each element's corners."""
    for axis, (dim, kind) in enumerate(zip(VECTOR_DIMS, boundary, strict=True)):
        if kind == PERIODIC:
            u = torch.cat([u, u.narrow(dim, 0, 1)], dim)
        elif kind == MIRROR_ODD:
            u = torch.cat([u, u.narrow(dim, -1, 1) * parities(u, cases, axis)], dim)
    u = u.movedim(4, 2)
    shape = [n - 1 for n in u.shape[-3:]]
    return torch.stack([window(u, corner, shape) for corner in CORNERS], -1).movedim(2, -1)


def scatter_corners(forces: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """Sum corner forces into a nodal vector field."""
    shape = forces.shape[2:5]
    total = forces.new_zeros(*forces.shape[:2], 3, *(n + 1 for n in shape))
    for index, corner in enumerate(CORNERS):
        window(total, corner, shape).add_(forces[..., index, :].movedim(-1, 2))
    total = total.movedim(2, 4)
    for dim, n, kind in zip(VECTOR_DIMS, shape, boundary, strict=True):
        if kind == PERIODIC:
            total.narrow(dim, 0, 1).add_(total.narrow(dim, n, 1))
        total = total.narrow(dim, 0, n + (kind in (MIRROR, OPEN)))
    return hold_mirrors(total, boundary, cases)


def _interpolations(
    shape: Ints, boundary: Ints, coarse_shape: Ints, coarse_boundary: Ints
) -> list[Tensor]:
    """For each axis, the matrix ``[fine node, coarse node]`` of linear interpolation."""
    matrices = []
    for axis, nodes in enumerate(node_counts(shape, boundary)):
        kind, stored = coarse_boundary[axis], coarse_shape[VECTOR_DIMS[axis]]
        elements = stored - (kind == MIRROR)
        positions = np.arange(nodes) * elements / shape[axis]
        hats = (1 - np.abs(positions[:, None] - np.arange(elements + 1))).clip(0)
        if kind != MIRROR:
            hats[:, 0 if kind == PERIODIC else elements - 1] += hats[:, elements]
        matrices.append(torch.from_numpy(hats[:, :stored]))
    return matrices


def interpolate(coarse: Tensor, coarse_boundary: Ints, shape: Ints, boundary: Ints) -> Tensor:
    """Interpolate a nodal vector field to the finer grid of ``shape`` elements."""
    matrices = _interpolations(shape, boundary, coarse.shape, coarse_boundary)
    for dim, matrix in zip(VECTOR_DIMS, matrices, strict=True):
        coarse = along(matrix, coarse, dim)
    return coarse


def restrict(
    fine: Tensor, shape: Ints, boundary: Ints, coarse_shape: Ints, coarse_boundary: Ints
) -> Tensor:
    """The transpose of :func:`interpolate`, onto a field of shape ``coarse_shape``."""
    matrices = _interpolations(shape, boundary, coarse_shape, coarse_boundary)
    for dim, matrix in zip(VECTOR_DIMS, matrices, strict=True):
        fine = along(matrix.T, fine, dim)
    return fine
