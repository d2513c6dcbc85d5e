"""The table of the physics that a scan can be solved for. No other file tells them apart."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from torch import Tensor

from ..materials import conductivity_constants, stiffness_constants, thermoelastic_constants
from ..physics.conduction import ConductivityHomogenizer
from ..physics.elasticity import Homogenizer
from ..physics.expansion import ThermoelasticHomogenizer


class Physics(NamedTuple):
    """One row of the table.

    Attributes:
        needs: the properties of a phase that it needs, in the order of the module's arguments. A
            phase whose first property is None is void. Giving the last property asks for it.
        gives: the effective tensors that the module returns, in order. The last is its main result.
        constants: turns one list for each of ``needs`` into the table ``[phase, constant]``.
        module: the class that solves it.
    """

    needs: tuple[str, ...]
    gives: tuple[str, ...]
    constants: Callable[..., Tensor]
    module: Any


PHYSICS = {
    "elasticity": Physics(("material",), ("stiffness",), stiffness_constants, Homogenizer),
    "conduction": Physics(
        ("conductivity",), ("conductivity",), conductivity_constants, ConductivityHomogenizer
    ),
    "expansion": Physics(
        ("material", "expansion"),
        ("stiffness", "expansion"),
        thermoelastic_constants,
        ThermoelasticHomogenizer,
    ),
}
#: What is solved if nothing asks for another physics, and what the local fields belong to.
ELASTICITY = "elasticity"


def without_redundant(names: Collection[str]) -> list[str]:
    """Leave out each physics whose results another one gives too, as expansion gives C."""
    gives = {name: set(PHYSICS[name].gives) for name in names}
    return [name for name in names if not any(gives[name] < other for other in gives.values())]


def described_by(properties: Collection[str]) -> list[str]:
    """The physics that a user asks for by giving these properties."""
    return without_redundant([name for name in PHYSICS if PHYSICS[name].needs[-1] in properties])
