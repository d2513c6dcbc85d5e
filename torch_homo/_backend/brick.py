"""The fully integrated 8-node brick as plain matrices, by Gauss quadrature.

Degrees of freedom are ordered ``[corner, component]``, and corners ``(dx, dy, dz)`` with z fastest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX, VOIGT_PAIRS

CORNERS = tuple(itertools.product((0, 1), repeat=3))

#: How many constants an isotropic solid has, and a conductor. Any other solid has 21.
ISOTROPIC, CONDUCTING = 2, 6
#: The stiffness of a unit lambda, and of a unit mu.
LAME_MATRICES = np.stack([np.pad(np.ones((3, 3)), (0, 3)), np.diag([2.0, 2, 2, 1, 1, 1])])


def shape_gradients(inverse_edges: Sequence[float]) -> Array:
    """``[Gauss point, axis, corner]``: the gradients of the 8 shape functions."""
    signs = 2.0 * np.array(CORNERS) - 1.0
    factors = (1.0 + signs[:, None, :] * signs[None, :, :] / np.sqrt(3.0)) / 2.0
    others = factors.prod(axis=2, keepdims=True) / factors
    return np.asarray((others * signs * np.array(inverse_edges)).transpose(0, 2, 1))


def element_matrix(lam: float, mu: float, inverse_edges: Sequence[float]) -> Array:
    """The 24 x 24 stiffness matrix of an isotropic brick, per unit volume."""
    return np.asarray(element_matrices(np.array([[lam, mu]]), inverse_edges)[0])


def matrices(table: Array) -> Array:
    """Each row of ``table`` as a stiffness, ``[row, 6, 6]``, or a conductivity, ``[row, 3, 3]``.

    A row is Lame's (lambda, mu), or the upper triangle of its matrix.
    """
    if table.shape[1] == ISOTROPIC:
        return np.asarray(np.tensordot(table, LAME_MATRICES, 1))
    size = 3 if table.shape[1] == CONDUCTING else 6
    (i, j), full = np.triu_indices(size), np.zeros((len(table), size, size))
    full[:, i, j] = full[:, j, i] = table
    return full


def moduli(table: Array) -> Array:
    """``[row, c, a, d, b]``: what couples component c's slope along a with d's along b."""
    if table.shape[1] == CONDUCTING:
        return np.asarray(np.einsum("cd,fab->fcadb", np.eye(3), matrices(table)))
    return matrices(table)[:, VOIGT_INDEX[:, :, None, None], VOIGT_INDEX]


def element_matrices(table: Array, inverse_edges: Sequence[float]) -> Array:
    """``[row, 24, 24]``: the matrix of a brick of each row, per unit volume."""
    gradients = shape_gradients(inverse_edges)
    moments = np.einsum("gam,gbn->ambn", gradients, gradients) / 8.0
    return np.asarray(np.einsum("fcadb,ambn->fmcnd", moduli(table), moments).reshape(-1, 24, 24))


class Element:
    """What the twins need of a brick with these edges, for each row of ``table``."""

    def __init__(self, table: Array, edges: Sequence[float]) -> None:
        #: The systems in one vector field.
        self.parts = 3 if table.shape[1] == CONDUCTING else 1
        self.matrices = math.prod(edges) * element_matrices(table, [1 / h for h in edges])
        positions = np.array(CORNERS) * np.array(edges)
        units = np.zeros((7, 8, 3))
        for load_case, (i, j) in enumerate(VOIGT_PAIRS):
            units[load_case, :, i] = positions[:, j]
        if self.parts > 1:
            units[:] = positions
        #: ``[load case, 24]``: corner values that give each unit strain, or the unit gradients.
        self.units = units.reshape(7, 24)
