"""Keeping the pores of a design open: the driver's side of ``geometry/_drainage.py``.

A run has *channels*: voxels that are held void, whatever their design variables say. The variables
beneath them stay as they were, so the design without its channels is still there. Every few steps
the channels are laid through that design anew, where they remove the least useful material. In
between, the optimizer reinforces their rims.

Fields here have one value for each orbit. With several ranks, each works on the whole reduced cell.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry._drainage import Drainage
from ...geometry._orbits import Orbits

#: The channels are laid anew after this many steps.
INTERVAL = 5
#: A grey voxel is in the ball's way if it has more than this density.
_OBSTACLE = 0.3
#: Idle material costs this share of the mean to remove, so that no channel cuts it needlessly.
_LEAST_COST = 0.02


class Drain:
    """A ball that is ``diameter`` voxels of the final grid across, on the grid of ``cell``."""

    def __init__(
        self, cell: Orbits, diameter: float, final: tuple[int, ...], kept: Tensor, free: Tensor
    ) -> None:
        self._cell, self._free = cell, free
        radius = max(diameter / 2 * max(cell.shape) / max(final), min(diameter / 2, 1))
        self._drainage = Drainage(cell.shape, cell.symmetry, radius)
        self._kept = self._whole(kept) if cell.anywhere(kept) else None

    def lay_channels(self, density: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The channels for a grey density that has none, and the pockets that they leave."""
        solid = self._whole(density > _OBSTACLE)
        cost = cost + _LEAST_COST * self._cell.mean(cost) / self._cell.mean(density) * density
        channels = self._drainage.channels(solid, self._whole(cost), self._kept)
        pockets = self._drainage.pockets(solid & ~channels)
        if (pockets | solid).all():  # no pore has formed yet
            pockets[...] = False
        return self._own(channels), self._own(pockets) & self._free

    def opened(self, solid: Tensor) -> tuple[Tensor, Tensor]:
        """A binary design with its pores drilled open and its pockets filled; and the channels."""
        drainage, whole = self._drainage, self._whole(solid)
        channels = drainage.first_pore(whole, self._kept)
        channels |= drainage.channels(whole & ~channels, whole & ~channels, self._kept)
        pockets = drainage.pockets(whole & ~channels)
        if (pockets | (whole & ~channels)).all():  # passive regions let nothing drain
            pockets[...] = False
        own = self._own(channels)
        return (solid & ~own) | (self._own(pockets) & self._free), own

    def is_drained(self, solid: Tensor) -> bool:
        return self._drainage.is_drained(self._whole(solid))

    def _whole(self, values: Tensor) -> Any:
        slabs = self._cell.slabs
        return slabs.fetch(self._cell.spread(values), range(slabs.planes)).cpu().numpy()

    def _own(self, mask: Any) -> Tensor:
        own = torch.from_numpy(np.ascontiguousarray(mask[self._cell.slabs.own]))
        return self._cell.pick(own.to(self._free.device))
