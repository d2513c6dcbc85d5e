"""Plain torch twins of the ops for several phases and for conduction.

Each ``phase_`` op is its namesake in ``twins.py``, with ``law, table, edges`` in place of
``element``. A voxel's constants are the sum of its fields times the rows of ``table``. So
``scale``, and the ``out`` of ``phase_sensitivity``, are ``[cell, field, x, y, z]``.

In conduction each component of a vector field is a system of its own, so ``sums`` and the energies
have three entries for each load case.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..laws import LAWS
from ..stencil import by_system
from . import twins


def _with_table(twin: Callable[..., None]) -> Callable[..., None]:
    def op(*arguments: Any) -> None:
        *others, law, table, edges = arguments
        twin(*others, twins.Element(LAWS[law], table.cpu().double().numpy(), edges))

    return op


phase_force = _with_table(twins.force)
phase_product = _with_table(twins.product)
phase_smooth = _with_table(twins.smooth)
phase_v_cycle = _with_table(twins.v_cycle)
phase_restrict_residual = _with_table(twins.restrict_residual)
phase_stiffness = _with_table(twins.stiffness)
phase_sensitivity = _with_table(twins.sensitivity)


def advance_components(
    u: Tensor | None, r: Tensor, p: Tensor, q: Tensor, sums: Tensor, *ratio: Any
) -> None:
    """``advance`` on a cell's one vector field, with an ``alpha`` and a sum for each component."""
    r, p, q = (by_system(field, 3) for field in (r, p, q))
    twins.advance(None if u is None else by_system(u, 3), r, p, q, sums, *ratio)


def redirect_components(p: Tensor, z: Tensor, *ratio: Any) -> None:
    """``redirect`` on a cell's one vector field, with a ``beta`` for each component."""
    twins.redirect(by_system(p, 3), by_system(z, 3), *ratio)
