"""Walking a grid with plain torch indexing: what the twins use in place of loops over nodes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC, mirror_planes, node_counts
from .brick import CORNERS
from .load_cases import displacement_parity

Ints = Sequence[int]

#: Where x, y and z are in a nodal vector field ``[cell, case, x, y, 3, z]``.
VECTOR_DIMS = (2, 3, 5)

#: A node whose diagonal is no larger lies in the void.
VOID = {torch.float32: 1e-25, torch.float64: 1e-200}


def along(matrix: Tensor, field: Tensor, dim: int) -> Tensor:
    """Apply ``matrix`` to one dimension of ``field``."""
    matrix = matrix.to(field.dtype).to(field.device)
    return (field.movedim(dim, -1) @ matrix.T).movedim(-1, dim)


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


def _shares(like: Tensor, halved: Sequence[Ints]) -> Tensor:
    x, y, z = (like.new_ones(n) for n in like.shape[-3:])
    for shares, positions in zip((x, y, z), halved, strict=True):
        for position in positions:
            shares.narrow(0, position, 1).fill_(0.5)
    return x[:, None, None] * y[:, None] * z


def element_shares(like: Tensor, boundary: Ints) -> Tensor:
    """``[x, y, z]``: the part of each element that lies between the mirrors."""
    return _shares(like, [[-1] if kind == MIRROR_ODD else [] for kind in boundary])


def weighted_rows(field: Tensor, boundary: Ints) -> Tensor:
    """``[..., x, y]``: the sums along z of a field on elements, times :func:`element_shares`."""
    rows = field.sum(-1)
    if boundary[2] == MIRROR_ODD:
        rows -= 0.5 * field[..., -1]
    for dim, kind in zip((-2, -1), boundary[:2], strict=True):
        if kind == MIRROR_ODD:
            rows.narrow(dim, -1, 1).mul_(0.5)
    return rows


def node_shares(like: Tensor, boundary: Ints) -> Tensor:
    """``[x, y, z]``: the same for the surroundings of each node."""
    return _shares(like, [mirror_planes(kind) for kind in boundary])


def parities(like: Tensor, cases: Ints, axis: int) -> Tensor:
    """``[case, 1, 1, 3, 1]``: the sign that a mirror gives each component."""
    signs = [[displacement_parity(case, axis, c) for c in range(3)] for case in cases]
    on_host = torch.tensor(signs, dtype=like.dtype, device="cpu")
    return on_host.to(like.device, non_blocking=True)[:, None, None, :, None]


def hold_mirrors(field: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """Zero, in place, the components that the mirror planes hold."""
    for axis, (dim, kind) in enumerate(zip(VECTOR_DIMS, boundary, strict=True)):
        for position in mirror_planes(kind):
            field.narrow(dim, position, 1).mul_(parities(field, cases, axis).clamp(min=0))
    return field


def by_system(field: Tensor, parts: int) -> Tensor:
    """A view of a vector field with a system in each slot, if one slot has them as ``parts``."""
    return field if parts == 1 else field.transpose(1, 4)


def to_nodes(field: Tensor, axis: int, boundary: Ints) -> Tensor:
    """At each node, the sum of the four elements before it along ``axis`` less those after it."""
    for along_axis, (dim, kind) in enumerate(zip((-3, -2, -1), boundary, strict=True)):
        n, end = field.shape[dim], field.narrow(dim, -1, 1)
        beyond = end if kind == PERIODIC else torch.zeros_like(end)
        field = torch.cat([beyond, field, beyond], dim)
        before, after = (field.narrow(dim, side, n + (kind == MIRROR)) for side in (0, 1))
        field = before - after if along_axis == axis else before + after
    return field


def loose_elements(inverse_diagonal: Tensor, boundary: Ints) -> Tensor:
    """``[..., x, y, z]``: whether an element has a corner in the void."""
    loose = inverse_diagonal == 0
    for dim, kind in zip((-3, -2, -1), boundary, strict=True):
        if kind in (PERIODIC, MIRROR_ODD):
            loose = torch.cat([loose, loose.narrow(dim, 0 if kind == PERIODIC else -1, 1)], dim)
        n = loose.shape[dim] - 1
        loose = loose.narrow(dim, 0, n) | loose.narrow(dim, 1, n)
    return loose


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
        total = total.narrow(dim, 0, n + (kind == MIRROR))
    return hold_mirrors(total, boundary, cases)


def _interpolations(
    shape: Ints, boundary: Ints, coarse_shape: Ints, coarse_boundary: Ints
) -> list[Tensor]:
    """For each axis, the matrix ``[fine node, coarse node]`` of linear interpolation."""
    matrices = []
    for axis, nodes in enumerate(node_counts(shape, boundary)):
        kind, stored = coarse_boundary[axis], coarse_shape[VECTOR_DIMS[axis]]
        elements = stored - (kind == MIRROR)
        positions = torch.arange(nodes, dtype=torch.float64) * elements / shape[axis]
        hats = (1 - (positions[:, None] - torch.arange(elements + 1)).abs()).clamp(min=0)
        if kind != MIRROR:
            hats[:, 0 if kind == PERIODIC else elements - 1] += hats[:, elements]
        matrices.append(hats[:, :stored])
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
