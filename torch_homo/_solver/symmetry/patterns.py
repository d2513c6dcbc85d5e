"""What a symmetry of the cell does to the entries of a stiffness or of a conductivity."""

from __future__ import annotations

import functools

import numpy as np

from ..._backend.load_cases import strain_parity
from ..._core.arrays import Array
from . import orbits

#: For each entry of a cubic C: 1 for C11, 2 for C12, 3 for C44 and 0 for a zero.
CUBIC_PATTERN = np.diag([-1, -1, -1, 3, 3, 3]) + np.pad(np.full((3, 3), 2), (0, 3))
_ALIKE = CUBIC_PATTERN.reshape(36, 1) == CUBIC_PATTERN.ravel()
_FIRST_OF_KIND = _ALIKE.argmax(0)
_MEAN_OF_KIND = _ALIKE / _ALIKE.sum(0) * (CUBIC_PATTERN.ravel() > 0)
#: [load case, axis]
_PARITIES = np.array([[strain_parity(case, axis) for axis in range(3)] for case in range(7)])
#: The signs that the mirrors can give the product of two strains. The first is even.
CLASSES = _PARITIES[2:6]


@functools.cache
def parity_masks(size: int) -> Array:
    """``[class, size, size]``: the entries of each parity in a conductivity (3) or a stiffness."""
    parities = 1 - 2 * np.eye(3) if size == 3 else _PARITIES[:size]
    return np.asarray((parities[:, None] * parities == CLASSES[:, None, None]).all(-1), float)


def symmetric_part(matrices: Array, symmetry: str | None) -> Array:
    """The mean of stiffnesses or conductivities, ``[n, size, size]``, over a symmetry."""
    if orbits.is_cubic(symmetry) and matrices.shape[1] == 3:
        return np.asarray(np.eye(3) * matrices.diagonal(0, 1, 2).mean(1)[:, None, None])
    if orbits.is_cubic(symmetry):
        return _cubic_part(matrices)
    return matrices if symmetry is None else matrices * parity_masks(matrices.shape[1])[0]


def _cubic_part(weights: Array) -> Array:
    """Average ``[cell, 6, 6]`` over the entries that cubic symmetry makes equal.

    The mean is taken about one member, so that weights that are already cubic come back exactly.
    """
    flat = weights.reshape(-1, 36)
    first = flat[:, _FIRST_OF_KIND] * (CUBIC_PATTERN.ravel() > 0)
    return np.asarray(first + (flat - first) @ _MEAN_OF_KIND).reshape(-1, 6, 6)
