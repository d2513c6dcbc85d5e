"""``Orientation``: how the materials are rotated in each grain or voxel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import wide_device

#: The last dimensions of each way to give a rotation.
_FORMS = {"matrices": (3, 3), "quaternions": (4,), "bunge": (3,)}
#: A matrix that is this close to orthogonal is taken for a rounded rotation.
_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Orientation:
    """The rotations that turn the materials' own x, y and z into their directions in the cell.

    Give one of ``matrices``, ``quaternions`` and ``bunge``. Its first dimensions are
    ``[..., x, y, z]`` for a rotation in each voxel, ``[grain]`` with ``grains``, or none for one
    rotation throughout. A tensor that requires a gradient gets one.

    Args:
        matrices: ``[..., 3, 3]``. Column j is the material's axis j in the cell's coordinates.
        quaternions: ``[..., 4]``: (w, x, y, z) of the same rotation, of any length.
        bunge: ``[..., 3]``: Bunge's Euler angles (phi1, Phi, phi2). The material's axes start along
            the cell's, and turn about their z, then their new x, then their new z.
        degrees: whether those angles are in degrees, and not in radians.
        grains: integers ``[..., x, y, z]``: for each voxel, the row that has its rotation.
    """

    matrices: Any = None
    quaternions: Any = None
    bunge: Any = None
    degrees: bool = False
    grains: Field | None = None

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in _FORMS) != 1:
            raise TypeError(
                "an Orientation takes exactly one of matrices=, quaternions= and bunge="
            )
        if self.degrees and self.bunge is None:
            raise TypeError("degrees= is the unit of bunge=, and goes with nothing else")
        name, values = self._given()
        if self.grains is not None:
            _check_grains(self.grains, name, values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions along which the given rotations are laid out."""
        name, values = self._given()
        return tuple(values.shape[: -len(_FORMS[name])])

    def rotations(self) -> Tensor:
        """The given rotations as ``matrices`` has them, in float64; ValueError if one is none."""
        name, values = self._given()
        values = values.to(wide_device(values.device)).double()
        if not values.isfinite().all():
            raise ValueError(f"{name} has NaN or an infinite value; give the void any rotation")
        if name == "bunge":
            return _from_bunge(values.deg2rad() if self.degrees else _checked_radians(values))
        return _from_quaternions(values) if name == "quaternions" else _orthogonal(values)

    def _given(self) -> tuple[str, Tensor]:
        name = next(name for name in _FORMS if getattr(self, name) is not None)
        layout = f"[..., {', '.join(map(str, _FORMS[name]))}]"
        try:
            values = arguments.as_tensor(getattr(self, name))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be an array {layout} of numbers: {error}") from error
        if values.is_complex() or values.shape[-len(_FORMS[name]) :] != _FORMS[name]:
            raise ValueError(
                f"{name} must be real numbers {layout}, not {values.dtype} {tuple(values.shape)}"
            )
        return name, values


def _check_grains(grains: Field, name: str, values: Tensor) -> None:
    arguments.describe(grains, "grains")
    labels = arguments.as_tensor(grains)
    if labels.is_floating_point():
        raise TypeError(f"grains must be integers, not {labels.dtype}")
    if values.ndim != 1 + len(_FORMS[name]):
        raise ValueError(
            f"with grains, {name} must have one row for each grain, not the shape "
            f"{tuple(values.shape)}"
        )
    low, high = map(int, labels.long().aminmax())
    if low < 0 or high >= len(values):
        raise ValueError(
            f"grains runs from {low} to {high}, but {name} has the rows 0 to {len(values) - 1}; "
            "number the grains from 0, or put any rotation into the unused rows"
        )


def _checked_radians(angles: Tensor) -> Tensor:
    if (angles.abs() > 4 * math.pi).any():
        raise ValueError(
            f"bunge has angles of up to {angles.abs().max().item():.4g}, which can hardly be "
            "radians; pass degrees=True, or take them modulo 2 pi"
        )
    return angles


def _from_bunge(angles: Tensor) -> Tensor:
    (c1, c, c2), (s1, s, s2) = angles.cos().unbind(-1), angles.sin().unbind(-1)
    return _by_rows(
        (c1 * c2 - s1 * c * s2, -c1 * s2 - s1 * c * c2, s1 * s),
        (s1 * c2 + c1 * c * s2, c1 * c * c2 - s1 * s2, -c1 * s),
        (s * s2, s * c2, c),
    )


def _from_quaternions(quaternions: Tensor) -> Tensor:
    lengths = quaternions.norm(dim=-1, keepdim=True)
    if not lengths.all():
        raise ValueError("a quaternion is zero, which is no rotation; give the void (1, 0, 0, 0)")
    w, x, y, z = (quaternions * (math.sqrt(2) / lengths)).unbind(-1)
    return _by_rows(
        (1 - y * y - z * z, x * y - w * z, x * z + w * y),
        (x * y + w * z, 1 - x * x - z * z, y * z - w * x),
        (x * z - w * y, y * z + w * x, 1 - x * x - y * y),
    )


def _by_rows(*rows: tuple[Tensor, ...]) -> Tensor:
    return torch.stack([entry for row in rows for entry in row], -1).unflatten(-1, (3, 3))  # type: ignore[no-any-return]


def _orthogonal(matrices: Tensor) -> Tensor:
    """The matrices without their rounding. A reflection acts on a material as a rotation does."""
    gap = matrices.mT @ matrices - torch.eye(3, dtype=matrices.dtype, device=matrices.device)
    if (gap.abs() > _ROUNDING).any():
        raise ValueError(
            "matrices must be rotations, with perpendicular columns of length 1, but one is off by "
            f"{gap.abs().max().item():.2g}; normalize them, and give the void the identity"
        )
    return matrices - matrices @ gap / 2
