"""Upper bounds on the moduli of a mix of one isotropic material and void.

The lower bounds, Reuss's and Hashin and Shtrikman's, are all 0 for such a mix.
"""

from __future__ import annotations

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._core import arguments
from ..materials import Isotropic

_UNIT_MATERIAL = Isotropic()

Volume = TypeVar("Volume", float, Tensor)


class Moduli(NamedTuple, Generic[Volume]):
    """Three moduli: numbers, or tensors with the shape of the volume."""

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


def voigt_bounds(volume: Volume, material: Isotropic = _UNIT_MATERIAL) -> Moduli[Volume]:
    """The material's moduli times the solid fraction. No cell exceeds them, in any direction."""
    volume = _checked(volume, material)
    return Moduli(volume * material.bulk, volume * material.shear, volume * material.young)


def hashin_shtrikman_bounds(volume: Volume, material: Isotropic = _UNIT_MATERIAL) -> Moduli[Volume]:
    """The largest moduli of an isotropic cell at this solid fraction.

    The bulk bound holds for every cell. An anisotropic one can exceed the other two in some
    directions.
    """
    volume = _checked(volume, material)
    K, G = material.bulk, material.shear
    # Per unit volume, so that an empty cell is not 0 / 0.
    bulk = K / (1 + (1 - volume) * 3 * K / (4 * G))
    shear = G / (1 + (1 - volume) * 6 * (K + 2 * G) / (9 * K + 8 * G))
    return Moduli(volume * bulk, volume * shear, volume * 9 * bulk * shear / (3 * bulk + shear))


def hashin_shtrikman_bulk(volume: float, material: Isotropic = _UNIT_MATERIAL) -> float:
    """The largest bulk modulus that any mix of ``material`` and void can have at this volume."""
    return hashin_shtrikman_bounds(arguments.volume_fraction(volume), material).bulk
