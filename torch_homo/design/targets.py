"""How far a stiffness or a conductivity is from a target, and from isotropy."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from .._backend.laws import ANISOTROPIC, CONDUCTOR
from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import moved
from .._solver.symmetry import orbits
from .._solver.symmetry.patterns import symmetric_part
from ..physics._response import Response
from ..properties import bulk_modulus, convert_stiffness

#: A design meets its target if it differs from it by at most this fraction of the target's norm.
TARGET_TOLERANCE = 0.02
#: The tolerance on each entry during the density steps, also as a fraction of the target's norm.
_ENTRY_TOLERANCE = 0.002
#: The bound on each entry of ``isotropy_error``. For a cubic cell, Zener's ratio is then within
#: 2% of 1.
_ANISOTROPY_TOLERANCE = 0.0075
#: For each quantity, a law whose matrices transform as it does under a symmetry.
_LAWS = {"stiffness": ANISOTROPIC, "conductivity": CONDUCTOR}


def target_error(matrix: Field, target: Field) -> Tensor:
    """``|matrix - target| ** 2 / |target| ** 2``, for a stiffness or a conductivity.

    The norm is that of the tensor, so it does not depend on the choice of axes.
    """
    found = _orthonormal(matrix)
    wanted = moved(_orthonormal(target).to(found.dtype), found.device)
    if found.shape[-1] != wanted.shape[-1]:
        raise ValueError("the matrix and its target must both be 6 x 6, or both 3 x 3")
    unit = wanted.abs().amax((-2, -1), keepdim=True)  # pascals squared would overflow
    return ((found - wanted) / unit).square().sum((-2, -1)) / (wanted / unit).square().sum((-2, -1))


def isotropy_error(matrix: Field) -> Tensor:
    """The difference between a stiffness or a conductivity and the nearest isotropic one.

    For a stiffness the result is in Mandel's form, and is divided by twice the isotropic shear
    modulus. For a conductivity it is divided by the isotropic conductivity.
    """
    given = _orthonormal(matrix)
    trace = given.diagonal(0, -2, -1).sum(-1)[..., None, None]
    identity = torch.eye(given.shape[-1], dtype=given.dtype, device=given.device)
    if len(identity) == 3:
        return 3 * given / trace - identity
    normal = identity[:3].sum(0)
    dilatation = normal[:, None] * normal / 3
    thrice_bulk = 3 * bulk_modulus(given)[..., None, None]
    return 5 * (given - thrice_bulk * dilatation) / (trace - thrice_bulk) - identity + dilatation


def _orthonormal(matrix: Field) -> Tensor:
    """A user's matrix in an orthonormal basis: a stiffness in Mandel's form, or a conductivity."""
    given = arguments.as_tensor(matrix)
    if given.shape[-2:] != (3, 3):
        return convert_stiffness(given, "mandel")
    return given if given.is_floating_point() else given.float()


def isotropy_constraint(response: Response, quantity: str, symmetry: str | None) -> Tensor:
    """Values that are all at most 0 if this quantity of a symmetric cell is nearly isotropic."""
    error = isotropy_error(getattr(response, quantity))
    return _two_sided(error, quantity, symmetry) - _ANISOTROPY_TOLERANCE


def _two_sided(error: Tensor, quantity: str, symmetry: str | None) -> Tensor:
    """Plus and minus each entry of ``error`` that the symmetry leaves independent."""
    pairs = list(itertools.combinations_with_replacement(range(len(error)), 2))
    if symmetry is not None:
        pairs = [(i, j) for i, j in pairs if _LAWS[quantity].cubic_pattern[i, j]]
    if orbits.is_cubic(symmetry):
        pairs = [pair for pair in pairs if pair in ((0, 0), (0, 1), (3, 3))]
    entries = torch.stack([error[pair] for pair in pairs])
    return torch.cat([entries, -entries])


class Target:
    """The ``target`` argument of :func:`optimize`. Raises if no cell of the symmetry can have it.

    Attributes:
        matrix: the target in float64, on the host.
        quantity: the field of a ``Response`` that is to match it.
        physics: the physics that solves for this quantity.
    """

    def __init__(self, target: Field, symmetry: str | None) -> None:
        self.matrix = matrix = arguments.as_tensor(target).detach().cpu().double()
        kinds = {(6, 6): ("stiffness", "elasticity"), (3, 3): ("conductivity", "conduction")}
        if matrix.shape not in kinds or not matrix.isfinite().all() or not matrix.any():
            raise ValueError(
                "target must be a 6 x 6 stiffness or a 3 x 3 conductivity, finite and not zero; "
                f"its shape is {tuple(matrix.shape)}"
            )
        self.quantity, self.physics = kinds[matrix.shape]
        self._symmetry, self._norm = symmetry, _orthonormal(matrix).norm().item()
        slack = 1e-3 * matrix.abs().max()
        if (matrix - matrix.T).abs().max() > slack or torch.linalg.eigvalsh(matrix)[0] < -slack:
            raise ValueError("target must be symmetric, with no negative eigenvalue")
        if symmetry is not None and self._asymmetry(symmetry) > TARGET_TOLERANCE**2:
            weaker = "reflect3" if self._asymmetry("reflect3") < 1e-6 else None
            raise ValueError(
                f"no cell with the symmetry {symmetry!r} has the target; use symmetry={weaker!r}"
            )

    def objective(self, response: Response, step: int) -> Tensor:
        """The squared relative distance from the target."""
        return target_error(getattr(response, self.quantity), self.matrix)

    def constraint(self, response: Response, step: int) -> Tensor:
        """Values that are all at most 0 if each entry is close to that of the target."""
        found = getattr(response, self.quantity)
        error = _orthonormal(found - moved(self.matrix.to(found.dtype), found.device)) / self._norm
        return _two_sided(error, self.quantity, self._symmetry) - _ENTRY_TOLERANCE

    def _asymmetry(self, symmetry: str) -> Tensor:
        """The ``target_error`` of the nearest matrix that has the symmetry."""
        nearest = symmetric_part(self.matrix[None].numpy(), symmetry, _LAWS[self.quantity])
        return target_error(nearest[0], self.matrix)
