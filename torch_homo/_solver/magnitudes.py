"""The sizes of a system's energy and forces, which the stopping criteria are relative to."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._core.arrays import Array
from .medium import Medium
from .symmetry.reduction import Reduction


@dataclass(frozen=True)
class Magnitudes:
    """Magnitudes of each system of a batch.

    Attributes:
        energy: ``[cell, system]``: the energy at u = 0. For a unit strain that is the Voigt bound.
        force: ``[cell, system]``: the squared norm that f would have if its terms did not cancel.
        floor_share: ``[cell, 1]``: :attr:`floor` divided by the part of ``energy`` that is shear.
        softest: ``[cell, 1]``: the stiffness of the softest solid voxel, relative to the stiffest.
        shear_energy: ``[cell, 1]``: the energy of a unit shear, if all were as soft as that voxel.
        shear_share: ``[1, system]``: the least share of a material's energy that is not due to its
            excess bulk modulus.
        margin: by what factor an estimate of the error may fall short.
        slowdown: that of the medium.
        shift: the preconditioner solves directly for modes of this relative stiffness and more. It
            is 1 for one that has no direct solve.
    """

    energy: Array
    force: Array
    floor_share: Array
    softest: Array
    shear_energy: Array
    shear_share: Array
    margin: float
    slowdown: float
    shift: float = 1.0

    @property
    def floor(self) -> Array:
        """The accuracy of a smaller energy is relative to this, and not to that energy itself."""
        return self.energy * self.floor_share * np.maximum(self.shear_share, 1e-3)

    def resolved(self, energy: Array) -> Array:
        """What the accuracy of this energy is relative to.

        In a nearly incompressible cell that is only the part due to shear. Otherwise C11 would be
        right, and C11 - C12 not.
        """
        if self.slowdown > 1:
            energy = np.minimum(energy, np.maximum(self.shear_share * energy, self.shear_energy))
        return np.maximum(energy, self.floor)

    def __getitem__(self, index: tuple[slice, slice | list[int]]) -> Magnitudes:
        cells, systems = index
        return Magnitudes(
            self.energy[index], self.force[index], self.floor_share[cells], self.softest[cells],
            self.shear_energy[cells], self.shear_share[:, systems], self.margin, self.slowdown,
        )  # fmt: skip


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
    shear_energy = 2 * least * grid.volume
    if (solids := medium.comparison).mixed:  # a phase may be far softer one way than another
        softest = np.linalg.eigvalsh(solids.matrices).min()
        least = least * min(1.0, 10 * softest / solids.matrices.diagonal(0, 1, 2).max())
    moduli = np.pad(medium.matrices.diagonal(0, 1, 2), ((0, 0), (0, 1)))[:, reduction.components]
    brick, shares = math.prod(grid.edges), _shear_shares(medium)
    mean = mass[:, : len(solids.table)].sum(1, keepdims=True) * brick / grid.volume
    return Magnitudes(
        energy=mass @ moduli * brick,
        force=(norm @ abs(moduli) * brick / min(grid.edges)) ** 2,
        # A connected cell is no softer than its softest phase, but for a factor for slenderness.
        floor_share=np.clip(1e-5 * least / np.maximum(mean, 1e-300), 1e-10, 1e-5),
        softest=least.clip(1e-9, 1),
        shear_energy=shear_energy,
        shear_share=shares[None, reduction.components],
        # CG finds two kinds of mode late: the soft ones of an anisotropic phase, which Jacobi steps
        # miss, and pressures that alternate from voxel to voxel in a nearly incompressible one.
        margin=min(solids.anisotropy, 30) * min(1 / shares.min(), 3),
        slowdown=medium.slowdown,
    )


@functools.lru_cache(maxsize=16)
def _shear_shares(medium: Medium) -> Array:
    """For each component, and then for an applied load case."""
    law, table = medium.law, medium.materials
    rest, whole = (law.matrices(each).diagonal(0, 1, 2) for each in (law.split(table)[0], table))
    shares = np.divide(rest, whole, out=np.ones_like(rest), where=whole > 0).min(0)
    return np.append(shares, 1).clip(1e-5)


def _total(scale: Tensor, reduction: Reduction) -> Tensor:
    """``[cell, x, y, z]``: the sum of the fields that are amounts of material."""
    own, medium = reduction.domain.own_elements(scale), reduction.medium
    if len(medium.table) == 1:
        return own.flatten(0, -4)
    return own[:, : len(medium.comparison.table)].sum(1)


def _least_positive(scale: Tensor) -> Tensor:
    """Each cell's least value above 0, found a few planes at a time to save memory."""
    planes = max(1, 2**18 // scale[:, 0].numel(), scale.shape[1] // 64)
    chunks = (chunk.where(chunk > 0, torch.inf).amin((1, 2, 3)) for chunk in scale.split(planes, 1))
    return torch.stack(list(chunks)).amin(0)
