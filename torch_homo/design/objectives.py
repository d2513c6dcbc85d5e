"""Objectives, as functions ``(C, step)`` to minimize, and the paper's stopping rule."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..properties import bulk_modulus, shear_modulus

Objective = Callable[[Tensor, int], Tensor]

NAMES = ("bulk", "shear", "poisson", "poisson-relaxed")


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


def resolve(objective: str | Objective, young: float, staged: bool = False) -> Objective:
    """The function that a name stands for, in the paper's recipe or the staged one."""
    if callable(objective):
        return objective
    poisson: Callable[..., Tensor] = auxetic_objective if staged else log_poisson_objective
    named: dict[str, Objective] = {
        "bulk": lambda C, _: -bulk_modulus(C),
        "shear": lambda C, _: -shear_modulus(C),
        "poisson": lambda C, step: poisson(C, step, young),
        "poisson-relaxed": relaxed_poisson_objective,
    }
    if not isinstance(objective, str) or objective not in named:
        raise ValueError(
            f"objective must be one of {', '.join(NAMES)}, or a function (C, step), "
            f"not {objective!r}"
        )
    return named[objective]


def has_converged(history: Sequence[float], threshold: float = 5e-4, min_steps: int = 12) -> bool:
    """Whether the objective's last three changes were each below ``threshold`` of its value."""
    if len(history) < max(min_steps, 4):
        return False
    return all(
        abs(new - old) < threshold * abs(old) for old, new in itertools.pairwise(history[-4:])
    )
