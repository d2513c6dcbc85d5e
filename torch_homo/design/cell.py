"""What an objective or a constraint can see of a design besides its effective tensors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..physics._equilibrium import Equilibrium
from ..physics._loading import Loading, in_voigt_order
from ..physics.local import LocalFields, fields_of
from ..physics.strength import Criterion


class DesignCell:
    """The design of one step. :func:`optimize` passes it to a function with a parameter ``cell``.

    All that it gives is differentiable, and reuses the step's solve. It is on the grid of the
    current stage or check, which is often not that of ``resolution``.

    Example:
        >>> def strong_in_shear(C, cell):
        ...     return -cell.yield_strength([0, 0, 0, 0, 0, 1], exponent=12)
    """

    def __init__(
        self,
        density: Callable[[], Tensor],
        solve: Callable[[], tuple[Tensor, tuple[Any, ...]]],
        table: Tensor,
        cell_size: tuple[int, ...],
    ) -> None:
        self._density, self._solve = functools.cache(density), functools.cache(solve)
        self._table, self._cell_size = table, cell_size

    @property
    def density(self) -> Tensor:
        """``[x, y, z]``: the whole cell, filtered and projected. A binary design has 0 and 1."""
        return self._density()

    def local_fields(self, strain: Loading) -> LocalFields:
        """As :func:`torch_homo.local_fields`, in lengths of one voxel of the final grid."""
        scale, (_, derivatives, *saved) = self._solve()
        cell = Equilibrium(derivatives.adjoint, scale, self._table, (*saved,))
        return fields_of(cell, in_voigt_order(strain, "strain"), self._cell_size)

    def yield_strength(
        self, stress: Loading | str, *, yield_stress: Any = 1.0, exponent: float = math.inf
    ) -> Tensor:
        """As :func:`torch_homo.yield_strength`."""
        return self._strength(Criterion(stress, yield_stress, exponent))

    def _strength(self, criterion: Criterion) -> Tensor:
        scale, solution = self._solve()
        return criterion.of(scale, self._table, solution).strength
