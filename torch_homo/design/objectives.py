"""Objectives, as functions ``(C, step)`` to minimize, and the paper's stopping rule."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..properties import bulk_modulus, shear_modulus

#: A function to minimize: of ``(C, step)``, ``(k, step)`` or ``(C, k, step)``, by the physics.
Objective = Callable[..., Tensor]

#: The named objectives, and the physics that each needs.
NAMES = {
    **dict.fromkeys(("bulk", "shear", "poisson", "poisson-relaxed"), "elasticity"),
    "conductivity": "conduction",
    "bulk-conductivity": "both",
}


def _axial_and_lateral(C: Tensor) -> tuple[Tensor, Tensor]:
    return C[..., 0, 0] + C[..., 1, 1] + C[..., 2, 2], C[..., 0, 1] + C[..., 0, 2] + C[..., 1, 2]


def relaxed_poisson_objective(C: Tensor, step: int, beta: float = 0.8) -> Tensor:
    """``C12 + C13 + C23 - beta ** step * (C11 + C22 + C33)``: stiff at first, then auxetic."""
    axial, lateral = _axial_and_lateral(C)
    return lateral - beta**step * axial


def log_poisson_objective(
    C: Tensor, step: int = 0, young: float = 1.0, eta: float = 0.6, gamma: float = 0.5
) -> Tensor:
    """``log(1 + eta * lateral / axial) - (axial / young) ** gamma``, with the two sums above.

    ``young`` is the solid's Young's modulus, and ``step`` is not used.
    """
    axial, lateral = _axial_and_lateral(C)
    return torch.log1p(eta * lateral / axial) - (axial / young) ** gamma


def auxetic_objective(C: Tensor, step: int = 0, young: float = 1.0, reward: float = 0.08) -> Tensor:
    """``poisson - reward * log(E / young)``: a low Poisson's ratio that keeps some stiffness.

    The ratio is that of the nearest cubic stiffness, and E is the geometric mean of Young's moduli
    along the axes. Halving E must buy 0.055 of the ratio. ``step`` is not used.
    """
    axial, lateral = _axial_and_lateral(C)
    compliance = torch.linalg.inv_ex(C[..., :3, :3] / young).inverse
    return lateral / (axial + lateral) + reward * compliance.diagonal(0, -2, -1).log().mean(-1)  # type: ignore[no-any-return]


def resolve(name: str, young: float, staged: bool) -> Callable[..., Tensor]:
    """The function ``(C, k, step)`` that a name stands for, in the staged recipe or the paper's."""
    poisson: Callable[..., Tensor] = auxetic_objective if staged else log_poisson_objective
    named: dict[str, Callable[..., Tensor]] = {
        "bulk": lambda C, k, step: -bulk_modulus(C),
        "shear": lambda C, k, step: -shear_modulus(C),
        "poisson": lambda C, k, step: poisson(C, step, young),
        "poisson-relaxed": lambda C, k, step: relaxed_poisson_objective(C, step),
        "conductivity": lambda C, k, step: -k.trace() / 3,
        "bulk-conductivity": lambda C, k, step: -bulk_modulus(C) * k.trace() / 3,
    }
    return named[name]


def has_converged(history: Sequence[float], threshold: float = 5e-4, min_steps: int = 12) -> bool:
    """Whether the objective's last three changes were each below ``threshold`` of its value."""
    if len(history) < max(min_steps, 4):
        return False
    return all(
        abs(new - old) < threshold * abs(old) for old, new in itertools.pairwise(history[-4:])
    )
