"""How far a stiffness or a conductivity is from a target, and from isotropy."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._solver.symmetry import orbits
from ..properties import bulk_modulus, convert_stiffness

#: A design within this share of its target's norm has met it.
ALLOWED_MISS = 0.02
#: What a grey design's entries may miss it by, in the same unit.
_BAND = 0.002
#: The most that an entry of ``isotropy_error`` may be. For a cubic cell, Zener's ratio is then
#: within 2% of 1.
_ALLOWED_ANISOTROPY = 0.0075


def target_error(matrix: Field, target: Field) -> Tensor:
    """``|matrix - target| ** 2 / |target| ** 2``, for a stiffness or a conductivity.

    The norm is that of the tensor, which does not depend on the axes.
    """
    found = _orthonormal(matrix)
    wanted = _orthonormal(target).to(found)
    if found.shape[-1] != wanted.shape[-1]:
        raise ValueError("the matrix and its target must both be 6 x 6, or both 3 x 3")
    unit = wanted.abs().amax((-2, -1), keepdim=True)  # pascals squared would overflow
    return ((found - wanted) / unit).square().sum((-2, -1)) / (wanted / unit).square().sum((-2, -1))


def isotropy_error(matrix: Field) -> Tensor:
    """A stiffness in Mandel's form, or a conductivity, less the nearest isotropic one.

    It is divided by twice the latter's shear modulus, or by its conductivity.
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
    given = arguments.as_tensor(matrix)
    if given.shape[-2:] != (3, 3):
        return convert_stiffness(given, "mandel")
    return given if given.is_floating_point() else given.float()


def isotropy_constraint(matrix: Tensor, symmetry: str | None) -> Tensor:
    """Values that are at most 0 where a matrix with this symmetry is isotropic."""
    return _within(isotropy_error(matrix), symmetry, _ALLOWED_ANISOTROPY)


def target_constraint(target: Tensor, symmetry: str | None) -> Callable[[Tensor], Tensor]:
    """A function that is at most 0 where each entry of a matrix is close to the target's."""
    norm = _orthonormal(target).norm().item()
    return lambda matrix: _within(_orthonormal(matrix - target.to(matrix)) / norm, symmetry, _BAND)


def _within(error: Tensor, symmetry: str | None, limit: float) -> Tensor:
    """Bounds from both sides on the entries that the symmetry leaves independent."""
    size = len(error)
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    if symmetry is not None:
        pairs = [(i, j) for i, j in pairs if i == j or (j < 3 and size == 6)]
    if orbits.is_cubic(symmetry):
        pairs = [pair for pair in pairs if pair in ((0, 0), (0, 1), (3, 3))]
    entries = torch.stack([error[pair] for pair in pairs])
    return torch.cat([entries, -entries]) - limit


def checked_target(target: Field, symmetry: str | None) -> Tensor:
    """``target`` as a float64 matrix on the host, if a cell of this symmetry could have it."""
    matrix = arguments.as_tensor(target).detach().cpu().double()
    if matrix.shape not in ((6, 6), (3, 3)) or not matrix.isfinite().all() or not matrix.any():
        raise ValueError(
            "target must be a 6 x 6 stiffness or a 3 x 3 conductivity, finite and not zero; "
            f"its shape is {tuple(matrix.shape)}"
        )
    slack = 1e-3 * matrix.abs().max()
    if (matrix - matrix.T).abs().max() > slack or torch.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError("target must be symmetric, with no negative eigenvalue")
    if _asymmetry(matrix, symmetry) > ALLOWED_MISS**2:
        weaker = "reflect3" if _asymmetry(matrix, "reflect3") < 1e-6 else None
        raise ValueError(
            f"no cell with the symmetry {symmetry!r} has the target; use symmetry={weaker!r}"
        )
    return matrix


def _asymmetry(matrix: Tensor, symmetry: str | None) -> Tensor:
    """The matrix's error from the nearest one with the symmetry."""
    nearest = matrix if symmetry is None else matrix.diag().diag()
    if symmetry is not None and len(matrix) == 6:
        nearest[:3, :3] = matrix[:3, :3]
    if orbits.is_cubic(symmetry):
        turn = [1, 2, 0, 4, 5, 3][: len(matrix)]
        once = nearest[turn][:, turn]
        nearest = (nearest + once + once[turn][:, turn]) / 3
    return target_error(nearest, matrix)
