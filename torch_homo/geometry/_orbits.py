"""A symmetric cell as one value an orbit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._backend import stencil
from .._core.boundaries import image
from .._distributed.ranks import Ranks
from .._distributed.slabs import Slabs
from .._solver.symmetry import orbits


class Orbits:
    """The independent voxels of a symmetric cell of ``shape``.

    Rounding errors grow under OC until a design loses its symmetry. A design that is stored as one
    value an orbit cannot, and it is updated for a 48th of the cost.
    """

    def __init__(self, shape: Sequence[int], symmetry: str | None, device: torch.device) -> None:
        self.shape, self.symmetry = tuple(shape), symmetry
        self.reduced_shape = orbits.reduced_shape(symmetry, shape)
        self.boundary = orbits.reduced_boundary(symmetry, shape)
        self.slabs = Slabs.deal(self.reduced_shape[0])
        #: Which of all the ranks' orbits are this one's.
        self.span = range(math.prod(self.reduced_shape))
        self._members: Tensor | None = None
        self._orbit_of: Tensor | None = None
        #: The number of voxels of the whole cell in each orbit; None if it is always 1.
        self.sizes: Tensor | None = None
        if symmetry is None:
            return
        like = torch.empty((), dtype=torch.float32, device=device).expand(self.reduced_shape)
        sizes = stencil.element_shares(like, self.boundary).flatten()
        self.sizes = sizes * 8 if orbits.has_mirrors(symmetry) else sizes
        if orbits.is_cubic(symmetry):
            own = torch.arange(
                like.numel(), dtype=torch.int32 if like.numel() < 2**31 else None, device=device
            )
            first = _first_of_orbit(own.view(self.reduced_shape), symmetry).flatten()
            self._members = own[first == own]
            self._orbit_of = ((first == own).cumsum(0, dtype=own.dtype) - 1).index_select(0, first)
            self.sizes = self.pick(self.sizes.view(self.reduced_shape)) * self._orbit_of.bincount()
            self.span = range(len(self._members))

    @property
    def ranks(self) -> Ranks:
        return self.slabs.ranks

    @property
    def windows(self) -> tuple[slice, ...]:
        """Where the reduced cell, or this rank's slab of it, lies in the whole one."""
        return (self.slabs.own, *(slice(0, n) for n in self.reduced_shape[1:]))

    def pick(self, reduced: Tensor) -> Tensor:
        """``[..., orbit]`` from a symmetric reduced cell."""
        flat = reduced.flatten(-3)
        return flat if self._members is None else flat.index_select(-1, self._members)

    def spread(self, values: Tensor) -> Tensor:
        """The reduced cell from ``[..., orbit]``."""
        flat = values if self._orbit_of is None else values.index_select(-1, self._orbit_of)
        return flat.unflatten(-1, self.reduced_shape)  # type: ignore[no-any-return]

    def whole(self, values: Tensor) -> Tensor:
        """The whole cell from ``[..., orbit]``."""
        return orbits.unfold(self.spread(values), self.shape)

    def planes(self, values: Tensor, wanted: Iterable[int]) -> Tensor:
        """Some x planes of the whole cell from ``[..., orbit]``."""
        stored = [image(i, self.slabs.planes, self.boundary[0]) for i in wanted]
        field = self.slabs.fetch(self.spread(values), stored)
        for dim in (-2, -1):
            index = [image(i, field.shape[dim], self.boundary[dim]) for i in range(self.shape[dim])]
            field = field.index_select(dim, torch.tensor(index, device=field.device))
        return field

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the whole cell."""
        total = (values if self.sizes is None else values * self.sizes).sum(-1)
        return self.ranks.sum(total) / math.prod(self.shape)

    def count(self, chosen: Tensor) -> int:
        """The voxels of the whole cell in the orbits that a mask, or a list of indices, selects."""
        if self.sizes is not None:
            return int(self.ranks.sum(self.sizes[chosen].long().sum()))
        own = (
            chosen.count_nonzero() if chosen.dtype == torch.bool else chosen.new_tensor(len(chosen))
        )
        return int(self.ranks.sum(own))

    def anywhere(self, mask: Tensor) -> bool:
        """Whether a mask is true anywhere on any rank."""
        return bool(self.ranks.max(mask.any().int()))

    def extremes(self, values: Tensor) -> tuple[float, float]:
        """The least and the greatest value of all ranks."""
        ends = (
            torch.stack([-values.min(), values.max()])
            if len(values)
            else values.new_full((2,), -math.inf)
        )
        negated, most = self.ranks.max(ends).tolist()
        return -negated, most


def _first_of_orbit(index: Tensor, symmetry: str | None) -> Tensor:
    if symmetry == "rotate3":
        for dims in ((0, 1), (1, 2)):
            index = torch.minimum(index, index.flip(dims))
    index = torch.minimum(
        index, index.rot90(1, (0, 1)) if symmetry == "rotate3" else index.transpose(0, 1)
    )
    turned = orbits.cycled(index)
    return torch.minimum(torch.minimum(index, turned), orbits.cycled(turned))
