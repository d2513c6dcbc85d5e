"""The compliance of a cell whose stiffness matrix may be singular.

A plate or a bundle of struts carries some stresses and not others. If it is oblique to the axes, no
single entry of C shows which. So C is first scaled to a unit diagonal, which preserves the small
but accurate entries of a soft phase. Eigenvalues of the scaled matrix that are below the solver's
accuracy then count as zero.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.arguments import Field
from .._core.arrays import moved
from .forms import as_matrix

#: A diagonal entry of C below this fraction of the largest entry counts as zero.
_ZERO_STIFFNESS = 1e-14
#: A stress still counts as carried if its components along zero-stiffness directions are below this
#: fraction of it. This allows for rounding: the computed cos(90 degrees) is not 0.
_STRESS_ROUNDING = 1e-6
#: A matrix that is this far from symmetric and positive semidefinite is not a valid stiffness.
_UNPHYSICAL = 1e-2


class Compliance:
    """S, the inverse of C on the stresses that the cell can carry, computed in float64.

    The methods take stresses ``[..., 6]`` in Voigt order, which broadcast against the batch of C.

    Attributes:
        dtype: the dtype of C, in which moduli and ratios are returned.
        valid: ``[...]``, whether C is finite, symmetric and positive semidefinite.
        regular: ``[...]``, whether C is non-singular, so that the cell carries every stress.
    """

    def __init__(self, C: Field) -> None:
        matrix = as_matrix(C)
        self.dtype = matrix.dtype
        noise = 1e-8 if matrix.dtype == torch.float64 else 1e-4  # the solver's default accuracy
        # The largest squared fraction of a carried stress that may lie in the null space of C.
        self._null_tolerance = noise / 100
        finite = matrix.isfinite().all(-1).all(-1)
        matrix = torch.where(finite[..., None, None], matrix.double(), 0)

        largest = matrix.detach().abs().amax((-2, -1))[..., None]
        largest = torch.where(largest > 0, largest, 1)
        diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
        zero_stiffness = diagonal <= _ZERO_STIFFNESS * largest
        stand_in = largest * _STRESS_ROUNDING**2 / self._null_tolerance
        self._scale = torch.where(zero_stiffness, stand_in, diagonal).rsqrt()
        dropped = zero_stiffness[..., None] | zero_stiffness[..., None, :]
        scaled = matrix.where(~dropped, 0) * self._scale[..., None] * self._scale[..., None, :]

        skew = (scaled - scaled.mT).detach().abs().amax((-2, -1))
        lost = (matrix.detach() * dropped).abs().amax((-2, -1)) / largest[..., 0]
        scaled = (scaled + scaled.mT) / 2
        values, vectors = torch.linalg.eigh(scaled.detach())
        null = values <= noise
        self.valid = finite & (torch.stack([skew, lost, -values[..., 0]]).amax(0) < _UNPHYSICAL)
        self.regular = ~null[..., 0]
        # Invert with the null eigenvalues shifted to 1. The gradient then does not pass through
        # eigh, where it is infinite for repeated eigenvalues, which every cubic cell has.
        self._null = (vectors * null[..., None, :]) @ vectors.mT
        shift = (vectors * (null * (1 - values))[..., None, :]) @ vectors.mT
        self._inverse = torch.linalg.inv_ex(scaled + shift).inverse - self._null

    def _scaled(self, stress: Tensor) -> Tensor:
        return moved(stress, self._scale.device) * self._scale

    def _form(self, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        left, right = self._scaled(left), self._scaled(right)
        return (left[..., None, :] @ matrix @ right[..., None])[..., 0, 0]

    def strain(self, measured: Tensor, stress: Tensor) -> Tensor:
        """``measured . S . stress``. It is meaningful only if the cell carries both stresses."""
        return self._form(self._inverse, measured, stress)

    def carries(self, stress: Tensor) -> Tensor:
        """Whether the cell resists ``stress``, rather than deforming freely under it."""
        stress = stress.detach()
        size = self._scaled(stress).square().sum(-1)
        return self.valid & (self._form(self._null, stress, stress) <= self._null_tolerance * size)

    def modulus(self, stress: Tensor) -> Tensor:
        """``1 / (stress . S . stress)``; 0 if it is not carried, and NaN if C is not valid."""
        carried = self.carries(stress)
        inverse = 1 / torch.where(carried, self.strain(stress, stress), 1)
        return torch.where(self.valid, inverse * carried, torch.nan).to(self.dtype)

    def contraction(self, axial: Tensor, lateral: Tensor) -> Tensor:
        """Poisson's ratio, ``-(lateral . S . axial) / (axial . S . axial)``; NaN if undefined."""
        defined = self.carries(axial) & self.carries(lateral)
        ratio = -self.strain(lateral, axial) / torch.where(defined, self.strain(axial, axial), 1)
        # adding 0.0 turns -0 into 0
        return torch.where(defined, ratio + 0.0, torch.nan).to(self.dtype)
