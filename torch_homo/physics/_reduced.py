"""A module that takes the reduced cell of a symmetric design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .._solver.grid import Grid
from .._solver.slabs.subdomain import Part
from .._solver.symmetry import orbits
from ._effective import Phases
from ._module import CellModule


class Reduced(CellModule):
    """For the design loop, which never forms the whole cell of ``shape`` voxels.

    It takes the reduced cell and trusts its symmetry. The gradient is that of a voxel of the whole
    cell, averaged over its orbit. With several ``ranks``, each passes its slab of the reduced
    cell as a plain tensor, and gets that slab's gradient.

    Attributes:
        slabs: how the reduced cell's planes of elements are dealt.
        node_slabs: the same for its planes of nodes, which dimension 2 of a warm start has.
    """

    _whole = False

    def __init__(
        self, shape: Sequence[int], *args: Any, ranks: Ranks = ALONE, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.shape = tuple(shape)
        reduced = orbits.reduced_shape(self.symmetry, self.shape)
        part = Part(Grid(reduced, orbits.reduced_boundary(self.symmetry, self.shape)), ranks)
        self.slabs, self.node_slabs = part.slabs, part.node_slabs
        self.on_slabs(self.slabs)

    def reserve(self, dtype: torch.dtype, device: torch.device, extra_bytes: int) -> None:
        """Plan the solves of one cell so that they leave ``extra_bytes``, or raise MemoryError."""
        constants, phased = self._constants()
        shape = (len(constants),) * phased + self._own_shape(self._cut)
        like = torch.empty(0, dtype=dtype, device=device)
        self._plan(Phases(constants, phased), shape, like, self.symmetry, self._cut, extra_bytes)

    @property
    def warm_start(self) -> Tensor | None:
        """The last solution, until the next solve overwrites it. Set it after :meth:`reserve`."""
        return self._cells.warm_start

    @warm_start.setter
    def warm_start(self, u: Tensor | None) -> None:
        self._cells.warm_start = u

    def _own_shape(self, slabs: Slabs | None) -> tuple[int, ...]:
        x, y, z = orbits.reduced_shape(self.symmetry, self.shape)
        return Slabs.deal(x, slabs.ranks).count if slabs else x, y, z

    def _whole_shape(self, shape: Sequence[int], slabs: Slabs | None) -> tuple[int, ...]:
        if tuple(shape) != (own := self._own_shape(slabs)):
            what = "this rank's slab of the reduced cell" if slabs else "the reduced cell"
            raise ValueError(f"scale must be {what}, {own}, not {tuple(shape)}")
        return self.shape
