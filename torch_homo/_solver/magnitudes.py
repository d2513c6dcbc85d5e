"""The sizes of a system's energy and forces, which the stopping criteria are relative to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._core.arrays import Array
from .symmetry.reduction import Reduction


@dataclass(frozen=True)
class Magnitudes:
    """Magnitudes of each system of a batch.

    Attributes:
        energy: ``[cell, system]``: the energy at u = 0. For a unit strain that is the Voigt bound.
        force: ``[cell, system]``: the squared norm that f would have if its terms did not cancel.
        floor_share: ``[cell, 1]``: :attr:`floor` divided by ``energy``.
        softest: ``[cell, 1]``: the stiffness of the softest solid voxel, relative to the stiffest.
        margin: by what factor an estimate of the error may fall short.
        shift: the preconditioner solves directly for modes of this relative stiffness and more. It
            is 1 for one that has no direct solve.
    """

    energy: Array
    force: Array
    floor_share: Array
    softest: Array
    margin: float
    shift: float = 1.0

    @property
    def floor(self) -> Array:
        """The accuracy of a smaller energy is relative to this, and not to that energy itself."""
        return self.energy * self.floor_share

    def __getitem__(self, index: tuple[slice, slice | list[int]]) -> Magnitudes:
        per_cell = self.floor_share[index[0]], self.softest[index[0]]
        return Magnitudes(self.energy[index], self.force[index], *per_cell, self.margin)


def measures_of(scale: Tensor, reduction: Reduction) -> Tensor:
    """The few sums over the fields that :func:`magnitudes_of` needs, on the device."""
    domain, dims = reduction.domain, (1, 2, 3)
    fields, total = domain.own_elements(scale).flatten(0, -4), _total(scale, reduction)
    masses = stencil.weighted_rows(fields, domain.own.boundary).sum((1, 2))
    measures = torch.cat([masses, torch.linalg.vector_norm(fields, dim=dims), total.amin(dims)])
    return domain.stack(measures)


def magnitudes_of(found: Array, scale: Tensor, reduction: Reduction) -> Magnitudes:
    """Those of the unit strains, from the :func:`measures_of` the cells, once they are fetched.

    The energy and force of applied load cases are left at zero.
    """
    grid, medium, cells = reduction.grid, reduction.medium, len(scale)
    count = len(medium.table)
    mass, norm = found[:, :-cells].reshape(len(found), 2, -1, count).swapaxes(0, 1)
    mass, norm, least = mass.sum(0), np.hypot.reduce(norm), found[:, -cells:, None].min(0)
    if not least.all():
        positive = reduction.domain.stack(_least_positive(_total(scale, reduction)))
        least = positive.cpu().double().numpy().min(0)[:, None]
    moduli = medium.matrices.diagonal(0, 1, 2)
    if medium.mixed:  # a phase may be far softer one way than another
        least = least * min(1.0, 10 * np.linalg.eigvalsh(medium.matrices).min() / moduli.max())
    moduli = np.hstack([moduli, np.zeros((count, 1))])[:, reduction.components]
    brick = math.prod(grid.edges)
    mean = mass.sum(1, keepdims=True) * brick / grid.volume
    return Magnitudes(
        energy=mass @ moduli * brick,
        force=(norm @ moduli * brick / min(grid.edges)) ** 2,
        # A connected cell is no softer than its softest phase, but for a factor for slenderness.
        floor_share=np.clip(1e-5 * least / np.maximum(mean, 1e-300), 1e-10, 1e-5),
        softest=least.clip(1e-9, 1),
        # Jacobi steps miss the soft modes of an anisotropic phase, so CG finds them late.
        margin=min(medium.anisotropy, 30),
    )


def _total(scale: Tensor, reduction: Reduction) -> Tensor:
    """``[cell, x, y, z]``: the sum of the medium's fields."""
    own = reduction.domain.own_elements(scale)
    return own.flatten(0, -4) if len(reduction.medium.table) == 1 else own.sum(1)


def _least_positive(scale: Tensor) -> Tensor:
    """Each cell's least value above 0, found a few planes at a time to save memory."""
    planes = max(1, 2**18 // scale[:, 0].numel(), scale.shape[1] // 64)
    chunks = (chunk.where(chunk > 0, torch.inf).amin((1, 2, 3)) for chunk in scale.split(planes, 1))
    return torch.stack(list(chunks)).amin(0)
