"""Which multigrid levels are cut into slabs, and which every rank has whole."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._distributed.ranks import ALONE, Ranks
from ..multigrid.cycle import Multigrid
from ..multigrid.levels import Level
from ..multigrid.scheme import Scheme, element_level_bytes
from .layout import SlabLayout
from .levels import GatheredLevel, SlabLevel
from .slab_transfer import buffer_nodes

#: Every rank solves all of a level with at most this many nodes, since cutting it would cost more
#: in messages than it saves.
GATHERED_NODES = 50_000
#: Under a large slab the limit rises to this share of the slab's nodes, but at most by this factor.
_SHARE_OF_SLAB, _MOST_RAISED = 1 / 24, 6


class SlabScheme(Scheme):
    """The levels of ``whole``, with the fine ones cut. The finest always is, the coarsest never."""

    def __init__(self, whole: Scheme, ranks: Ranks) -> None:
        super().__init__(whole.grids[0], whole.medium, whole.options)
        self._whole, self.grids = whole, whole.grids
        share = _SHARE_OF_SLAB * math.prod(self.grids[0].nodes) / ranks.size
        most = min(max(share, GATHERED_NODES), _MOST_RAISED * GATHERED_NODES)
        #: The layouts of the levels that are cut, and of the first that is not.
        self._layouts = [SlabLayout(self.grids[0], ranks)]
        for grid in self.grids[1:]:
            cut = math.prod(grid.nodes) > most and grid.shape[0] >= ranks.size
            cut &= grid is not self.grids[-1]
            self._layouts.append(SlabLayout(grid, ranks if cut else ALONE))
            if not cut:
                break

    def cycle(self, levels: list[Level]) -> Multigrid:
        return self._whole.cycle(levels)

    def level(self, depth: int, systems: tuple[int, int], like: Tensor) -> Level:
        if depth >= len(self._layouts):
            return self._whole.level(depth, systems, like)
        layout, finer = self._layouts[depth], self._layouts[depth - 1] if depth else None
        kind = SlabLevel if layout.slabs.cut else GatheredLevel
        return kind(layout, finer, self.medium, systems, like, self.degree(depth))

    def level_bytes(self, depth: int, cases: int, dtype: torch.dtype) -> int:
        whole = self._whole.level_bytes(depth, cases, dtype)
        if depth >= len(self._layouts):
            return whole
        finer, layout = self._layouts[depth - 1 : depth + 1]
        slab = element_level_bytes(layout.stored, self.medium, cases, dtype)
        buffers = 3 * cases * dtype.itemsize * buffer_nodes(finer, layout)
        return buffers + (slab if layout.slabs.cut else whole)
