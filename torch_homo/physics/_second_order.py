"""How an effective matrix and its gradient change with their inputs: the second derivative.

With the displacements a_i under the unit strains, the loss ``sum(W * C)`` is the sum of
``W_ij (a_i . K a_j) / volume``. Its gradient is the same, voxel by voxel. A change of K displaces
each a_i, which takes one more solve for each.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._backend.stencil import by_system
from .._core.precision import exact_products
from ._adjoint import Adjoint
from ._elements import total
from ._equilibrium import Equilibrium


class SecondOrder:
    """The derivatives of solved cells along a change of their field, their constants, or both.

    All is differentiable again. A change that is None is zero.
    """

    def __init__(
        self, adjoint: Adjoint, inputs: tuple[Tensor, ...], d_field: Tensor | None,
        d_table: Tensor | None, by_table: bool = False,
    ) -> None:  # fmt: skip
        self._field, table, *saved = inputs
        by_constant = by_table or d_table is not None
        self._cell = cell = Equilibrium(adjoint, self._field, table, (*saved,), False, by_constant)
        law, elements = adjoint.phases.law, cell.elements
        self._batch, self._systems = cell.batch, law.systems_per_case
        units = torch.eye(len(law.unit_cases), dtype=self._field.dtype, device=self._field.device)
        self._a = cell.strained(units.expand(len(cell.weights), -1, -1))
        d_table = None if d_table is None else d_table.reshape(-1, *table.shape)  # for each cell
        self._d_weights, self._d_table, changes = None, d_table, []
        if d_field is not None:
            self._d_weights = d_field.reshape(cell.weights.shape).where(cell.held, 0)
            changes.append(elements.fields(self._d_weights))
        if d_table is not None:
            changes.append(elements.fields(cell.weights, d_table))
        self._unbalanced = elements.forces(total(*changes), self._a) if changes else None

    @exact_products
    def of_result(self) -> Tensor:
        """The change of the effective matrix."""
        assert self._unbalanced is not None
        a, f = (by_system(each, self._systems) for each in (self._a, self._unbalanced))
        work = _products(a, f)
        work = (work + work.mT) / (2 * self._cell.volume)
        return work.reshape(*self._batch, *work.shape[1:])

    @exact_products
    def of_gradient(
        self, factors: Tensor, d_factors: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The change of the gradient of ``sum(factors * result)`` by the field, and by the table.

        The latter is for each cell, and None unless it was asked for.
        """
        cell, elements, a = self._cell, self._cell.elements, self._a
        partners = [] if d_factors is None else [self._mixed(d_factors, a)]
        if self._unbalanced is not None:
            partners.append(-2 * cell.loaded(self._mixed(factors, self._unbalanced)))
        change = elements.energies(a, total(*partners))
        by_weights, by_table = elements.by_phase(change), None
        if elements.by_constant:
            by_table = _products(cell.weights, change)
            if self._unbalanced is not None:  # the weights and the constants multiply each other
                energies = elements.energies(a, self._mixed(factors, a))
                if self._d_table is not None:
                    by_weights = by_weights + elements.by_phase(energies, self._d_table)
                if self._d_weights is not None:
                    by_table = by_table + _products(self._d_weights, energies)
            by_table = by_table.cpu().double().reshape(*self._batch, *cell.table.shape)
        return by_weights.where(cell.held, 0).reshape(self._field.shape), by_table

    def _mixed(self, factors: Tensor, vectors: Tensor) -> Tensor:
        """For each i, the sum over j of ``W_ij`` times vector j, divided by the volume."""
        rows = by_system(vectors, self._systems)
        factors = factors.reshape(len(rows), rows.shape[1], -1)
        factors = factors.where(self._cell.held.flatten(1).any(1)[:, None, None], 0)  # failed cells
        with torch.autocast(rows.device.type, enabled=False):
            mixed = (factors + factors.mT) / (2 * self._cell.volume) @ rows.flatten(2)
        return by_system(mixed.unflatten(2, rows.shape[2:]), self._systems)


def _products(first: Tensor, second: Tensor) -> Tensor:
    """``[cell, i, j]``: the sums over the voxels of the products of two sets of fields."""
    with torch.autocast(first.device.type, enabled=False):
        # Plane by plane, since a long float32 sum would lose digits.
        return (first.transpose(1, 2).flatten(3) @ second.transpose(1, 2).flatten(3).mT).sum(1)
