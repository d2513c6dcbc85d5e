"""The orbits of a symmetric cell that is cut into slabs.

An orbit belongs to the rank that stores its first voxel. Concatenating the ranks' orbits therefore
gives the orbits of a single process, in the same order. A rank may own no orbit at all.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.boundaries import PERIODIC
from ..._distributed.dtensor import chunks, from_slab
from ..._distributed.ranks import Ranks
from ..._distributed.slabs import Slabs
from ..._solver.symmetry import orbits
from .._orbits import Orbits

_INT64_MAX = 2**63 - 1


class _Groups:
    """Sums of the values that have the same label, in a fixed order.

    ``index_add_`` would add them in a different order on each run on a GPU.
    """

    def __init__(self, labels: Tensor) -> None:
        self._order, self._lengths = labels.argsort(stable=True).to(labels.dtype), labels.bincount()

    def sums(self, values: Tensor) -> Tensor:
        """``[..., label]`` from ``[..., value]``."""
        if not values.numel():
            return values
        ordered = values.movedim(-1, 0).index_select(0, self._order)
        sums = torch.segment_reduce(ordered, "sum", lengths=self._lengths, unsafe=True)
        return sums.movedim(0, -1)


class SlabOrbits(Orbits):
    """:class:`Orbits` on this rank's slab of the reduced cell. Most methods communicate."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        first = sum(self.ranks.all_gather(len(self.span))[: self.ranks.rank])
        self.span = range(first, first + len(self.span))

    def _number_orbits(self, first: Tensor, own: Tensor) -> Tensor:
        """Number the orbits that meet this slab, and tell their owners which values it needs."""
        needed, orbit_of = first.unique(return_inverse=True)
        _, ny, nz = self.reduced_shape
        bounds = needed.new_tensor(self.slabs.bounds) * ny * nz
        #: How many values :meth:`spread` receives from each rank, and sends to each.
        self._from_each = torch.searchsorted(needed, bounds).diff().tolist()
        self._to_each = [row[self.ranks.rank] for row in self.ranks.all_gather(self._from_each)]
        requested = self._exchange(needed, self._from_each, self._to_each)
        #: The orbits whose values it sends, as indices among this rank's own.
        self._sent = torch.searchsorted(own[first == own], requested)
        return orbit_of.int()  # type: ignore[no-any-return]

    def _exchange(self, values: Tensor, sending: list[int], receiving: list[int]) -> Tensor:
        """Send ``sending[r]`` of the values to rank r, and join ``receiving[r]`` from each."""
        shapes = [(*values.shape[:-1], length) for length in receiving]
        return torch.cat(self.ranks.all_to_all(values.split(sending, -1), shapes), -1)

    def spread(self, values: Tensor) -> Tensor:
        if self._orbit_of is not None:
            sent = values.index_select(-1, self._sent)
            values = self._exchange(sent, self._to_each, self._from_each)
        return super().spread(values)

    def average(self, field: Tensor) -> Tensor:
        """``[..., orbit]``: the mean over each orbit. It needs ``octant=False``."""
        if self._orbit_of is None or self.sizes is None:
            return field.flatten(-3)
        assert self.boundary == (PERIODIC,) * 3
        own, shared = self._groups
        sums = self._exchange(own.sums(field.flatten(-3)), self._from_each, self._to_each)
        return shared.sums(sums) / self.sizes

    @functools.cached_property
    def _groups(self) -> tuple[_Groups, _Groups]:
        """This slab's voxels by orbit, and the sums that the ranks send by this rank's orbits."""
        assert self._orbit_of is not None
        return _Groups(self._orbit_of), _Groups(self._sent)

    def whole(self, values: Tensor) -> Tensor:
        """The whole cell, as a DTensor."""
        return as_dtensor(self, values, self.ranks, values.device)

    def stored_share(self, voxels: int, priorities: Tensor, totals: Tensor) -> int:
        """Search for the cut-off priority with all ranks. Ties go to the lower ranks first."""
        # Integer keys that rise as the priorities fall, so that the search ends on an exact value.
        bits = (-priorities).cpu().double().view(torch.int64)
        keys = bits.where(bits >= 0, -(bits & _INT64_MAX))
        totals = torch.nn.functional.pad(totals.cpu(), (1, 0))

        def voxels_below(limits: list[int]) -> Tensor:
            return totals[torch.searchsorted(keys, keys.new_tensor(limits))]

        low, high = -_INT64_MAX, _INT64_MAX
        while high - low > 1:  # the orbits with keys below low all fit; those below high do not
            trials = [low + (high - low) * i // 256 for i in range(257)]
            fitting = int((self.ranks.sum(voxels_below(trials[1:-1])) <= voxels).sum())
            low, high = trials[fitting : fitting + 2]
        certain, with_ties = self.ranks.stack(voxels_below([low, low + 1])).T
        rank, ties = self.ranks.rank, with_ties - certain
        remaining = voxels - int(certain.sum() + ties[:rank].sum())
        return int(certain[rank]) + min(max(remaining, 0), int(ties[rank]))


def orbits_on(
    shape: Sequence[int], symmetry: str | None, device: torch.device, ranks: Ranks
) -> Orbits:
    """The orbits of a cell, with the planes of its reduced cell divided evenly among ``ranks``."""
    slabs = Slabs.deal(orbits.reduced_shape(symmetry, shape)[0], ranks)
    return (SlabOrbits if slabs.cut else Orbits)(shape, symmetry, device, slabs)


def as_dtensor(cell: Orbits, values: Tensor, ranks: Ranks, device: torch.device | str) -> Tensor:
    """The whole cell with the values ``[..., orbit]``, as a DTensor that is sharded along x."""
    slabs = chunks(cell.shape[0], ranks)
    return from_slab(cell.planes(values, slabs.spans[ranks.rank]).to(device), slabs)
