"""Measures of elastic anisotropy, and the moduli that remain when it is averaged out."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.arguments import Field
from ._compliance import Compliance
from .bounds import Moduli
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
    compliance = Compliance(matrix := as_matrix(C))
    (bulk, shear), (inverse_bulk, inverse_shear) = _voigt(matrix), _inverse_reuss(compliance)
    index = (5 * shear * inverse_shear + bulk * inverse_bulk - 6).clamp(min=0)
    index = torch.where(compliance.regular, index, torch.inf)
    return torch.where(compliance.valid & (bulk + shear > 0), index, torch.nan).to(compliance.dtype)


def voigt_reuss_hill(C: Field) -> dict[str, Moduli[Tensor]]:
    """The isotropic moduli of C, ``[..., 6, 6]``, as means over all orientations.

    Returns the :class:`Moduli`, each ``[...]``, under three keys. ``"voigt"`` averages the
    stiffness and ``"reuss"`` the compliance; a polycrystal of C without texture lies between them.
    The bulk and shear moduli of ``"hill"`` are the means of those two. A Reuss modulus is 0 if the
    cell does not carry all the stresses that it averages over.
    """
    compliance = Compliance(matrix := as_matrix(C))
    pressure = (torch.arange(6, device=matrix.device) < 3).double()
    carried = compliance.carries(pressure), compliance.regular
    means = {"voigt": [each.where(compliance.valid, torch.nan) for each in _voigt(matrix)]}
    means["reuss"] = [
        (holds / inverse.where(holds, 1)).where(compliance.valid, torch.nan)
        for inverse, holds in zip(_inverse_reuss(compliance), carried, strict=True)
    ]
    means["hill"] = [(high + low) / 2 for high, low in zip(*means.values(), strict=True)]

    def moduli(bulk: Tensor, shear: Tensor) -> Moduli[Tensor]:
        young = 9 * bulk * shear / (3 * bulk + shear).where(shear != 0, 1)
        return Moduli(*(each.to(compliance.dtype) for each in (bulk, shear, young)))

    return {name: moduli(*pair) for name, pair in means.items()}


def _voigt(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Voigt means of the bulk and the shear modulus, in float64."""
    matrix = matrix.double()
    return bulk_modulus(matrix), 0.4 * _tetragonal_shear(matrix) + 0.6 * shear_modulus(matrix)


def _inverse_reuss(compliance: Compliance) -> tuple[Tensor, Tensor]:
    """The inverses of their Reuss means. They are meaningful only if the stresses are carried."""
    stresses = torch.eye(6, dtype=torch.float64, device=compliance.valid.device)
    pressure = stresses[:3].sum(0)
    inverse_bulk = compliance.strain(pressure, pressure)
    normals, shears = (sum(compliance.strain(s, s) for s in three) for three in stresses.split(3))
    return inverse_bulk, (6 * normals - 2 * inverse_bulk + 3 * shears) / 15
