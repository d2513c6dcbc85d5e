"""How far a stiffness matrix is from isotropy."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.arguments import Field
from ._compliance import Compliance
from .forms import as_matrix
from .moduli import bulk_modulus, shear_modulus


def _tetragonal_shear(matrix: Tensor) -> Tensor:
    """``(C11 - C12) / 2``, with each entry the mean of the three that a cubic cell has equal."""
    axial = matrix.diagonal(dim1=-2, dim2=-1)[..., :3].mean(-1)
    return 0.75 * (axial - bulk_modulus(matrix))


def zener_ratio(C: Field) -> Tensor:
    """``2 C44 / (C11 - C12)`` of a cubic cell, which is isotropic if this is 1.

    For other cells each entry is the mean of its three, and 1 does not imply isotropy: use
    :func:`universal_anisotropy`.
    """
    matrix = as_matrix(C)
    return shear_modulus(matrix) / _tetragonal_shear(matrix)


def universal_anisotropy(C: Field) -> Tensor:
    """``5 G_V / G_R + K_V / K_R - 6``, from the Voigt and Reuss means over all orientations.

    It is 0 for an isotropic cell, positive for any other, and infinite for one that gives way
    under some stress. An empty cell gives NaN.
    """
    matrix = as_matrix(C)
    compliance = Compliance(matrix)
    bulk = bulk_modulus(matrix.double())
    shear = 0.4 * _tetragonal_shear(matrix.double()) + 0.6 * shear_modulus(matrix.double())
    stresses = torch.eye(6, dtype=torch.float64, device=matrix.device)
    pressure = stresses[:3].sum(0)
    over_bulk = compliance.strain(pressure, pressure)
    pulls, shears = (sum(compliance.strain(s, s) for s in three) for three in stresses.split(3))
    over_shear = (6 * pulls - 2 * over_bulk + 3 * shears) / 15
    index = (5 * shear * over_shear + bulk * over_bulk - 6).clamp(min=0)
    index = torch.where(compliance.regular, index, torch.inf)
    return torch.where(compliance.valid & (bulk + shear > 0), index, torch.nan).to(matrix.dtype)
