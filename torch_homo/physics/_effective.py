"""The effective matrix of solved cells, and its gradient by the field and by the constants."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array
from .._solver.cell import Solution
from .._solver.medium import combine
from .._solver.symmetry import gradient
from ._phases import Phases


class Effective:
    """``value`` is each cell's matrix. The solution's fields are not kept: autograd saves those."""

    def __init__(self, phases: Phases, solution: Solution) -> None:
        self.phases, self.plan, self.reduction = phases, solution.plan, solution.plan.reduction
        with np.errstate(over="ignore"):
            self.value: Array = solution.matrix * phases.mixture.unit

    def gradient(
        self, which: int, by_value: Tensor, field: Tensor, constants: Tensor,
        inverse_diagonal: Tensor, u: Tensor,
    ) -> Tensor:  # fmt: skip
        """An :data:`_autograd.Gradient`."""
        factors = by_value.detach().cpu().double().numpy().reshape(self.value.shape)
        saved = inverse_diagonal.view(-1, *inverse_diagonal.shape[-3:]), u.view(-1, *u.shape[-5:])
        with torch.autocast(field.device.type, enabled=False):
            if which == 0:
                return self.by_weights(factors, *saved).reshape(field.shape)
            found = self.by_constants(factors, self.phases.weights_of(field), *saved)
        return torch.from_numpy(found).view(*self.phases.batch_of(field.shape), *constants.shape)

    def by_weights(self, factors: Array, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
        """``[cell, phase, x, y, z]``: the gradient of ``sum(factors * value)`` by the field."""
        mixture, solved = self.phases.mixture, self.plan.displacements(u, inverse_diagonal)
        factors = mixture.unit * factors
        fields = gradient.by_fields(self.reduction, solved, inverse_diagonal, factors)
        fields = fields if mixture.medium.mixed else fields[:, None]
        if len(mixture.shares) == 1:
            return fields
        return torch.stack([combine(fields, shares) for shares in mixture.shares], 1)

    def by_constants(
        self, factors: Array, weights: Tensor, inverse_diagonal: Tensor, u: Tensor
    ) -> Array:
        """``[cell, phase, constant]``: the gradient of the same by the materials' constants."""
        reduction, solved = self.reduction, self.plan.displacements(u, inverse_diagonal)
        reduced = reduction.reduce(weights) if reduction.whole else weights
        return gradient.by_constants(reduction, solved, inverse_diagonal, factors, reduced)
