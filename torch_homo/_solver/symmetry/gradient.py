"""The gradient of the effective matrix, from the solutions on the reduced cell.

An entry of C that vanishes by symmetry still has a gradient, which is odd under some mirrors. Each
parity is computed on the octant, and unfolded with its signs.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..._backend import stencil
from ..._core.arrays import Array
from ..energy import Displacements, inner_products
from . import orbits
from .patterns import PARITY_CLASSES, parity_masks, symmetric_part
from .reduction import Reduction


def by_fields(
    reduction: Reduction, stored: Displacements, inverse_diagonal: Tensor, weights: Array
) -> Tensor:
    """The gradient of ``sum(weights * C)`` by the medium's fields.

    On the reduced cell it is that of a voxel of the whole cell, averaged over the voxel's orbit.
    """
    volume = math.prod(reduction.shape) * math.prod(reduction.edges)
    weights, whole = (weights + weights.swapaxes(1, 2)) / (2 * volume), reduction.whole
    if reduction.has_cubic_cell and not reduction.applied:
        cubic = symmetric_part(weights, reduction.symmetry, reduction.law)
        if reduction.cubic and (not whole or np.array_equal(weights, cubic)):
            part = _cubic_gradient(reduction, stored, inverse_diagonal, cubic)
            return reduction.unfold(part) if whole else part
        weights = weights if whole else cubic
    displacements, classes = _all_loads(reduction, stored), _by_parity(reduction, weights)
    even = displacements.sensitivity(inverse_diagonal, next(classes)[2])
    if not whole:
        return even
    total = reduction.unfold(even)
    for signs, _, odd in classes:
        total += reduction.unfold(displacements.sensitivity(inverse_diagonal, odd), signs)
    return total


def by_constants(
    reduction: Reduction,
    stored: Displacements,
    inverse_diagonal: Tensor,
    weights: Array,
    phases: Tensor,
) -> Array:
    """``[cell, phase, constant]``: the gradient of ``sum(weights * C)`` by the constants.

    ``phases`` is ``[cell, phase, x, y, z]``: how much of each material a voxel of the reduced cell
    has.
    """
    medium, domain = reduction.medium.by_constant(), reduction.domain
    needed = len(medium.table) * inverse_diagonal.nbytes
    what = "the gradient by the materials' constants"
    domain.require(needed, inverse_diagonal.device, what, "use a coarser grid")
    displacements = dataclasses.replace(_all_loads(reduction, stored), medium=medium)
    shares = stencil.element_shares(phases, domain.own.boundary)
    total = np.zeros((*phases.shape[:2], len(medium.table)))
    weights = (weights + weights.swapaxes(1, 2)) / (2 * reduction.grid.volume)
    size = len(medium.law.components)
    for _, entries, part in _by_parity(reduction, weights):
        # Over the whole cell, a constant's sensitivity sums to zero unless it has the same parity.
        if (mask := medium.law.constant_mask(entries[:size, :size])).any():
            sensitivities = displacements.sensitivity(inverse_diagonal, part).mul_(shares)
            total += mask * inner_products(phases, sensitivities, domain)
    return total


def _all_loads(reduction: Reduction, stored: Displacements) -> Displacements:
    if not reduction.cubic:
        return stored
    stored = stored.on_grid()
    return dataclasses.replace(stored, u=reduction.all_loads(stored.u), cases=reduction.loads)


def _by_parity(reduction: Reduction, weights: Array) -> Iterator[tuple[list[int], Array, Array]]:
    """For each parity in the weights: its signs, its entries as a mask, and their weights."""
    if not orbits.has_mirrors(reduction.symmetry):
        yield [1, 1, 1], np.ones(weights.shape[1:]), weights
        return
    masks = parity_masks(reduction.law, reduction.loads)
    for index, (signs, mask) in enumerate(zip(PARITY_CLASSES.tolist(), masks, strict=True)):
        if index == 0 or (weights * mask).any():
            yield signs, mask, weights * mask


def _cubic_gradient(
    reduction: Reduction, stored: Displacements, inverse_diagonal: Tensor, weights: Array
) -> Tensor:
    """The sensitivities of C11, C12 and C66. Their two rotations are those of the other entries."""
    pairs = np.zeros((len(weights), 3, 3))  # of the stored cases xx, xy and yy
    pairs[:, 0, 0], pairs[:, 1, 1] = weights[:, 0, 0], weights[:, 5, 5]
    pairs[:, 0, 2] = 2 * weights[:, 0, 1]
    part = stored.sensitivity(inverse_diagonal, pairs)
    rotated = reduction.cycled(part)
    return (part + rotated).add_(reduction.cycled(rotated))
