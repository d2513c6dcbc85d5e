"""Upper bounds on the moduli of a mixture of one isotropic material and void.

The lower bounds, of Reuss and of Hashin and Shtrikman, are all 0 for such a mixture.
"""

from __future__ import annotations

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._core import arguments
from ..materials import Isotropic

Volume = TypeVar("Volume", float, Tensor)


class Moduli(NamedTuple, Generic[Volume]):
    """The bulk, shear and Young's moduli: numbers, or tensors shaped like the solid fraction."""

    bulk: Volume
    shear: Volume
    young: Volume


def _checked(volume: Any, material: Isotropic) -> Any:
    if not isinstance(material, Isotropic):
        raise TypeError(f"the bounds are for an Isotropic material, not {type(material).__name__}")
    if not isinstance(volume, Tensor | np.ndarray):
        return 0.0 if volume == 0 else arguments.volume_fraction(volume)
    volume = arguments.as_tensor(volume)
    if not ((volume >= 0) & (volume <= 1)).all():
        raise ValueError("volume is the solid fraction: every value must lie between 0 and 1")
    return volume


def voigt_bounds(volume: Volume, material: Isotropic = Isotropic()) -> Moduli[Volume]:
    """The Voigt bounds: the material's moduli times the solid fraction.

    No cell exceeds them, in any direction.

    Args:
        volume: the solid fraction: a number, or a tensor of any shape.
        material: the material of the solid.
    """
    volume = _checked(volume, material)
    return Moduli(volume * material.bulk, volume * material.shear, volume * material.young)


def hashin_shtrikman_bounds(volume: Volume, material: Isotropic = Isotropic()) -> Moduli[Volume]:
    """The Hashin-Shtrikman upper bounds: the largest moduli that an isotropic cell can have.

    The bound on the bulk modulus holds for every cell. An anisotropic cell can exceed the other two
    in some directions.

    Args:
        volume: the solid fraction: a number, or a tensor of any shape.
        material: the material of the solid.
    """
    volume = _checked(volume, material)
    K, G = material.bulk, material.shear
    # Per unit of solid fraction, so that Young's modulus of an empty cell is not 0 / 0.
    bulk = K / (1 + (1 - volume) * 3 * K / (4 * G))
    shear = G / (1 + (1 - volume) * 6 * (K + 2 * G) / (9 * K + 8 * G))
    return Moduli(volume * bulk, volume * shear, volume * 9 * bulk * shear / (3 * bulk + shear))


def hashin_shtrikman_bulk(volume: float, material: Isotropic = Isotropic()) -> float:
    """The upper bound on the bulk modulus of any cell with the solid fraction ``volume``."""
    return hashin_shtrikman_bounds(arguments.volume_fraction(volume), material).bulk
