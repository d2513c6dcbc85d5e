"""Measures of elastic anisotropy."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.arguments import Field
from ._compliance import Compliance
from .forms import as_matrix
from .moduli import bulk_modulus, shear_modulus


def _tetragonal_shear(matrix: Tensor) -> Tensor:
    """``(C11 - C12) / 2``, with C11 and C12 each averaged over the three axes."""
    axial = matrix.diagonal(dim1=-2, dim2=-1)[..., :3].mean(-1)
    return 0.75 * (axial - bulk_modulus(matrix))


def zener_ratio(C: Field) -> Tensor:
    """The Zener ratio ``2 C44 / (C11 - C12)`` of C, ``[..., 6, 6]``, as ``[...]``.

    A cubic cell is isotropic if the ratio is 1. For other cells, C11, C12 and C44 are each averaged
    over the three axes, and a ratio of 1 does not imply isotropy; use :func:`universal_anisotropy`.
    """
    matrix = as_matrix(C)
    return shear_modulus(matrix) / _tetragonal_shear(matrix)


def universal_anisotropy(C: Field) -> Tensor:
    """The universal anisotropy index of C, ``[..., 6, 6]``, as ``[...]``.

    It is ``5 G_V / G_R + K_V / K_R - 6``, where V and R mark the Voigt and Reuss averages of the
    shear and bulk moduli over all orientations. It is 0 for an isotropic cell and positive for any
    other. It is infinite if C is singular, and NaN for an empty cell.
    """
    matrix = as_matrix(C)
    compliance, matrix = Compliance(matrix), matrix.double()
    bulk = bulk_modulus(matrix)
    shear = 0.4 * _tetragonal_shear(matrix) + 0.6 * shear_modulus(matrix)
    stresses = torch.eye(6, dtype=torch.float64, device=matrix.device)
    # ``bulk`` and ``shear`` are the Voigt averages. The inverses below are of the Reuss averages.
    pressure = stresses[:3].sum(0)
    inverse_bulk = compliance.strain(pressure, pressure)
    normals, shears = (sum(compliance.strain(s, s) for s in three) for three in stresses.split(3))
    inverse_shear = (6 * normals - 2 * inverse_bulk + 3 * shears) / 15
    index = (5 * shear * inverse_shear + bulk * inverse_bulk - 6).clamp(min=0)
    index = torch.where(compliance.regular, index, torch.inf)
    return torch.where(compliance.valid & (bulk + shear > 0), index, torch.nan).to(compliance.dtype)
