"""Operations on the ops' fields that are too cheap or too rare to need a kernel."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC, mirror_planes
from .._core.precision import exact_products
from .load_cases import displacement_parity

Ints = Sequence[int]

#: Where x, y and z are in a nodal vector field ``[cell, case, x, y, 3, z]``.
VECTOR_DIMS = (2, 3, 5)

#: A node whose diagonal is at most this lies in the void.
VOID = {torch.float32: 1e-25, torch.float64: 1e-200}


@exact_products
def along(matrix: Tensor, field: Tensor, dim: int) -> Tensor:
    """Apply ``matrix`` to one dimension of ``field``."""
    matrix = matrix.to(field.dtype).to(field.device)
    return (field.movedim(dim, -1) @ matrix.T).movedim(-1, dim)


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
    """``[x, y, z]``: the part of each node's eight elements that lies between the mirrors."""
    return _shares(like, [mirror_planes(kind) for kind in boundary])


def parities(like: Tensor, cases: Ints, axis: int) -> Tensor:
    """``[case, 1, 1, 3, 1]``: the sign that a mirror gives each component."""
    signs = [[displacement_parity(case, axis, c) for c in range(3)] for case in cases]
    on_host = torch.tensor(signs, dtype=like.dtype, device="cpu")
    return on_host.to(like.device, non_blocking=True)[:, None, None, :, None]


def hold_mirrors(field: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """Zero, in place, the displacement components that the mirror planes fix."""
    for axis, (dim, kind) in enumerate(zip(VECTOR_DIMS, boundary, strict=True)):
        for position in mirror_planes(kind):
            field.narrow(dim, position, 1).mul_(parities(field, cases, axis).clamp(min=0))
    return field


def by_system(field: Tensor, systems_per_case: int) -> Tensor:
    """A view of a vector field whose dimension 1 counts linear systems, rather than load cases."""
    return field if systems_per_case == 1 else field.transpose(1, 4)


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


def step_lengths(top: Tensor, bottom: Tensor) -> Tensor:
    """CG's coefficients from two dot products; 0 for a system that has broken down."""
    return torch.div(top, bottom).clamp_(min=0).nan_to_num_(0, 0)
