"""Stores a symmetric cell as one value per orbit.

An *orbit* is a set of voxels that the operations of the symmetry map onto each other. The *reduced
cell* is the part that the solver works on: the octant of a cell with mirrors, or else all of it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array
from .._core.boundaries import image
from .._distributed.slabs import Slabs
from .._solver.symmetry import orbits


def symmetry_matrices(symmetry: str | None) -> Array:
    """``[operation, 3, 3]``: the symmetry's rotations and reflections about the cell's centre."""
    orders = itertools.permutations(range(3)) if orbits.is_cubic(symmetry) else [(0, 1, 2)]
    signs = list(itertools.product((1, -1) if symmetry else (1,), repeat=3))
    matrices = np.array([np.diag(sign)[list(order)] for order in orders for sign in signs], float)
    return matrices[np.linalg.det(matrices) > 0] if symmetry == "rotate3" else matrices


def voxel_centres(count: int) -> Tensor:
    """The centres of ``count`` voxels along an axis of length 1, in float64 on the CPU."""
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


class Orbits:
    """Converts between fields on a symmetric cell and vectors with one value per orbit.

    The OC update amplifies rounding errors until a design loses its symmetry. A design that is
    stored as one value per orbit cannot lose it, and costs up to 48 times less to update.

    Args:
        shape: the voxels of the whole cell along x, y and z.
        symmetry: the cell's symmetry.
        device: where the fields are.
        slabs: the x planes that are stored. Only the subclass in ``_slabs`` stores less than all.
        octant: if False, the reduced cell is the whole cell even if the symmetry has mirrors.

    Attributes:
        reduced_shape: the shape of the reduced cell.
        boundary: the reduced cell's kind of boundary along each axis.
        windows: the slices that cut the reduced cell out of the whole one.
        sizes: ``[orbit]``, the number of voxels in each orbit; None if there is no symmetry.
        span: the numbers of the stored orbits.
        ranks: takes sums and maxima over the whole cell. On one device it changes nothing.
    """

    sizes: Tensor | None = None
    #: The flat index in the reduced cell of each orbit's first voxel, and the orbit of each voxel.
    #: Both are None if every voxel of the reduced cell is in an orbit of its own.
    _representatives: Tensor | None = None
    _orbit_of: Tensor | None = None

    def __init__(
        self,
        shape: Sequence[int],
        symmetry: str | None,
        device: torch.device,
        slabs: Slabs | None = None,
        octant: bool = True,
    ) -> None:
        orbits.check_shape(symmetry, shape)
        self.shape, self.symmetry = tuple(shape), symmetry
        mirrors = symmetry if octant and orbits.has_mirrors(symmetry) else None
        nx, ny, nz = grid = orbits.reduced_shape(mirrors, shape)
        self.slabs = slabs or Slabs.deal(nx)
        self.ranks = self.slabs.ranks
        self.reduced_shape = (self.slabs.count, ny, nz)
        self.boundary = orbits.reduced_boundary(mirrors, shape)
        self.windows = (self.slabs.own, slice(0, ny), slice(0, nz))

        dtype = torch.int32 if nx * ny * nz < 2**31 else None
        x, y, z = (torch.arange(n, dtype=dtype, device=device) for n in grid)
        voxels = (x[self.slabs.own, None, None], y[:, None], z)
        operations = symmetry_matrices(symmetry)
        if mirrors:
            # Each mirror doubles a voxel, except the middle voxel of an odd axis.
            x, y, z = (2 - (2 * i + 1 == n).float() for i, n in zip(voxels, shape, strict=True))
            self.sizes = (x * y * z).flatten()
            operations = operations[operations.min((1, 2)) >= 0]  # these keep the octant in place
        if len(operations) > 1:
            self._find_orbits(operations, voxels, grid)
        self.span = range(math.prod(self.reduced_shape) if self.sizes is None else len(self.sizes))

    def _find_orbits(
        self, operations: Array, voxels: Sequence[Tensor], grid: Sequence[int]
    ) -> None:
        """Group the voxels into orbits. Each orbit is represented by its voxel of lowest index."""
        own = _image_index(np.eye(3), voxels, grid)
        first, stabilizers = own.clone(), torch.zeros_like(own, dtype=torch.uint8)
        for matrix in operations:
            index = _image_index(matrix, voxels, grid)
            torch.minimum(first, index, out=first)
            stabilizers += index == own
        chosen = self._representatives = (first == own).nonzero()[:, 0].to(own.dtype)
        sizes = (len(operations) // stabilizers[chosen]).float()  # the orbit-stabilizer theorem
        self.sizes = sizes if self.sizes is None else sizes * self.sizes[chosen]
        self._orbit_of = self._number_orbits(first, own)

    def _number_orbits(self, first: Tensor, own: Tensor) -> Tensor:
        """Each voxel's orbit, from the flat indices of its orbit's first voxel and of itself."""
        return ((first == own).cumsum(0, dtype=own.dtype) - 1).index_select(0, first)

    def centres(self) -> list[Tensor]:
        """The reduced cell's voxel centres along x, y and z, as fractions of the cell's edges."""
        return [voxel_centres(n)[part] for n, part in zip(self.shape, self.windows, strict=True)]

    def voxels(self, numbers: Tensor) -> Tensor:
        """``[3, orbit]``: the indices in the reduced cell of one voxel of each of these orbits."""
        flat = numbers if self._representatives is None else self._representatives[numbers]
        _, ny, nz = self.reduced_shape
        return torch.stack([flat // (ny * nz), flat // nz % ny, flat % nz])

    def pick(self, reduced: Tensor) -> Tensor:
        """``[..., orbit]``: the value of each orbit in a symmetric field on the reduced cell."""
        flat, chosen = reduced.flatten(-3), self._representatives
        return flat if chosen is None else flat.index_select(-1, chosen)

    def average(self, field: Tensor) -> Tensor:
        """``[..., orbit]``: the mean over each orbit of any field on the whole cell."""
        return self.pick(orbits.fold(field, self.symmetry))

    def spread(self, values: Tensor) -> Tensor:
        """The field on the reduced cell that has the values ``[..., orbit]``."""
        flat = values if self._orbit_of is None else values.index_select(-1, self._orbit_of)
        return flat.unflatten(-1, self.reduced_shape)  # type: ignore[no-any-return]

    def whole(self, values: Tensor) -> Tensor:
        """The field on the whole cell that has the values ``[..., orbit]``."""
        return orbits.unfold(self.spread(values), self.shape)

    def planes(self, values: Tensor, indices: Iterable[int]) -> Tensor:
        """The x planes ``indices`` of :meth:`whole`, without forming the other planes."""
        stored = [image(i, self.slabs.planes, self.boundary[0]) for i in indices]
        field = self.slabs.fetch(self.spread(values), stored)
        return orbits.unfold(field, (len(stored), *self.shape[1:]))

    def mean(self, values: Tensor) -> Tensor:
        """``[...]``: the mean over the whole cell of the values ``[..., orbit]``."""
        total = (values if self.sizes is None else values * self.sizes).sum(-1)
        return self.ranks.sum(total) / math.prod(self.shape)

    def count(self, chosen: Tensor) -> int:
        """The number of voxels in the orbits that a mask, or a tensor of indices, selects."""
        if self.sizes is not None:
            voxels = self.sizes[chosen].long().sum()
        elif chosen.dtype == torch.bool:
            voxels = chosen.count_nonzero()
        else:
            voxels = chosen.new_tensor(len(chosen))
        return int(self.ranks.sum(voxels))

    def anywhere(self, mask: Tensor) -> bool:
        """Whether ``mask`` is true anywhere in the cell."""
        return self.ranks.any(bool(mask.any()))

    def maximum(self, values: Tensor) -> float:
        """The greatest of ``values`` in the cell."""
        own = values.max() if values.numel() else values.new_tensor(-math.inf)
        return float(self.ranks.max(own))

    def stored_share(self, voxels: int, priorities: Tensor, totals: Tensor) -> int:
        """How many of the cell's ``voxels`` voxels of highest priority are stored here: all.

        Args:
            voxels: a number of voxels of the whole cell.
            priorities: those of some stored orbits, in descending order.
            totals: the cumulative sum of these orbits' sizes.
        """
        return voxels


def _image_index(matrix: Array, voxels: Sequence[Tensor], grid: Sequence[int]) -> Tensor:
    """The flat index in ``grid`` of each voxel's image; ``voxels`` are broadcasting x, y and z."""
    x, y, z = (
        voxels[axis] if matrix[row, axis] > 0 else grid[axis] - 1 - voxels[axis]
        for row, axis in np.argwhere(matrix)
    )
    return torch.flatten((x * grid[1] + y) * grid[2] + z)
