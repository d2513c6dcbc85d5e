"""Taking the best orbits of a cell until they fill a volume, also across ranks."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry._orbits import Orbits

_MOST = 2**63 - 1


class Ranking:
    """The orbits where ``among`` is true, from the highest priority down; equal ones in order."""

    def __init__(self, cell: Orbits, priority: Tensor, among: Tensor) -> None:
        chosen = among.nonzero()[:, 0]
        self._ranks, self._order = (
            cell.ranks,
            chosen[priority[chosen].argsort(stable=True, descending=True)],
        )
        del chosen
        sizes = torch.ones_like(self._order) if cell.sizes is None else cell.sizes[self._order]
        self._totals = sizes.long().cumsum_(0)
        if cell.ranks.size > 1:  # whole numbers that rise as the priorities fall
            bits = (-priority[self._order]).cpu().double().view(torch.int64)
            self._keys = bits.where(bits >= 0, -(bits & _MOST))

    def leading(self, voxels: float) -> Tensor:
        """This rank's indices of the first orbits, as many as have at most ``voxels`` voxels."""
        room = int(voxels) if self._ranks.size == 1 else self._share(int(voxels))
        return self._order[self._totals <= room]

    def _share(self, voxels: int) -> int:
        """How many of the first ``voxels`` voxels are this rank's."""
        totals = torch.nn.functional.pad(self._totals.cpu(), (1, 0))

        def below(keys: list[int]) -> Tensor:
            return totals[torch.searchsorted(self._keys, self._keys.new_tensor(keys))]

        low, high = -_MOST, _MOST
        while high - low > 1:  # all keys below low fit, and those below high do not
            trials = [low + (high - low) * i // 256 for i in range(257)]
            fit = int((self._ranks.sum(below(trials[1:-1])) <= voxels).sum())
            low, high = trials[fit : fit + 2]
        sure, with_ties = self._ranks.stack(below([low, low + 1])).T
        rank, ties = self._ranks.rank, with_ties - sure
        left = voxels - int(sure.sum() + ties[:rank].sum())
        return int(sure[rank]) + min(max(left, 0), int(ties[rank]))
