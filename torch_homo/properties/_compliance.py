"""The inverse of a stiffness matrix that may be singular.

A plate or a bundle of struts carries some stresses and not others, and if it is oblique, no entry
of its C shows which. So C is scaled to a unit diagonal, which keeps a soft phase's small but
accurate entries, and the eigenvalues that are then mere solver error count as zero.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.arguments import Field
from .forms import as_matrix

#: A diagonal entry below this share of the largest is zero.
_LIMP = 1e-14
#: A stress whose limp components are below this share of it is carried: cos(90 degrees) is not 0.
_STRAY = 1e-6
#: A matrix this far from symmetric and positive semidefinite is no stiffness.
_UNPHYSICAL = 1e-2


class Compliance:
    """S, the inverse of C on the stresses that the cell can carry. It works in float64.

    Stresses are ``[..., 6]`` in Voigt order, and broadcast against the batch of C.

    Attributes:
        dtype: that of C, for results.
        valid: ``[...]``, whether C is finite, symmetric and positive semidefinite.
        regular: ``[...]``, whether every stress is carried.
    """

    def __init__(self, C: Field) -> None:
        matrix = as_matrix(C)
        self.dtype = matrix.dtype
        noise = 1e-8 if matrix.dtype == torch.float64 else 1e-4  # the solver's default accuracy
        self._leak = noise / 100  # the squared share of a carried stress that may be null
        finite = matrix.isfinite().all(-1).all(-1)
        matrix = torch.where(finite[..., None, None], matrix.double(), 0)

        largest = matrix.detach().abs().amax((-2, -1))[..., None]
        largest = torch.where(largest > 0, largest, 1)
        diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
        limp = diagonal <= _LIMP * largest
        self._scale = torch.where(limp, largest * _STRAY**2 / self._leak, diagonal).rsqrt()
        dropped = limp[..., None] | limp[..., None, :]
        scaled = (
            torch.where(dropped, 0, matrix) * self._scale[..., None] * self._scale[..., None, :]
        )

        skew = (scaled - scaled.mT).detach().abs().amax((-2, -1))
        lost = (matrix.detach() * dropped).abs().amax((-2, -1)) / largest[..., 0]
        scaled = (scaled + scaled.mT) / 2
        values, vectors = torch.linalg.eigh(scaled.detach())
        null = values <= noise
        self.valid = finite & (torch.stack([skew, lost, -values[..., 0]]).amax(0) < _UNPHYSICAL)
        self.regular = ~null[..., 0]
        # Inverting with the null eigenvalues moved to 1 keeps the gradient out of eigh, where it
        # is infinite for the repeated eigenvalues of every cubic cell.
        self._null = (vectors * null[..., None, :]) @ vectors.mT
        shift = (vectors * (null * (1 - values))[..., None, :]) @ vectors.mT
        self._inverse = torch.linalg.inv_ex(scaled + shift).inverse - self._null

    def _form(self, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        left, right = left * self._scale, right * self._scale
        return (left[..., None, :] @ matrix @ right[..., None])[..., 0, 0]

    def strain(self, measured: Tensor, stress: Tensor) -> Tensor:
        """``measured . S . stress``, which means something only if both are carried."""
        return self._form(self._inverse, measured, stress)

    def carries(self, stress: Tensor) -> Tensor:
        """Whether the cell resists ``stress`` rather than giving way."""
        stress = stress.detach()
        size = (stress * self._scale).square().sum(-1)
        return self.valid & (self._form(self._null, stress, stress) <= self._leak * size)

    def modulus(self, stress: Tensor) -> Tensor:
        """``1 / (stress . S . stress)``; 0 if it is not carried, and NaN if C is not valid."""
        carried = self.carries(stress)
        inverse = 1 / torch.where(carried, self.strain(stress, stress), 1)
        return torch.where(self.valid, inverse * carried, torch.nan).to(self.dtype)

    def contraction(self, pull: Tensor, lateral: Tensor) -> Tensor:
        """Minus the strain that ``lateral`` measures over that of ``pull``; NaN if undetermined."""
        defined = self.carries(pull) & self.carries(lateral)
        ratio = -self.strain(lateral, pull) / torch.where(defined, self.strain(pull, pull), 1)
        return torch.where(defined, ratio + 0.0, torch.nan).to(self.dtype)  # + 0.0: never -0
