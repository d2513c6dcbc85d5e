"""The displacements of a solved cell as differentiable tensors, by the adjoint method.

K is symmetric, so the gradient of a displacement needs one more solve with K: its load is the
gradient that arrives, and its solution is the *adjoint* displacement. That solve is itself such a
node, so derivatives of every order exist.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._core.arrays import moved
from .._core.transforms import Looped, row_by_row
from .._solver.symmetry import orbits
from ._adjoint import Adjoint
from ._elements import Elements, gradients, tangent, total


class Equilibrium:
    """Solved cells, joined to their field and their constants for autograd.

    Args:
        field: the whole cell, with any batch dimensions. Without a gradient, its octant will do.
        saved: the solution's inverse diagonal and displacements.
        octant: work on the octant alone, which serves a result that the mirrors leave unchanged.
            The constants and the loads must then need no derivative, which may lack that symmetry.
        by_constant: as in :class:`Elements`.

    Attributes:
        weights: ``[cell, phase, x, y, z]``, on the box. Where a voxel has a corner in the void, its
            strain is not defined, and it gets no gradient.
        shares: ``[x, y, z]`` or 1: the part of each voxel that lies between the box's mirrors.
        table: the constants.
    """

    def __init__(
        self, adjoint: Adjoint, field: Tensor, table: Tensor, saved: tuple[Tensor, ...],
        octant: bool = False, by_constant: bool = False,
    ) -> None:  # fmt: skip
        self.adjoint = adjoint = dataclasses.replace(adjoint, like=() if octant else None)
        (inverse_diagonal, u), phases = saved, adjoint.phases
        self._saved = (
            inverse_diagonal.reshape(-1, *inverse_diagonal.shape[-3:]),
            u.reshape(-1, *u.shape[-5:]),
        )
        self.octant, self.batch = octant, phases.batch_of(field.shape)
        self.shape = phases.turn.back.triple(adjoint.plan.reduction.shape)
        self.held = constant(adjoint.held, self._saved[0])
        weights = whole = field.reshape(-1, len(table), *field.shape[-3:])
        if octant:
            weights = _Octant.apply(whole, self.shape)
        self.weights, self.table = weights.where(self.held, 0), table  # a failed cell may hold NaN
        self._whole = (whole if octant else self.weights).detach()
        cut = octant and any(n % 2 for n in self.shape)
        self.shares = _shares(self.weights, self.shape) if cut else 1
        self.elements = Elements(phases.law, table, adjoint.edges, by_constant)
        self.fields = self.elements.fields(self.weights * self.shares if cut else self.weights)

    @property
    def volume(self) -> float:
        """That of the whole cell."""
        return math.prod(self.shape) * self.elements.voxel_volume

    def strained(self, strains: Tensor, like: tuple[int, ...] = ()) -> Tensor:
        """The box's displacements under the mean strains ``[cell, load, unit case]``.

        On the octant, each load must have the parity of the unit strain that it is ``like``.
        """
        adjoint = self.adjoint
        if adjoint.like is not None:
            adjoint = dataclasses.replace(adjoint, like=like)
        inputs = self.fields, self._whole, strains, *self._saved
        return _Strained.apply(adjoint, self.elements, *inputs)  # type: ignore[no-any-return]

    def loaded(self, forces: Tensor) -> Tensor:
        """The periodic displacements under forces on the whole cell's box."""
        return _Loaded.apply(self.adjoint, self.elements, self.fields, self._whole, forces)  # type: ignore[no-any-return]

    @property
    def positions(self) -> list[Tensor]:
        """Those of the box's nodes along x, y and z, from the cell's centre."""
        return _positions(self.adjoint, self.weights)

    def gradients(self, strains: Tensor) -> Tensor:
        """``[cell, load, component, axis]``: the mean gradients of the displacements."""
        return _gradients(self.adjoint, strains)


def constant(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """A result without a gradient, from a function that ``torch.func`` cannot look into."""
    return _Constant.apply(function, *(each.detach() for each in tensors))  # type: ignore[no-any-return]


class _Constant(Looped):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[0](*inputs[1:])  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def _positions(adjoint: Adjoint, like: Tensor) -> list[Tensor]:
    """Those of the box's nodes along x, y and z, from the cell's centre."""
    back = adjoint.phases.turn.back
    sizes = back.triple(adjoint.box.shape), back.triple(adjoint.plan.reduction.shape)
    return [
        (torch.arange(count + 1, dtype=like.dtype, device=like.device) - n / 2) * edge
        for count, n, edge in zip(*sizes, adjoint.edges, strict=True)
    ]


def _unit_gradients(adjoint: Adjoint, like: Tensor) -> Tensor:
    """``[unit case, component, axis]``, without any rotation."""
    law = adjoint.phases.law
    found = np.stack([law.unit_gradient(case) for case in law.unit_cases])
    return moved(torch.from_numpy(found + found.swapaxes(1, 2)).to(like.dtype) / 2, like.device)


def _gradients(adjoint: Adjoint, strains: Tensor) -> Tensor:
    return (strains[..., None, None] * _unit_gradients(adjoint, strains)).sum(2)


def _affine(adjoint: Adjoint, strains: Tensor, out: Tensor | None = None) -> Tensor:
    """The displacements of uniform strains. They are added to ``out``, if it is given."""
    gradient, (x, y, z) = _gradients(adjoint, strains), _positions(adjoint, strains)
    along_x, along_y, along_z = gradient[:, :, None, None, :, None].unbind(-1)
    plane, line = along_y * y[:, None, None] + along_z * z, along_x * x[:, None, None, None]
    return plane + line if out is None else out.add_(plane).add_(line)


def _work_on_affine(adjoint: Adjoint, forces: Tensor) -> Tensor:
    """The transpose of :func:`_affine`."""
    (x, y, z), rows = _positions(adjoint, forces), forces.sum(5)
    moments = (
        (rows.sum(3) * x[:, None]).sum(2),
        (rows.sum(2) * y[:, None]).sum(2),
        (forces.sum(2).sum(2) * z).sum(3),
    )
    return (torch.stack(moments, -1)[:, :, None] * _unit_gradients(adjoint, forces)).sum((3, 4))


class _Solution(Looped):
    """Displacements in equilibrium. The first inputs are those of :class:`_Loaded`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.adjoint, ctx.elements, fields, weights, *_ = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(fields, weights, output)
        ctx.save_for_forward(fields, weights, output)


def _loaded(ctx: Any, saved: tuple[Tensor, ...], forces: Tensor) -> Tensor:
    return row_by_row(lambda f: _Loaded.apply(ctx.adjoint, ctx.elements, *saved[:2], f), forces)  # type: ignore[no-any-return]


class _Loaded(_Solution):
    @staticmethod
    def forward(
        adjoint: Adjoint, elements: Elements, fields: Tensor, weights: Tensor, forces: Tensor
    ) -> Tensor:
        return adjoint.displacements(weights, forces)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        back = None if grad is None else _loaded(ctx, saved, grad)
        rules = [lambda b: ctx.elements.energies(b, saved[2]).neg()]
        return None, None, *gradients(rules, ctx.needs_input_grad[2:3], back), None, back

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        saved = ctx.saved_tensors
        rules = (lambda d: -ctx.elements.forces(d, saved[2]), lambda d: d)
        return _loaded(ctx, saved, tangent(rules, changes[2::2]))


class _Strained(_Solution):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        adjoint, _, _, _, strains, *saved = inputs
        return _affine(adjoint, strains, adjoint.fluctuations(strains, *saved))

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, elements, by_strains = ctx.saved_tensors, ctx.elements, None
        back = None if grad is None else _loaded(ctx, saved, grad)
        rules = [lambda b: elements.energies(b, saved[2]).neg()]
        (by_fields,) = gradients(rules, ctx.needs_input_grad[2:3], back)
        if ctx.needs_input_grad[4] and grad is not None and back is not None:
            # What the adjoint leaves unbalanced are the reactions on the box's faces.
            reactions = grad - row_by_row(lambda b: elements.forces(saved[0], b), back)
            by_strains = row_by_row(lambda f: _work_on_affine(ctx.adjoint, f), reactions)
        return None, None, by_fields, None, by_strains, None, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        saved, elements, (d_fields, d_strains) = ctx.saved_tensors, ctx.elements, changes[2:5:2]
        uniform = d_strains
        if d_strains is not None:
            uniform = row_by_row(lambda d: _affine(ctx.adjoint, d), d_strains)
        rules = (lambda d: elements.forces(d, saved[2]), lambda d: elements.forces(saved[0], d))
        return total(uniform, -_loaded(ctx, saved, tangent(rules, (d_fields, uniform))))


def _shares(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    plain = torch.empty((), dtype=like.dtype, device=like.device).expand(like.shape[-3:])
    return stencil.element_shares(plain, orbits.reduced_boundary("reflect3", shape))


_ONLY_SYMMETRIC = (
    "this result is found on one octant of the cell, which gives only a first derivative by "
    "backward; pass symmetry=None for any other"
)


class _Octant(Looped):
    """The octant of a mirrored field, for a function that the mirrors leave unchanged.

    The gradient of such a function is mirrored too. Its second derivative is not.
    """

    @staticmethod
    def forward(field: Tensor, shape: tuple[int, ...]) -> Tensor:
        x, y, z = orbits.reduced_shape("reflect3", shape)
        return field[..., :x, :y, :z].clone(memory_format=torch.contiguous_format)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return row_by_row(lambda row: _Mirrored.apply(row, *ctx.saved_tensors), grad), None

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> NoReturn:
        raise NotImplementedError(_ONLY_SYMMETRIC)


class _Mirrored(Looped):
    @staticmethod
    def forward(grad: Tensor, field: Tensor) -> Tensor:
        shape = tuple(field.shape[-3:])
        return orbits.unfold(grad / (8 * _shares(grad, shape)), shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> NoReturn:
        raise RuntimeError(_ONLY_SYMMETRIC)

    jvp = backward
