"""The effective matrix of solved cells, and its gradient by the field and by the constants."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array
from .._solver.cell import Solution
from .._solver.medium import combine
from .._solver.stopping import Mask
from .._solver.symmetry import gradient
from ._phases import Phases


class Effective:
    """The solution's fields are not kept here: autograd saves those.

    Attributes:
        value: each cell's matrix, in the solver's axes. A failed cell has a harmless stand-in.
        failures: why each cell has failed. Unless cells ``may_fail``, a failure raises ValueError.
    """

    def __init__(self, phases: Phases, solution: Solution, may_fail: bool) -> None:
        self.phases, self.plan, self.reduction = phases, solution.plan, solution.plan.reduction
        self.failures, self._may_fail = dict(solution.failures), may_fail
        with np.errstate(over="ignore"):
            self.value: Array = solution.matrix * phases.mixture.unit
        self._refuse_overflow()

    def result(self) -> Array:
        """A copy of :attr:`value` in the user's axes, with NaN for the failed cells."""
        result = self.phases.turn.back.matrices(self.value)
        result[list(self.failures)] = np.nan
        return result

    def _refuse(self, cells: Mask, why: str) -> None:
        if cells.any() and not self._may_fail:
            raise ValueError(why)
        for cell in np.flatnonzero(cells).tolist():
            self.failures.setdefault(cell, why)
        self.value[list(self.failures)] = np.eye(*self.value.shape[1:])

    def _refuse_overflow(self) -> None:
        dtype = self.plan.dtype
        fits = np.abs(self.value).max((1, 2)) <= torch.finfo(dtype).max
        self._refuse(~fits, f"the result overflows {dtype}; use a larger unit, or float64")

    def gradient(
        self, which: int, by_value: Tensor, field: Tensor, constants: Tensor,
        inverse_diagonal: Tensor, u: Tensor,
    ) -> Tensor:  # fmt: skip
        """An :data:`_autograd.Gradient`."""
        phases, turn, failed = self.phases, self.phases.turn, list(self.failures)
        factors = turn.matrices(by_value.detach().cpu().double().numpy().reshape(self.value.shape))
        factors[failed] = 0
        saved = inverse_diagonal.view(-1, *inverse_diagonal.shape[-3:]), u.view(-1, *u.shape[-5:])
        with torch.autocast(field.device.type, enabled=False):
            if which == 0:
                return turn.back.field(self.by_weights(factors, *saved)).reshape(field.shape)
            found = self.by_constants(factors, turn.field(phases.weights_of(field)), *saved)
        found = turn.back.constants(phases.law, found)
        found[failed] = 0  # their weights may be NaN
        return torch.from_numpy(found).view(*phases.batch_of(field.shape), *constants.shape)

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
