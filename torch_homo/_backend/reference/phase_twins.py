"""Plain torch twins of the ops for several phases and for conduction.

Each ``phase_`` op is its namesake in ``twins.py`` for voxels whose constants are the sum of fields
times the rows of ``table``; ``brick.moduli`` says what a row means. ``scale``, and the ``out`` of
``phase_sensitivity``, are ``[cell, field, x, y, z]``, and no ``scale`` may be negative.

In conduction each component of a vector field is a case of its own, so ``sums`` and the energies
have three cases for each slot.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import brick, stencil
from . import twins


def _with_table(op: Callable[..., None], *arguments: Any) -> None:
    *others, table, edges = arguments
    op(*others, brick.Element(table.cpu().double().numpy(), edges))


def phase_force(*arguments: Any) -> None:
    _with_table(twins.force, *arguments)


def phase_product(*arguments: Any) -> None:
    _with_table(twins.product, *arguments)


def phase_smooth(*arguments: Any) -> None:
    _with_table(twins.smooth, *arguments)


def phase_restrict_residual(*arguments: Any) -> None:
    _with_table(twins.restrict_residual, *arguments)


def phase_stiffness(*arguments: Any) -> None:
    _with_table(twins.stiffness, *arguments)


def phase_sensitivity(*arguments: Any) -> None:
    _with_table(twins.sensitivity, *arguments)


def advance_components(
    u: Tensor | None, r: Tensor, p: Tensor, q: Tensor, alpha: Tensor, sums: Tensor
) -> None:
    """``advance`` on a cell's one vector field, with ``alpha`` and ``sums`` by component."""
    r, p, q = (stencil.by_system(field, 3) for field in (r, p, q))
    twins.advance(None if u is None else stencil.by_system(u, 3), r, p, q, alpha, sums)


def redirect_components(p: Tensor, z: Tensor, beta: Tensor) -> None:
    """The same for ``redirect``."""
    twins.redirect(stencil.by_system(p, 3), stencil.by_system(z, 3), beta)
