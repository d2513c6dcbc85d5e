"""What a design is after: an objective and constraints, evaluated with their gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array

#: A function of the objective's arguments, with or without the step. It is to be at most 0.
Constraint = Callable[..., Tensor]
#: A function of a response, which holds C, k or both, and of the step.
Measure = Callable[[Tensor, int], Tensor]

#: The worst of several objectives is taken softly, over this share of their scale.
_SOFTNESS = 0.02


class Verdict(NamedTuple):
    """A goal's functions at one design: the objective, then each constraint's entries."""

    values: Array  # [1 + m]
    scales: Array  # [1 + m]: by how much each would change if the response doubled
    weights: Tensor  # [1 + m, version, i, j]: their gradients by the response
    names: tuple[str, ...]  # [1 + m]
    volumes: Array  # what else was fetched from the device

    @property
    def objective(self) -> float:
        return float(self.values[0])

    def excess(self, margin: float = 0.0) -> Array:
        """By how much each constraint is unmet, as a share of its scale."""
        values = self.values[1:]  # a cell without stiffness gives them no scale
        shares = values / np.maximum(self.scales[1:], 1e-6 * np.abs(values) + 1e-300)
        return np.maximum(shares + margin, 0)

    @property
    def fault(self) -> str | None:
        """What is not finite, if anything."""
        for name, value, scale in zip(self.names, self.values, self.scales, strict=True):
            if not math.isfinite(value):
                return f"{name} is {value}"
            if not math.isfinite(scale):
                return f"{name}'s gradient is NaN or infinite"
        return None


@dataclass(frozen=True)
class Goal:
    """An objective to minimize, and constraints by name."""

    objective: Measure
    constraints: dict[str, Measure]
    physics: str
    #: Whether a solid of several pieces, or one that does not span the cell, is a failure.
    one_piece: bool = False
    #: For an objective that is a target's error: the same as a constraint, entry by entry. Grey
    #: steps seek the least volume under it, which converges faster and drives out grey.
    target: Measure | None = None

    def evaluate(
        self, versions: Sequence[Tensor], step: int, volumes: Tensor | None = None
    ) -> Verdict:
        """The worst objective over a response's ``versions``, and the constraints on the first.

        A grey design comes with its ``volumes``, which are fetched from the device with the rest.
        """
        leaf = torch.stack([C.detach() for C in versions]).requires_grad_()
        values = [_checked(self.objective(C, step), "the objective", 1)[0] for C in leaf]
        names = ["the objective"]
        guides = {"the target": self.target} if self.target and volumes is not None else {}
        for name, constraint in {**self.constraints, **guides}.items():
            entries = _checked(constraint(leaf[0], step), name)
            names += [name] * len(entries)
            values += entries
        weights = torch.stack(
            [
                torch.autograd.grad(value, leaf, retain_graph=True, materialize_grads=True)[0]
                for value in values
            ]
        )
        stacked = torch.stack([value.detach().to(leaf) for value in values])
        scales = (weights * leaf.detach()).abs().sum((1, 2, 3))
        if (count := len(versions)) > 1:
            spread = (_SOFTNESS * scales[:count].max()).clamp(min=torch.finfo(leaf.dtype).tiny)
            shares = ((stacked[:count] - stacked[:count].max()) / spread).softmax(0)
            stacked, scales, weights = (
                torch.cat([torch.tensordot(shares, rows[:count], 1)[None], rows[count:]])
                for rows in (stacked, scales, weights)
            )
        fetched = (
            torch.cat([stacked, scales, scales[:0] if volumes is None else volumes])
            .cpu()
            .double()
            .numpy()
        )
        found, sizes, rest = np.split(fetched, [len(names), 2 * len(names)])
        return Verdict(found, sizes, weights, tuple(names), rest)


def _checked(result: object, name: str, count: int | None = None) -> list[Tensor]:
    if isinstance(result, Tensor) and result.requires_grad and count in (None, result.numel()):
        return list(result.reshape(-1))
    if count:
        raise TypeError(f"{name} must return one number, as a tensor computed from C with torch")
    raise TypeError(
        f"{name} must return a tensor computed from C with torch, which is to be at most 0; "
        "write value - limit, not value <= limit"
    )
