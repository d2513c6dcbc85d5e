"""The 8-node brick as plain matrices, by Gauss quadrature; an excess bulk modulus has one point.

Degrees of freedom are ordered ``[corner, component]``, and corners ``(dx, dy, dz)`` with z fastest.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array
from .laws import Law

CORNERS = tuple(itertools.product((0, 1), repeat=3))


def shape_gradients(inverse_edges: Sequence[float]) -> Array:
    """``[Gauss point, axis, corner]``: the gradients of the 8 shape functions."""
    signs = 2.0 * np.array(CORNERS) - 1.0
    factors = (1.0 + signs[:, None, :] * signs[None, :, :] / np.sqrt(3.0)) / 2.0
    others = factors.prod(axis=2, keepdims=True) / factors
    return np.asarray((others * signs * np.array(inverse_edges)).transpose(0, 2, 1))


def element_matrices(law: Law, table: Array, inverse_edges: Sequence[float]) -> Array:
    """``[row, 24, 24]``: the element matrix of each material of the table, per unit volume."""
    gradients, (table, excess) = shape_gradients(inverse_edges), law.split(table)
    moments = np.einsum("gam,gbn->ambn", gradients, gradients) / 8.0
    matrices = np.einsum("fcadb,ambn->fmcnd", law.moduli(table), moments)
    dilatation = gradients.mean(0).T.ravel()
    at_centre = excess[:, None, None] * np.outer(dilatation, dilatation)
    return np.asarray(matrices.reshape(-1, 24, 24) + at_centre)
