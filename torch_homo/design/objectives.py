"""The built-in objectives, and the paper's stopping rule.

To add a named objective, add a row to ``NAMES``. :func:`optimize`, :func:`sweep` and the command
line all read that table.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..properties import bulk_modulus, shear_modulus

#: A user's function to minimize. Depending on the physics it takes ``(C, step)``, ``(k, step)``
#: or ``(C, k, step)``.
Objective = Callable[..., Tensor]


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


def _poisson(cell: Any, step: int, young: float, staged: bool) -> Tensor:
    return (auxetic_objective if staged else log_poisson_objective)(cell.stiffness, step, young)


#: For each named objective, the physics that it needs and the function to minimize. The function
#: gets the cell's ``Response``, the step, Young's modulus of the solid, and whether the recipe is
#: the staged one.
NAMES: dict[str, tuple[str, Callable[..., Tensor]]] = {
    "bulk": ("elasticity", lambda cell, *_: -bulk_modulus(cell.stiffness)),
    "shear": ("elasticity", lambda cell, *_: -shear_modulus(cell.stiffness)),
    "poisson": ("elasticity", _poisson),
    "poisson-relaxed": (
        "elasticity",
        lambda cell, step, *_: relaxed_poisson_objective(cell.stiffness, step),
    ),
    "conductivity": ("conduction", lambda cell, *_: -cell.conductivity.trace() / 3),
    "bulk-conductivity": (
        "both",
        lambda cell, *_: -bulk_modulus(cell.stiffness) * cell.conductivity.trace() / 3,
    ),
}


def has_converged(history: Sequence[float], threshold: float = 5e-4, min_steps: int = 12) -> bool:
    """Whether the objective's last three changes were each below ``threshold`` of its value."""
    if len(history) < max(min_steps, 4):
        return False
    return all(
        abs(new - old) < threshold * abs(old) for old, new in itertools.pairwise(history[-4:])
    )
