"""Plain torch twins of the ops on packed vectors, which are ``[node, component, system]``.

A *mesh* is the last arguments of the ``mesh_`` ops:

- ``scale``, ``[element, field]``, and ``corners``, ``[element, 8]``: the solid's elements.
- ``around`` and ``firsts``: tables that follow from those; see ``csrc/kernels/packed/mesh.h``.
- ``gradient``, ``[component, axis, system]``: the mean gradient of each system.
- ``planes``, ``[node]``: bit a is set if the node lies on a mirror normal to axis a.
- ``parity``, ``[axis, component, system]``: the sign that such a mirror gives. An odd component is
  zero on the mirror. An element whose two ends along an axis are one node reads the far end so.
- ``law, table, element``: as for the ``phase_`` ops, with the edges in ``element``. Without a
  table, ``element`` is that of one material.

A sparse matrix is ``starts, columns, values``, by rows, with values ``[entry, size, size]``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import brick
from ..laws import LAME, LAWS
from .twins import Element


class _Mesh:
    def __init__(self, *mesh: Any) -> None:
        self.scale, corners, _, _, gradient, planes, parity, law, table, element = mesh
        self.corners, self.mirrors, size = corners.long(), (planes, parity), len(gradient)
        if table is None:
            made = Element(LAME, np.array([element[:3]]), element[3:])
        else:
            made = Element(LAWS[law], table.cpu().double().numpy(), element)
        matrices = made.matrices.reshape(-1, 8, 3, 8, 3)[:, :, :size, :, :size]
        self.matrices = torch.from_numpy(matrices).to(gradient.dtype).to(gradient.device)
        places = torch.from_numpy(np.array(brick.CORNERS) * np.array(element[-3:]))
        self.strained = torch.einsum("ka,cas->kcs", places.to(gradient), gradient)
        self.signs = gradient.new_ones(len(corners), 8, 1, 1)
        for axis in range(3):
            far = places[:, axis].to(gradient) > 0
            folded = (corners[:, 0] == corners[:, 4 >> axis])[:, None] & far
            self.signs = self.signs * torch.where(folded[..., None, None], parity[axis], 1)

    def at_corners(self, x: Tensor | None, strained: bool) -> Tensor:
        """``[element, corner, component, system]``, less the translation of corner 0."""
        values = torch.zeros_like(self.signs) if x is None else x[self.corners] * self.signs
        return values - values[:, :1] + (self.strained if strained else 0)

    def forces(self, values: Tensor) -> Tensor:
        return sum(  # type: ignore[return-value]
            torch.einsum("kcld,elds->ekcs", matrix, values) * scale[:, None, None, None]
            for matrix, scale in zip(self.matrices, self.scale.T, strict=True)
        )

    def assemble(self, forces: Tensor, like: Tensor) -> Tensor:
        forces = (forces * self.signs).flatten(0, 1)
        return torch.zeros_like(like).index_add_(0, self.corners.flatten(), forces)


def _held(values: Tensor, planes: Tensor, parity: Tensor) -> Tensor:
    for axis in range(3):
        on_mirror = (planes & 1 << axis > 0)[:, None, None]
        values = values.masked_fill(on_mirror & (parity[axis] < 0), 0)
    return values


def _total(values: Tensor, out: Tensor | None) -> None:
    if out is not None:
        out.copy_(values.flatten(1, -2).sum(1).to(out.device).double().sum(0).view(out.shape))


def _sparse(x: Tensor, starts: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    rows, x = torch.repeat_interleave(starts.diff()), x[columns.long()]
    terms = values * x if values.shape[1] == 1 else values @ x
    return x.new_zeros(len(starts) - 1, *x.shape[1:]).index_add_(0, rows, terms)


def _finish(
    product: Tensor, x: Tensor | None, b: Tensor | None, inverse: Tensor | None,
    weights: Sequence[float], out: Tensor, sums: Tensor | None, planes: Tensor, parity: Tensor,
) -> None:  # fmt: skip
    x = torch.zeros_like(out) if x is None else x
    result = _held(product if b is None else b - product, planes, parity)
    if inverse is not None:
        step = inverse @ result if inverse.ndim == 3 else inverse[:, None, None] * result
        result = x + out.new_tensor(weights)[:, None] * step
    _total((x if b is None else b) * out.copy_(result), sums)


def mesh_force(u: Tensor | None, out: Tensor, sums: Tensor, *mesh: Any) -> None:
    """``out = f - K u``. ``sums``, ``[1, system, 2]``, gets ``out . out`` and the energy."""
    elements = _Mesh(*mesh)
    forces = elements.forces(values := elements.at_corners(u, strained=True))
    out.copy_(_held(-elements.assemble(forces, out), *elements.mirrors))
    _total(out * out, sums[..., 0])
    _total(values * forces, sums[..., 1])


def mesh_pass(
    x: Tensor | None, b: Tensor | None, inverse: Tensor | None, weights: Sequence[float],
    out: Tensor, sums: Tensor | None, *mesh: Any,
) -> None:  # fmt: skip
    """``out`` is ``K x``; with ``b``, the residual ``b - K x``; with ``inverse``, a Jacobi step.

    That is ``x + weights * inverse * residual``, with a weight for each component and an
    ``inverse`` for each node. ``sums`` gets ``b . out``, or without ``b``, ``x . out``.
    """
    elements, product = _Mesh(*mesh), torch.zeros_like(out)
    if x is not None:
        product = elements.assemble(elements.forces(elements.at_corners(x, strained=False)), out)
    _finish(product, x, b, inverse, weights, out, sums, *elements.mirrors)


def mesh_energies(u: Tensor, out: Tensor, *mesh: Any) -> None:
    """``out``, ``[system, system]``: the mutual energies of ``u`` under the mean gradients."""
    elements = _Mesh(*mesh)
    forces = elements.forces(values := elements.at_corners(u, strained=True))
    for system, row in enumerate(out):
        _total(values * forces[..., system, None], row)


def block_pass(
    x: Tensor | None, b: Tensor | None, inverse: Tensor | None, weights: Sequence[float],
    out: Tensor, sums: Tensor | None, starts: Tensor, columns: Tensor, blocks: Tensor,
    planes: Tensor, parity: Tensor,
) -> None:  # fmt: skip
    """:func:`mesh_pass` for a sparse matrix. ``inverse`` has a block for each node."""
    product = torch.zeros_like(out) if x is None else _sparse(x, starts, columns, blocks)
    _finish(product, x, b, inverse, weights, out, sums, planes, parity)


def packed_transfer(
    x: Tensor, out: Tensor, add: bool, starts: Tensor, columns: Tensor, weights: Tensor,
    planes: Tensor, parity: Tensor,
) -> None:  # fmt: skip
    """Set ``out`` to a sparse matrix of numbers times ``x``, or ``add`` that to it."""
    out.copy_(_held(_sparse(x, starts, columns, weights) + (out if add else 0), planes, parity))


def packed_advance(u: Tensor, r: Tensor, p: Tensor, q: Tensor, alpha: Tensor, sums: Tensor) -> None:
    """``u += alpha p``, ``r -= alpha q`` and ``sums = r . r``. ``alpha`` is ``[1, system]``."""
    u += alpha * p
    r -= alpha * q
    _total(r * r, sums)


def packed_redirect(p: Tensor, z: Tensor, beta: Tensor) -> None:
    """``p = z + beta p``."""
    p.mul_(beta).add_(z)
