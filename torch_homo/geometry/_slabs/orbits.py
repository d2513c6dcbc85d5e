"""The orbits of a symmetric cell that is cut into slabs.

An orbit belongs to the rank that has its first voxel. So the ranks' orbits, one after another, are
those of one process in the same order, and a rank may have none.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._core.boundaries import MIRROR, PERIODIC
from ..._distributed.dtensor import chunks, from_slab
from ..._distributed.ranks import Ranks
from ..._distributed.slabs import Slabs
from ..._solver.symmetry import orbits
from .._orbits import Orbits

#: A symmetry of the cube: which axis goes to each, and whether it is reversed.
_Turn = tuple[tuple[int, ...], tuple[int, ...]]


class SlabOrbits(Orbits):
    """``slabs`` cut the reduced cell, or the whole one if not ``reduced``."""

    def __init__(
        self,
        shape: Sequence[int],
        symmetry: str | None,
        device: torch.device,
        slabs: Slabs,
        reduced: bool = True,
    ) -> None:
        super().__init__(shape, None, device)
        self.symmetry, self.slabs = symmetry, slabs
        mirrors = symmetry if reduced and orbits.has_mirrors(symmetry) else None
        grid = orbits.reduced_shape(mirrors, shape)
        self.boundary = orbits.reduced_boundary(mirrors, shape)
        self.reduced_shape = (slabs.stop - slabs.first, *grid[1:])
        if mirrors:
            x = self.boundary[0] if slabs.stop == slabs.planes else MIRROR
            like = torch.empty((), dtype=torch.float32, device=device).expand(self.reduced_shape)
            self.sizes = 8 * stencil.element_shares(like, (x, *self.boundary[1:])).flatten()
        if len(turns := _turns(symmetry, bool(mirrors))) > 1:
            self._connect(grid, turns, device)
        own = math.prod(self.reduced_shape) if self._members is None else len(self._members)
        first = sum(self.ranks.all_gather(own)[: self.ranks.rank])
        self.span = range(first, first + own)

    def _connect(self, grid: Sequence[int], turns: list[_Turn], device: torch.device) -> None:
        """Find each voxel's orbit, and agree with the other ranks on who sends which."""
        axes = [torch.arange(n, device=device) for n in grid]
        x, y, z = axes[0][self.slabs.own, None, None], axes[1][:, None], axes[2]
        own = ((x * grid[1] + y) * grid[2] + z).flatten()
        first, fixed = own.clone(), torch.zeros_like(own, dtype=torch.uint8)
        for order, flips in turns:
            a, b, c = (
                grid[axis] - 1 - (x, y, z)[axis] if flip else (x, y, z)[axis]
                for axis, flip in zip(order, flips, strict=True)
            )
            image = ((a * grid[1] + b) * grid[2] + c).flatten()
            torch.minimum(first, image, out=first)
            fixed += image == own
        self._members = (first == own).nonzero()[:, 0]
        sizes = len(turns) / fixed[self._members].float()
        self.sizes = sizes if self.sizes is None else sizes * self.sizes[self._members]
        wanted, orbit_of = first.unique(return_inverse=True)
        self._orbit_of = orbit_of.int()
        bounds = torch.tensor(self.slabs.bounds, device=device) * grid[1] * grid[2]
        self._from_each = torch.searchsorted(wanted, bounds).diff().tolist()
        self._to_each = [row[self.ranks.rank] for row in self.ranks.all_gather(self._from_each)]
        asked = self._passed(wanted, self._from_each, self._to_each)
        self._asked = torch.searchsorted(own[self._members], asked)

    def _passed(self, values: Tensor, out: list[int], back: list[int]) -> Tensor:
        shapes = [(*values.shape[:-1], length) for length in back]
        return torch.cat(self.ranks.all_to_all(values.split(out, -1), shapes), -1)

    def spread(self, values: Tensor) -> Tensor:
        if self._members is not None:
            asked = values.index_select(-1, self._asked)
            values = self._passed(asked, self._to_each, self._from_each)
        return super().spread(values)

    def average(self, field: Tensor) -> Tensor:
        """``[..., orbit]``: the mean over each orbit of a slab of the whole cell."""
        if self._orbit_of is None or self.sizes is None:
            return field.flatten(-3)
        assert self.boundary == (PERIODIC,) * 3
        sums = field.new_zeros(*field.shape[:-3], sum(self._from_each))
        sums.index_add_(-1, self._orbit_of, field.flatten(-3))
        totals = field.new_zeros(*field.shape[:-3], len(self.sizes))
        totals.index_add_(-1, self._asked, self._passed(sums, self._from_each, self._to_each))
        return totals / self.sizes

    def whole(self, values: Tensor) -> Tensor:
        """The whole cell as a DTensor."""
        slabs = chunks(self.shape[0], self.ranks)
        return from_slab(self.planes(values, range(slabs.first, slabs.stop)), slabs)


def _turns(symmetry: str | None, octant: bool) -> list[_Turn]:
    if symmetry is None:
        return []
    orders = itertools.permutations(range(3)) if orbits.is_cubic(symmetry) else [(0, 1, 2)]
    flips = [(0, 0, 0)] if octant else itertools.product((0, 1), repeat=3)
    return [
        (order, flip)
        for order, flip in itertools.product(orders, flips)
        if symmetry != "rotate3" or np.linalg.det(np.eye(3)[list(order)]) * (-1) ** sum(flip) > 0
    ]


def orbits_on(
    shape: Sequence[int], symmetry: str | None, device: torch.device, ranks: Ranks
) -> Orbits:
    """The orbits of a cell whose reduced planes are dealt to ``ranks``."""
    if ranks.size == 1:
        return Orbits(shape, symmetry, device)
    slabs = Slabs.deal(orbits.reduced_shape(symmetry, shape)[0], ranks)
    return SlabOrbits(shape, symmetry, device, slabs)
