"""What the voxels of one label are made of."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..materials import (
    Constants,
    Fluid,
    Isotropic,
    Material,
    conductivity_constants,
    stiffness_constants,
    thermoelastic_constants,
)

#: A number, or the rows of a symmetric 3 x 3 tensor.
Coefficient = float | tuple[tuple[float, ...], ...]

#: For each property, the function that checks a list of its values and tabulates their constants.
CONSTANTS: dict[str, Callable[..., Constants]] = {
    "material": stiffness_constants,
    "conductivity": conductivity_constants,
    "expansion": functools.partial(thermoelastic_constants, [None]),
}
#: The properties of a single solid for which the user gives none.
DEFAULTS: dict[str, Any] = {"material": Isotropic(), "conductivity": 1.0}


@dataclass(frozen=True)
class Phase:
    """The properties that one label of a :class:`Scan` was given.

    A property is None if the phase is void in that respect, or if the physics does not need it.

    Attributes:
        material: the elastic material.
        conductivity: a number, or the three rows of a symmetric tensor.
        expansion: the coefficient of thermal expansion, in the same two forms.
    """

    material: Material | None = None
    conductivity: Coefficient | None = None
    expansion: Coefficient | None = None

    @property
    def is_isotropic(self) -> bool:
        """Whether no property of it depends on the direction."""
        return all(
            isinstance(each, Isotropic | Fluid | float | None) for each in vars(self).values()
        )


def checked(name: str, value: Any) -> Any:
    """A user's value for the property ``name``, in the form that :class:`Phase` holds.

    None and 0 both mean void. For the expansion, they mean that the phase does not expand.
    """
    void = 0.0 if name == "expansion" else None
    if value is None or (np.isscalar(value) and value == 0):
        return void
    CONSTANTS[name]([value])
    if isinstance(value, Material):
        return value
    numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu").tolist()
    if not np.any(numbers):
        return void
    return numbers if isinstance(numbers, float) else tuple(map(tuple, numbers))


def isotropic(young: float, poisson: float) -> Isotropic | float:
    """The material that a sidecar or a flag describes. A Young's modulus of 0 gives 0, for void."""
    return Isotropic(young, poisson) if young else 0.0
