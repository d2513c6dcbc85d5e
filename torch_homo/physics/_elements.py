"""The elements' energies and forces on a box of voxels, with derivatives of every order.

Both are partial derivatives of one form: the sum over the voxels of ``field * (a . k b)``, where k
is the element matrix, and a and b are displacements of the corners. It is linear in each of the
three, so each derivative of one op is again one of the two ops, which the native kernels compute.

Displacements and forces are ``[cell, load, x + 1, y + 1, 3, z + 1]``, as in ``_solver/box.py``.
Fields are ``[cell, field, x, y, z]``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backend.laws import Law
from .._backend.load_cases import APPLIED
from .._core import memory
from .._core.arrays import moved, wide_device
from .._core.boundaries import OPEN
from .._core.precision import exact_products
from .._core.transforms import Looped, may_vary, refuse_nested_forward_mode, row_by_row
from .._solver.medium import Medium, as_table

_BOX = (OPEN,) * 3


class Elements:
    """Bricks with these edges, of the materials in ``table``, which is ``[phase, constant]``.

    The kernels' fields are the phases' weights. If the constants may get a derivative, or
    ``by_constant`` is set, they are instead each voxel's constants.
    """

    def __init__(
        self, law: Law, table: Tensor, edges: Sequence[float], by_constant: bool = False
    ) -> None:
        self.table, self.by_constant = table, by_constant or may_vary(table)
        self.edges, self.voxel_volume = tuple(edges), math.prod(edges)
        rows = Medium(law, ((0.0,) * law.constants,)).by_constant().table
        self.medium = Medium(law, rows if self.by_constant else as_table(table))

    def fields(self, weights: Tensor, table: Tensor | None = None) -> Tensor:
        """The fields for the weights ``[cell, phase, x, y, z]`` of the materials, or of others."""
        if not self.by_constant:
            return weights
        return mixed((self.table if table is None else table).mT, weights)

    def by_phase(self, by_fields: Tensor, table: Tensor | None = None) -> Tensor:
        """The transpose of :meth:`fields`: a value for each phase, from one for each field."""
        if not self.by_constant:
            return by_fields
        return mixed(self.table if table is None else table, by_fields)

    def forces(self, fields: Tensor, a: Tensor) -> Tensor:
        """The forces on the nodes that hold each displacement."""
        return _Forces.apply(self, fields, a)  # type: ignore[no-any-return]

    def energies(self, a: Tensor, b: Tensor | None = None) -> Tensor:
        """``a . k b`` of each voxel for a unit of each field, summed over the loads.

        Without ``b`` it is ``a . k a``, which is twice the strain energy.
        """
        return _Energies.apply(self, a, b)  # type: ignore[no-any-return]


@exact_products
def mixed(matrix: Tensor, fields: Tensor, factors: Tensor | None = None) -> Tensor:
    """A matrix on the host, times each voxel's values in ``fields``, times each cell's factor."""
    matrix = moved(matrix.to(fields.dtype), fields.device)
    matrix = matrix if factors is None else matrix * factors.reshape(-1, 1, 1)
    with torch.autocast(fields.device.type, enabled=False):
        # Given one matrix, matmul would transpose a copy of the fields.
        product = matrix.expand(len(fields), -1, -1) @ fields.flatten(2)
    return product.unflatten(2, fields.shape[2:])  # type: ignore[no-any-return]


def total(*terms: Tensor | None) -> Tensor:
    """The sum of the terms that are not None. There must be one."""
    first, *others = (term for term in terms if term is not None)
    return sum(others, first)


class _Bilinear(Looped):
    """An op of the elements and two tensors, which is linear in each of those."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.elements = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])


class _Forces(_Bilinear):
    @staticmethod
    def forward(elements: Elements, fields: Tensor, a: Tensor) -> Tensor:
        medium, a, out = elements.medium, a.contiguous(), memory.empty_beside(a, a.shape)
        scale = (fields if medium.mixed else fields[:, 0]).contiguous()
        shape = len(a), medium.law.systems_per_case
        sums = torch.empty(shape, dtype=torch.float64, device=wide_device(a.device))
        ops, element = medium.ops(a.device), medium.element(elements.edges, a)
        for x, f in zip(a.split(1, 1), out.split(1, 1), strict=True):
            ops.product(scale, x, f, sums, None, _BOX, [APPLIED], *element)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        elements, (fields, a), (_, *needed) = ctx.elements, ctx.saved_tensors, ctx.needs_input_grad
        rules = (lambda g: elements.energies(g, a), lambda g: elements.forces(fields, g))
        return None, *gradients(rules, needed, grad)

    @staticmethod
    def jvp(ctx: Any, _: None, d_fields: Tensor | None, d_a: Tensor | None) -> Tensor:
        elements, (fields, a) = ctx.elements, ctx.saved_tensors
        rules = (lambda d: elements.forces(d, a), lambda d: elements.forces(fields, d))
        return tangent(rules, (d_fields, d_a))


class _Energies(_Bilinear):
    @staticmethod
    def forward(elements: Elements, a: Tensor, b: Tensor | None) -> Tensor:
        medium, (cells, _, x, y, _, z) = elements.medium, a.shape
        ops, element = medium.ops(a.device), medium.element(elements.edges, a)
        held, found = a.new_ones(cells, x, y, z), None
        for u, chosen in _pairs(a, b, medium.law.systems_per_case):
            count = u.shape[1] * medium.law.systems_per_case
            weights = torch.zeros(cells, count, count, dtype=torch.float64, device="cpu")
            weights[:, *chosen] = 1
            weights = moved(weights, wide_device(a.device))
            out = memory.empty_beside(a, medium.scale_shape(cells, (x - 1, y - 1, z - 1)))
            ops.sensitivity(held, u, weights, out, _BOX, [APPLIED] * u.shape[1], *element)
            found = out if found is None else found.add_(out)
        assert found is not None
        return found if medium.mixed else found.unsqueeze_(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        elements, (a, b), (_, *needed) = ctx.elements, ctx.saved_tensors, ctx.needs_input_grad
        rules = (
            lambda g: elements.forces(2 * g, a) if b is None else elements.forces(g, b),
            lambda g: elements.forces(g, a),
        )
        return None, *gradients(rules, needed, grad)

    @staticmethod
    def jvp(ctx: Any, _: None, d_a: Tensor | None, d_b: Tensor | None) -> Tensor:
        elements, (a, b) = ctx.elements, ctx.saved_tensors
        rules = (
            lambda d: 2 * elements.energies(d, a) if b is None else elements.energies(d, b),
            lambda d: elements.energies(a, d),
        )
        return tangent(rules, (d_a, d_b))


def _pairs(a: Tensor, b: Tensor | None, systems: int) -> Any:
    """Inputs of the kernel, each with the pairs of its systems whose energies are to be added."""
    for load in range(a.shape[1]):
        first = a[:, load, None]
        if b is None:
            yield first.contiguous(), [list(range(systems))] * 2
        elif systems == 1:
            both = memory.empty_beside(a, (len(a), 2, *a.shape[2:]))
            yield torch.cat([first, b[:, load, None]], 1, out=both), (0, 1)
        else:  # in conduction the kernel pairs the components of one field
            for own, other in zip(first.unbind(4), b[:, load, None].unbind(4), strict=True):
                yield torch.stack([own, other, other], 4), (0, 1)


def gradients(rules: Sequence[Any], needed: Sequence[bool], grad: Tensor | None) -> list[Any]:
    """What each rule makes of a result's gradient, for the inputs that need one."""
    return [
        row_by_row(rule, grad) if wanted and grad is not None else None
        for rule, wanted in zip(rules, needed, strict=True)
    ]


def tangent(rules: Sequence[Any], changes: Sequence[Tensor | None]) -> Tensor:
    """The sum of what each rule makes of its input's change."""
    refuse_nested_forward_mode()
    pairs = zip(rules, changes, strict=True)
    return total(*(row_by_row(rule, change) for rule, change in pairs if change is not None))
