"""How far a stiffness is from a target, and from isotropy."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import arguments
from ..arguments import Field
from ..properties import bulk_modulus, convert_stiffness
from ..solver import orbits
from .objectives import Objective

#: A design within this share of its target's norm has met it.
ALLOWED_MISS = 0.02
#: What a grey design's entries may miss it by, in the same unit.
_BAND = 0.002
#: The most that an entry of ``isotropy_error`` may be. For a cubic cell, Zener's ratio is then
#: within 2% of 1.
_ALLOWED_ANISOTROPY = 0.0075


def target_error(C: Field, target: Field) -> Tensor:
    """``|C - target| ** 2 / |target| ** 2``, in the norm of fourth-order tensors."""
    found = convert_stiffness(C, "mandel")
    wanted = convert_stiffness(target, "mandel").to(found)
    unit = wanted.abs().amax((-2, -1), keepdim=True)  # pascals squared would overflow
    return ((found - wanted) / unit).square().sum((-2, -1)) / (wanted / unit).square().sum((-2, -1))


def isotropy_error(C: Field) -> Tensor:
    """``[..., 6, 6]``: C less the nearest isotropic stiffness, in Mandel's form.

    It is divided by twice that stiffness's shear modulus.
    """
    mandel = convert_stiffness(C, "mandel")
    normal = (torch.arange(6, device=mandel.device) < 3).to(mandel.dtype)
    dilatation = normal[:, None] * normal / 3
    thrice_bulk = 3 * bulk_modulus(mandel)[..., None, None]
    twice_shear = (mandel.diagonal(0, -2, -1).sum(-1)[..., None, None] - thrice_bulk) / 5
    distortion = torch.eye(6, dtype=mandel.dtype, device=mandel.device) - dilatation
    return (mandel - thrice_bulk * dilatation) / twice_shear - distortion


def isotropy_constraint(symmetry: str | None) -> Objective:
    """A constraint that holds where C is isotropic."""
    pairs = [(3, 3)] if orbits.is_cubic(symmetry) else _free_entries(symmetry)
    return lambda C, _: _within(isotropy_error(C), pairs, _ALLOWED_ANISOTROPY)


def target_constraint(target: Tensor, symmetry: str | None) -> Objective:
    """A constraint that holds where each entry of C is close to the target's."""
    norm, pairs = convert_stiffness(target, "mandel").norm().item(), _free_entries(symmetry)
    return lambda C, _: _within(convert_stiffness(C - target.to(C), "mandel") / norm, pairs, _BAND)


def _free_entries(symmetry: str | None) -> list[tuple[int, int]]:
    if orbits.is_cubic(symmetry):
        return [(0, 0), (0, 1), (3, 3)]
    pairs = [(i, j) for i in range(6) for j in range(i, 6)]
    return [(i, j) for i, j in pairs if i == j or j < 3 or symmetry is None]


def _within(error: Tensor, pairs: list[tuple[int, int]], limit: float) -> Tensor:
    entries = torch.stack([error[pair] for pair in pairs])
    return torch.cat([entries, -entries]) - limit


def checked_target(target: Field, symmetry: str | None) -> Tensor:
    """``target`` as a float64 matrix on the host, if a cell of this symmetry could have it."""
    C = arguments.as_tensor(target).detach().cpu().double()
    if C.shape != (6, 6) or not C.isfinite().all() or not C.any():
        raise ValueError(
            "target must be a finite 6 x 6 stiffness that is not zero; "
            f"its shape is {tuple(C.shape)}"
        )
    slack = 1e-3 * C.abs().max()
    if (C - C.T).abs().max() > slack or torch.linalg.eigvalsh(C)[0] < -slack:
        raise ValueError("target must be a stiffness: symmetric, with no negative eigenvalue")
    if target_error(_nearest_with(symmetry, C), C) > ALLOWED_MISS**2:
        weaker = "reflect3" if target_error(_nearest_with("reflect3", C), C) < 1e-6 else None
        raise ValueError(
            f"no cell with the symmetry {symmetry!r} has the target stiffness; "
            f"use symmetry={weaker!r}"
        )
    return C


def _nearest_with(symmetry: str | None, C: Tensor) -> Tensor:
    if symmetry is None:
        return C
    C = torch.block_diag(C[:3, :3], C[3:, 3:].diag().diag())
    if not orbits.is_cubic(symmetry):
        return C
    turn = [1, 2, 0, 4, 5, 3]
    once = C[turn][:, turn]
    return (C + once + once[turn][:, turn]) / 3
