"""What a symmetry of the cell does to the entries of a stiffness or conductivity matrix."""

from __future__ import annotations

import functools

import numpy as np

from ..._backend.laws import ANISOTROPIC, Law
from ..._core.arrays import Array
from . import orbits

#: ``[class, axis]``: the signs that the three mirrors can give a product of two strains. The first
#: class is even.
PARITY_CLASSES = ANISOTROPIC.parities([2, 3, 4, 5])


@functools.cache
def parity_masks(law: Law, cases: tuple[int, ...]) -> Array:
    """``[class, row, row]``: the mutual energies of these load cases that are in each class."""
    parities = law.parities(cases)
    products = parities[:, None] * parities
    return np.asarray((products == PARITY_CLASSES[:, None, None]).all(-1), float)


def symmetric_part(matrices: Array, symmetry: str | None, law: Law) -> Array:
    """The mean of a law's matrices, ``[n, row, row]``, over their images under a symmetry."""
    if not orbits.is_cubic(symmetry):
        return matrices if symmetry is None else matrices * parity_masks(law, law.unit_cases)[0]
    # The mean is taken about one of the equal entries, so that a cubic matrix comes back exactly.
    pattern, flat = law.cubic_pattern.ravel(), matrices.reshape(len(matrices), -1)
    equal = pattern[:, None] == pattern
    first = flat[:, equal.argmax(0)] * (pattern > 0)
    mean = first + (flat - first) @ (equal / equal.sum(0) * (pattern > 0))
    return np.asarray(mean.reshape(matrices.shape))
