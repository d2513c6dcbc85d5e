"""Elastic moduli and Poisson's ratios, overall and by direction."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import moved
from .._core.voigt import VOIGT_PAIRS
from ._compliance import Compliance
from .forms import as_matrix

#: ``"x"``, ``"y"``, ``"z"``, or vectors ``[..., 3]`` of any length.
Direction = str | Sequence[float] | Sequence[Sequence[float]] | Field

_AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1)}
#: The largest cosine between two directions that count as perpendicular.
_MAX_COSINE = 1e-3


def bulk_modulus(C: Field) -> Tensor:
    """The bulk modulus under a uniform volumetric strain, ``[...]``, from C, ``[..., 6, 6]``.

    It is ``(C11 + C22 + C33 + 2 (C12 + C13 + C23)) / 9``.
    """
    return as_matrix(C)[..., :3, :3].sum((-2, -1)) / 9


def young_modulus(C: Field, direction: Direction | None = None) -> Tensor:
    """Young's modulus: stress over strain under a uniaxial stress along ``direction``.

    It is 0 if the cell cannot carry that stress.

    Args:
        C: the stiffness, ``[..., 6, 6]``.
        direction: ``"x"``, ``"y"``, ``"z"``, or vectors ``[..., 3]`` of any length, which broadcast
            against the batch of C. Without it, the result is the mean over the three axes.
    """
    matrix = as_matrix(C)
    if direction is None:
        return young_modulus(matrix[..., None, :, :], list(_AXES.values())).mean(-1)
    along = _unit(direction, "direction", matrix)
    return Compliance(matrix).modulus(_dyad(along, along))


def shear_modulus(
    C: Field, direction: Direction | None = None, transverse: Direction | None = None
) -> Tensor:
    """The shear modulus in the plane of two perpendicular directions.

    It is 0 if the cell cannot carry that shear stress. Without directions, the result is
    ``(C44 + C55 + C66) / 3``, the mean stiffness under a shear strain along the cell's axes.

    Args:
        C: the stiffness, ``[..., 6, 6]``.
        direction: ``"x"``, ``"y"``, ``"z"``, or vectors ``[..., 3]`` of any length, which broadcast
            against the batch of C.
        transverse: a direction of the same kind that is perpendicular to ``direction``.
    """
    matrix = as_matrix(C)
    if direction is None and transverse is None:
        return matrix.diagonal(dim1=-2, dim2=-1)[..., 3:].mean(-1)
    along, across = _perpendicular(direction, transverse, matrix)
    return Compliance(matrix).modulus(2 * _dyad(along, across))


def poisson_ratio(
    C: Field, direction: Direction | None = None, transverse: Direction | None = None
) -> Tensor:
    """Poisson's ratio: lateral contraction over axial extension, under a uniaxial stress.

    It is NaN if the cell cannot carry a uniaxial stress along one of the two directions. Without
    any direction, the result is the mean of the six ratios between the axes, which for a cubic cell
    is ``C12 / (C11 + C12)``.

    Args:
        C: the stiffness, ``[..., 6, 6]``.
        direction: the direction of the stress: ``"x"``, ``"y"``, ``"z"``, or vectors ``[..., 3]``
            of any length, which broadcast against the batch of C.
        transverse: the perpendicular direction in which the contraction is measured. Without it,
            the result is the mean over all perpendicular directions.
    """
    matrix = as_matrix(C)
    if direction is None and transverse is None:
        return poisson_ratio(matrix[..., None, :, :], list(_AXES.values())).mean(-1)
    if direction is not None and transverse is None:
        along = _unit(direction, "direction", matrix)
        lateral = ((torch.arange(6, device=along.device) < 3).double() - _dyad(along, along)) / 2
    else:
        along, across = _perpendicular(direction, transverse, matrix)
        lateral = _dyad(across, across)
    return Compliance(matrix).contraction(_dyad(along, along), lateral)


def engineering_constants(C: Field) -> dict[str, Tensor]:
    """The moduli and Poisson's ratios of C, ``[..., 6, 6]``, along the cell's axes.

    Returns a dictionary of tensors ``[...]``. Its keys are ``E_x``, ``E_y``, ``E_z``, ``G_yz``,
    ``G_xz``, ``G_xy``, and the six ``nu_ij``, each of which is the contraction along j under a
    uniaxial stress along i.
    """
    matrix = as_matrix(C)
    compliance = Compliance(matrix)
    stresses = torch.eye(6, dtype=torch.float64, device=matrix.device)
    names = ("E_x", "E_y", "E_z", "G_yz", "G_xz", "G_xy")
    constants = {name: compliance.modulus(stresses[k]) for k, name in enumerate(names)}
    for i, j in itertools.permutations(range(3), 2):
        constants[f"nu_{'xyz'[i]}{'xyz'[j]}"] = compliance.contraction(stresses[i], stresses[j])
    return constants


def _dyad(first: Tensor, second: Tensor) -> Tensor:
    """The symmetric part of the outer product, as a stress in Voigt order."""
    outer = first[..., :, None] * second[..., None, :]
    return torch.stack([outer[..., i, j] + outer[..., j, i] for i, j in VOIGT_PAIRS], -1) / 2


def _unit(direction: Direction, name: str, matrix: Tensor) -> Tensor:
    """``direction`` as float64 unit vectors ``[..., 3]``, checked against the batch of C.

    They stay on their own device, so that checking a list or a name needs no wait for a GPU.
    """
    expected = f"{name} must be 'x', 'y', 'z' or vectors [..., 3]"
    given = _AXES.get(direction) if isinstance(direction, str) else direction
    try:
        vectors = arguments.as_tensor(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, not {direction!r}") from None
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"{expected}, but its shape is {tuple(vectors.shape)}")
    sizes = zip(vectors.shape[-2::-1], matrix.shape[-3::-1], strict=False)
    if any(m != n and 1 not in (m, n) for m, n in sizes):
        raise ValueError(
            f"{name} of shape {tuple(vectors.shape)} does not broadcast against C of shape "
            f"{tuple(matrix.shape)}; for every pair, pass C[..., None, :, :]"
        )
    vectors = vectors.double()
    lengths: Tensor = vectors.norm(dim=-1, keepdim=True)
    if not ((lengths > 0) & lengths.isfinite()).all():
        raise ValueError(f"{name} must be finite and not zero")
    return vectors / lengths


def _perpendicular(
    direction: Direction | None, transverse: Direction | None, matrix: Tensor
) -> tuple[Tensor, Tensor]:
    """Both directions as unit vectors. A slight deviation from a right angle is corrected."""
    if direction is None or transverse is None:
        raise TypeError("give both direction and transverse, such as 'x' and 'y'")
    along, across = _unit(direction, "direction", matrix), _unit(transverse, "transverse", matrix)
    if along.device != across.device:
        along, across = moved(along, matrix.device), moved(across, matrix.device)
    cosine = (along * across).sum(-1, keepdim=True)
    if (cosine.abs() > _MAX_COSINE).any():
        angle = cosine.detach().abs().max().clamp(max=1).acos().rad2deg()
        raise ValueError(
            f"transverse must be perpendicular to direction, but is at {angle:.4g} degrees to it"
        )
    return along, torch.nn.functional.normalize(across - cosine * along, dim=-1)
