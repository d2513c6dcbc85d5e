"""The built-in objectives, and the paper's stopping rule.

To add a named objective, add a row to ``NAMES``. :func:`optimize`, :func:`sweep` and the command
line all read that table.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..physics._response import Response
from ..properties import (
    bulk_modulus,
    convert_stiffness,
    shear_modulus,
    voigt_reuss_hill,
    young_modulus,
)

#: A user's function to minimize. Depending on the physics it takes ``(C, step)``, ``(k, step)``
#: or ``(C, k, step)``. A parameter named ``cell`` gets a :class:`DesignCell`.
Objective = Callable[..., Tensor]

#: The exponent of the reward for ties. They get about this share of the volume.
_TIES = 0.03
#: Halving a pentamode's bulk modulus pays off if its ratio grows by 2 to this power.
_PENTAMODE_REWARD = 0.3


def _axial_and_lateral(C: Tensor) -> tuple[Tensor, Tensor]:
    return C[..., 0, 0] + C[..., 1, 1] + C[..., 2, 2], C[..., 0, 1] + C[..., 0, 2] + C[..., 1, 2]


def relaxed_poisson_objective(C: Tensor, step: int, beta: float = 0.8) -> Tensor:
    """``C12 + C13 + C23 - beta ** step * (C11 + C22 + C33)``.

    It rewards stiffness in the first steps, and a negative Poisson's ratio in the later ones.
    """
    axial, lateral = _axial_and_lateral(C)
    return lateral - beta**step * axial


def log_poisson_objective(
    C: Tensor, step: int = 0, young: float = 1.0, eta: float = 0.6, gamma: float = 0.5
) -> Tensor:
    """``log(1 + eta * lateral / axial) - (axial / young) ** gamma``.

    Here ``axial`` is C11 + C22 + C33, ``lateral`` is C12 + C13 + C23, and ``young`` is Young's
    modulus of the solid. ``step`` is not used.
    """
    axial, lateral = _axial_and_lateral(C)
    return torch.log1p(eta * lateral / axial) - (axial / young) ** gamma


def auxetic_objective(C: Tensor, step: int = 0, young: float = 1.0, reward: float = 0.08) -> Tensor:
    """``poisson - reward * log(E / young)``: a low Poisson's ratio that keeps some stiffness.

    ``poisson`` is the ratio of the nearest cubic stiffness, and E is the geometric mean of Young's
    moduli along the axes. With the default ``reward``, halving E pays off only if it lowers the
    ratio by 0.055. ``step`` is not used.
    """
    axial, lateral = _axial_and_lateral(C)
    compliance = torch.linalg.inv_ex(C[..., :3, :3] / young).inverse
    return lateral / (axial + lateral) + reward * compliance.diagonal(0, -2, -1).log().mean(-1)  # type: ignore[no-any-return]


class Context(NamedTuple):
    """What a named objective knows of its problem.

    Attributes:
        young: Young's modulus of the solid.
        staged: whether the recipe is the staged one.
        strength: gives the strength of a ``Response`` under the problem's stress.
    """

    young: float
    staged: bool
    one_piece: bool
    direction: Any
    strength: Callable[[Response], Tensor]


class Named(NamedTuple):
    """A named objective.

    Attributes:
        function: is minimized. It gets the ``Response``, the step and the :class:`Context`.
        walls: the area of the best design's walls, in faces of the cell; 0 if it has none.
        isotropic: whether it implies ``isotropic=True``.
        lattice: a start that suits it better than plates.
    """

    physics: str
    function: Callable[[Any, int, Context], Tensor]
    walls: float = 0
    isotropic: bool = False
    lattice: str | None = None


def _poisson(cell: Any, step: int, context: Context) -> Tensor:
    function = auxetic_objective if context.staged else log_poisson_objective
    return function(cell.stiffness, step, context.young)


def _joined(C: Tensor, context: Context) -> Tensor:
    """A factor near 1 that rewards some stiffness along every axis.

    The best cell for one direction is a bundle of rods. This makes it worth a few percent of the
    volume to tie them together.
    """
    axial = C.diagonal(0, -2, -1)[..., :3] / context.young
    return (_TIES * context.one_piece * axial.clamp(min=1e-9).log().mean(-1)).exp()


def _young(cell: Any, step: int, context: Context) -> Tensor:
    C = cell.stiffness
    return -young_modulus(C, context.direction) * _joined(C, context)


def _strength(cell: Any, step: int, context: Context) -> Tensor:
    return -context.strength(cell) * _joined(cell.stiffness, context)


def _pentamode(cell: Any, step: int, context: Context) -> Tensor:
    """The logarithm of the stiffest shear modulus over K, with a reward for K."""
    C = convert_stiffness(cell.stiffness.double(), "mandel") / context.young
    bulk, identity = C[:3, :3].sum() / 9, torch.eye(6, dtype=C.dtype, device=C.device)
    projector = identity - identity[:3].sum(0)[:, None] * identity[:3].sum(0) / 3
    shears = projector @ C @ projector / (2 * bulk)
    stiffest = torch.linalg.matrix_power(shears, 4).square().sum().log() / 8
    return (stiffest - _PENTAMODE_REWARD * bulk.log()).to(cell.stiffness.dtype)  # type: ignore[no-any-return]


NAMES = {
    "bulk": Named("elasticity", lambda cell, *_: -bulk_modulus(cell.stiffness), 3),
    "shear": Named("elasticity", lambda cell, *_: -shear_modulus(cell.stiffness), 7),
    "young": Named("elasticity", _young, 3),
    "isotropic-shear": Named(
        "elasticity", lambda cell, *_: -voigt_reuss_hill(cell.stiffness)["voigt"].shear, 10, True
    ),
    "strength": Named("elasticity", _strength, 3),
    "pentamode": Named("elasticity", _pentamode, lattice="kelvin"),
    "poisson": Named("elasticity", _poisson),
    "poisson-relaxed": Named(
        "elasticity", lambda cell, step, _: relaxed_poisson_objective(cell.stiffness, step)
    ),
    "conductivity": Named("conduction", lambda cell, *_: -cell.conductivity.trace() / 3, 3),
    "bulk-conductivity": Named(
        "both", lambda cell, *_: -bulk_modulus(cell.stiffness) * cell.conductivity.trace() / 3, 3
    ),
}


def has_converged(history: Sequence[float], threshold: float = 5e-4, min_steps: int = 12) -> bool:
    """Whether the objective's last three changes were each below ``threshold`` of its value."""
    if len(history) < max(min_steps, 4):
        return False
    return all(
        abs(new - old) < threshold * abs(old) for old, new in itertools.pairwise(history[-4:])
    )
