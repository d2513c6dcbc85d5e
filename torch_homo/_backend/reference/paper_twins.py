"""Plain torch twins of the ops of the paper's scheme. :mod:`.twins` gives the conventions.

A stored operator is a pair. ``stencil`` is ``[cell, x, y, 243, z]``, in any floating type: for each
node, its 3 x 3 blocks with the 27 nodes around it, divided by that node's entry in ``scale``. Where
``stencil`` is None, ``scale`` is on elements as usual. A coarse grid keeps every
``ratios[axis]``-th node.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC, element_counts, node_counts
from .. import brick
from ..laws import LAME
from ..stencil import VECTOR_DIMS, VOID, along, hold_mirrors, parities
from . import gather

Ints = Sequence[int]
Floats = Sequence[float]

_OFFSETS = tuple(itertools.product(range(3), repeat=3))


def _blocks(scale: Tensor, stencil: Tensor | None, boundary: Ints, element: Floats) -> Tensor:
    """``[cell, 3, 3, dx, dy, dz, x, y, z]``: the blocks of K."""
    if stencil is not None:
        entries = stencil.to(scale.dtype).movedim(3, 1).unflatten(1, (3, 3, 3, 3, 3))
        return entries.movedim((4, 5), (1, 2)) * scale[:, None, None, None, None, None]  # type: ignore[no-any-return]
    (lam, mu, _, *edges), shape = element, scale.shape[1:]
    nodes = node_counts(shape, boundary)
    flat = [kind == PERIODIC and n == 1 for n, kind in zip(shape, boundary, strict=True)]
    inverse = [0 if is_flat else 1 / h for is_flat, h in zip(flat, edges, strict=True)]
    per_volume = brick.element_matrices(LAME, np.array([[lam, mu, 0]]), inverse)
    matrix = scale.new_tensor(math.prod(edges) * per_volume).view(8, 3, 8, 3)
    padded = gather.unfold(scale, (1, 1, 1), boundary)
    for dim, kind in enumerate(boundary, 1):
        for end in () if kind == PERIODIC else (0, -1):
            padded.narrow(dim, end, 1).zero_()
    blocks = scale.new_zeros(len(scale), 3, 3, 3, 3, 3, *nodes)
    for (p, own), (q, other) in itertools.product(enumerate(brick.CORNERS), repeat=2):
        dx, dy, dz = (1 + b - a for a, b in zip(own, other, strict=True))
        scales = gather.window(padded, [1 - side for side in own], nodes)[:, None, None]
        blocks[:, :, :, dx, dy, dz] += matrix[p, :, q, :, None, None, None] * scales
    return blocks


def _surrounded(x: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """``[cell, case, 3, x, y, z]`` with one more node at each end; zero beyond a mirror."""
    for axis, (dim, kind) in enumerate(zip(VECTOR_DIMS, boundary, strict=True)):
        first, last = x.narrow(dim, 0, 1), x.narrow(dim, -1, 1)
        beyond = last * parities(x, cases, axis) * (kind == MIRROR_ODD)
        x = torch.cat([last, x, first] if kind == PERIODIC else [0 * first, x, beyond], dim)
    return x.movedim(4, 2)


def _product(blocks: Tensor, x: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """``K x``, from differences to each node's own value."""
    around, own = _surrounded(x, boundary, cases), x.movedim(4, 2)
    total = torch.zeros_like(own)
    for dx, dy, dz in _OFFSETS:
        step = gather.window(around, (dx, dy, dz), own.shape[3:]) - own
        total += (blocks[:, None, :, :, dx, dy, dz] * step[:, :, None]).sum(3)
    return total.movedim(2, 4)


def _own_blocks(blocks: Tensor, x: Tensor, boundary: Ints, cases: Ints) -> Tensor:
    """``[cell, case, x, y, z, 3, 3]``: how ``K x`` at a node changes with that node's ``x``."""
    nodes = blocks.shape[-3:]
    numbers = torch.arange(1, math.prod(nodes) + 1, device=x.device).view(*nodes)
    around = _surrounded(numbers[None, None, :, :, None].expand_as(x[:1]), boundary, cases)
    total = blocks.new_zeros(len(x), len(cases), 3, 3, *nodes)
    for dx, dy, dz in _OFFSETS:
        other = gather.window(around, (dx, dy, dz), nodes)[:, :, None]
        total += blocks[:, None, :, :, dx, dy, dz] * (other.sign() * (other.abs() == numbers))
    return total.movedim((2, 3), (5, 6))


def gauss_seidel(
    scale: Tensor, stencil: Tensor | None, b: Tensor, x: Tensor, reverse: bool,
    boundary: Ints, cases: Ints, element: Floats,
) -> None:  # fmt: skip
    """One sweep of block Gauss-Seidel on ``K x = b``, colour by colour, in place."""
    blocks = _blocks(scale, stencil, boundary, element)
    free = hold_mirrors(torch.ones_like(x), boundary, cases).movedim(4, 5)
    own = _own_blocks(blocks, x, boundary, cases)
    trace = own.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    solid = trace > VOID[x.dtype]
    own = torch.where(solid, own / trace, 0) * free[..., None] * free[..., None, :]
    own += torch.diag_embed(1 - free)
    moves = solid & (torch.linalg.det(own) > 1e-6)[..., None, None]
    inverse = torch.where(moves, torch.linalg.inv_ex(own)[0] / trace, 0)
    colours = []
    for n, kind in zip(blocks.shape[-3:], boundary, strict=True):
        paired = n - (kind == PERIODIC and n % 2)
        colours.append(
            [s for s in (slice(0, paired, 2), slice(1, paired, 2), slice(paired, n)) if range(n)[s]]
        )
    for i, j, k in list(itertools.product(*colours))[:: -1 if reverse else 1]:
        residual = free * (b - _product(blocks, x, boundary, cases)).movedim(4, 5)
        x.movedim(4, 5)[:, :, i, j, k] += (
            inverse[:, :, i, j, k] * residual[:, :, i, j, k, None]
        ).sum(-1)


def stencil_residual(
    scale: Tensor, stencil: Tensor, b: Tensor, x: Tensor, out: Tensor, boundary: Ints, cases: Ints
) -> None:
    """``out = b - K x``."""
    torch.sub(b, _product(_blocks(scale, stencil, boundary, ()), x, boundary, cases), out=out)
    hold_mirrors(out, boundary, cases)


def _pair_weights(n: int, kind: int, ratio: int) -> Tensor:
    """``[dI, I, di, i]``: coarse shape function I at node i, times I + dI - 1 at i + di - 1."""
    periodic, knots = kind == PERIODIC, np.arange(0, n, ratio)
    places = np.concatenate([knots + shift * n for shift in range(-2, 4)])
    weights = np.zeros((3, len(knots) + (not periodic), 3, n + (not periodic)))
    for step, node in np.ndindex(weights.shape[:2]):
        at = 2 * len(knots) + node
        i = np.arange(places[at - 1] + 1, places[at + 1])
        i = i if periodic else i[(i >= 0) & (i <= n)]
        own = np.interp(i, places[at - 1 : at + 2], [0, 1, 0])
        for shift in range(3):
            other = np.interp(i + shift - 1, places[at + step - 2 : at + step + 1], [0, 1, 0])
            np.add.at(weights[step, node, shift], i % n if periodic else i, own * other)
    return torch.from_numpy(weights)


def galerkin(
    scale: Tensor, stencil: Tensor | None, coarse_scale: Tensor, coarse_stencil: Tensor,
    ratios: Ints, boundary: Ints, element: Floats,
) -> None:  # fmt: skip
    """The stored operator ``R K P``. A mirror through an element's middle moves to its end."""
    boundary = [PERIODIC if kind == PERIODIC else MIRROR for kind in boundary]
    blocks = _blocks(scale, stencil, boundary, element)
    shape = element_counts(blocks.shape[-3:], boundary)
    for axis in range(3):
        weights = _pair_weights(shape[axis], boundary[axis], ratios[axis])
        weights = weights.to(scale.dtype).to(scale.device)
        dims = [3 + axis, 6 + axis]
        blocks = torch.tensordot(blocks, weights, (dims, [2, 3])).movedim((-2, -1), tuple(dims))
    mean = blocks[:, :, :, 1, 1, 1].diagonal(dim1=1, dim2=2).mean(-1)
    coarse_scale.copy_(torch.where(mean > VOID[scale.dtype], mean, 0))
    entries = blocks.movedim((1, 2), (4, 5)).flatten(1, 5) / coarse_scale[:, None]
    most = torch.finfo(coarse_stencil.dtype).max
    coarse_stencil.copy_(
        torch.where(coarse_scale[:, None] > 0, entries, 0).clamp(-most, most).movedim(1, 3)
    )


def _restrictions(fine: Tensor, ratios: Ints, boundary: Ints) -> list[Tensor]:
    nodes = [fine.shape[dim] for dim in VECTOR_DIMS]
    axes = zip(element_counts(nodes, boundary), boundary, ratios, nodes, strict=True)
    return [
        _pair_weights(n, kind, ratio)[:, :, 1].sum(0)[:, :stored] for n, kind, ratio, stored in axes
    ]


def nested_restrict(
    fine: Tensor, coarse: Tensor, ratios: Ints, boundary: Ints, cases: Ints
) -> None:
    """``coarse = R fine``, the transpose of trilinear interpolation."""
    for dim, matrix in zip(VECTOR_DIMS, _restrictions(fine, ratios, boundary), strict=True):
        fine = along(matrix, fine, dim)
    hold_mirrors(
        coarse.copy_(fine), [PERIODIC if kind == PERIODIC else MIRROR for kind in boundary], cases
    )


def nested_prolong(coarse: Tensor, fine: Tensor, ratios: Ints, boundary: Ints) -> None:
    """``fine += P coarse``."""
    for dim, matrix in zip(VECTOR_DIMS, _restrictions(fine, ratios, boundary), strict=True):
        coarse = along(matrix.T, coarse, dim)
    fine += coarse
