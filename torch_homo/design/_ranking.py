"""Selects the orbits of highest priority until they fill a given volume."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry._orbits import Orbits


class Ranking:
    """The orbits where ``among`` is true, sorted by descending ``priority``.

    Both arguments are ``[orbit]``. Orbits of equal priority keep their order.
    """

    def __init__(self, cell: Orbits, priority: Tensor, among: Tensor) -> None:
        self._cell = cell
        self._priorities, order = priority[among].sort(stable=True, descending=True)
        self._order = among.nonzero()[order, 0]
        del order  # this lowers the peak memory on large cells
        sizes = torch.ones_like(self._order) if cell.sizes is None else cell.sizes[self._order]
        self._totals = sizes.long().cumsum_(0)

    def leading(self, voxels: float) -> Tensor:
        """The indices of as many of the first orbits as fit into ``voxels`` voxels."""
        share = self._cell.stored_share(int(voxels), self._priorities, self._totals)
        return self._order[self._totals <= share]
