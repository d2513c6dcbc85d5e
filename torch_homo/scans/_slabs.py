"""The few operations on a scan that need the other ranks if it is cut into slabs along x.

The rest of the package sees a scan as plain arrays and a :class:`Layout`. In one process the arrays
are the whole field, and the layout's methods are trivial.
"""

from __future__ import annotations

import numpy as np
import torch

from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .._solver.slabs.reduction import SlabReduction
from ..geometry.connectivity import connected_components
from ..io.volume import Array


class Layout:
    """How a field is divided among processes. All of them must make the same calls, in order.

    Attributes:
        parts: into how many parts the field is divided.
        collect: from a small result on this part, the list of the results on all parts.
        together: a context in which an error on any part is raised on all.
    """

    def __init__(self, ranks: Ranks = ALONE) -> None:
        self._ranks, self.parts = ranks, ranks.size
        self.collect, self.together = ranks.all_gather, ranks.together

    def slabs(self, values: Array) -> Slabs:
        """Which planes of the field each rank has."""
        return Slabs.holding(len(values), self._ranks)

    def shape(self, values: Array) -> tuple[int, ...]:
        """The shape of the whole field."""
        return (self.slabs(values).planes, *values.shape[1:])

    def take(self, values: Array, planes: slice | list[int]) -> Array:
        """This part of ``whole[planes]``, which is divided evenly again."""
        if self.parts == 1:
            return values[planes]
        wanted = np.arange(self.slabs(values).planes)[planes].tolist()
        return self._fetch(values, wanted[Slabs.deal(len(wanted), self._ranks).own])

    def plane_before(self, values: Array) -> Array:
        """The plane ``[1, y, z]`` that precedes this part along x in the periodic cell."""
        slabs = self.slabs(values)
        return self._fetch(values, [(slabs.first - 1) % slabs.planes])

    def loose_share(self, solid: Array, mirrored: bool) -> float:
        """The share of the solid that is in pieces that span no axis."""
        cell = SlabReduction("reflect3" if mirrored else None, self.shape(solid), ranks=self._ranks)
        mask = cell.reduce(torch.from_numpy(solid)).numpy()
        pieces = connected_components(mask, mirrored, self.slabs(mask))
        return float(pieces.sizes[~pieces.spans.any(1)].sum() / pieces.sizes.sum())

    def _fetch(self, values: Array, planes: list[int]) -> Array:
        """Planes from any rank. They travel as bytes, since torch lacks some of NumPy's types."""
        data = torch.from_numpy(np.ascontiguousarray(values).view(np.uint8))
        return self.slabs(values).fetch(data, planes).numpy().view(values.dtype)
