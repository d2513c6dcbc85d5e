"""The values of the objective and the constraints at one design, and their gradients.

A design is solved in one or more realizations: itself, and with a minimum feature size also its
eroded and its dilated form. Each realization has a ``Response``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array, download
from ..._core.precision import exact_products
from ...physics._response import Response
from .cells import Source
from .formulation import Formulation

#: The objectives of several realizations are combined by a soft maximum. This is its width, as a
#: fraction of their scale.
_SOFT_MAXIMUM_WIDTH = 0.02


class Evaluation(NamedTuple):
    """The functions at one design. Row 0 is the objective, and the m constraint entries follow."""

    names: list[str]  # [1 + m]: the function that each row belongs to
    values: Array  # [1 + m]
    scales: Array  # [1 + m]: the size of each function, as the sum of |gradient * entry|
    gradients: Tensor  # [1 + m, entry], on the host: with respect to entries_of(realizations)
    realizations: list[Response]  # detached from the solves
    volumes: Array  # [realization]: the solid fractions, if they were passed in
    #: For each row, the gradient by each realization's density that does not pass through the
    #: entries, as a reduced cell. A realization that the row does not see directly is left out.
    direct: list[dict[int, Tensor]]

    @property
    def objective(self) -> float:
        return float(self.values[0])

    def violations(self, margin: float = 0.0) -> Array:
        """``[m]``: by how much each constraint exceeds ``-margin``, in units of its scale."""
        values = self.values[1:]
        # In a cell without stiffness the scales are zero, so they get a floor.
        relative = values / np.maximum(self.scales[1:], 1e-6 * np.abs(values) + 1e-300)
        return np.maximum(relative + margin, 0)

    @property
    def non_finite(self) -> str | None:
        """A description of the first value or gradient that is not finite, if there is one."""
        for name, value, scale in zip(self.names, self.values, self.scales, strict=True):
            if not math.isfinite(value):
                return f"{name} is {value}"
            if not math.isfinite(scale):
                return f"{name}'s gradient is NaN or infinite"
        return None

    def linearized(self, row: int, entries: Tensor, densities: Sequence[Tensor]) -> Tensor:
        """A scalar that has this row's gradient by the given entries and densities."""
        total = (entries * self.gradients[row]).sum()
        for index, part in self.direct[row].items():
            total = total + (densities[index] * part).sum()
        return total

    def reproduces(self, stored: Sequence[Any]) -> bool:
        """Whether the values equal stored ones, up to rounding.

        Functions cannot be saved in a file. A checkpoint or a sweep therefore detects a changed
        function by evaluating it again on a stored response.
        """
        slack = 1e-4 * np.nan_to_num(self.scales)
        return len(stored) == len(slack) and np.allclose(self.values, stored, 1e-4, slack, True)


def entries_of(realizations: list[Response]) -> Tensor:
    """All entries of all solved quantities, as one vector."""
    return torch.cat([matrix.flatten() for each in realizations for matrix in each.solved.values()])


def negative_trace(response: Response, step: int = 0) -> Tensor:
    """An objective that rewards stiffness and conductivity, and is finite for every cell."""
    return -torch.stack([matrix.trace() for matrix in response.solved.values()]).sum()


@exact_products
def evaluate(
    formulation: Formulation, realizations: list[Response], step: int, *volumes: Tensor
) -> Evaluation:
    """Evaluate the worst objective over the realizations, and the constraints on the first one.

    A density step passes the ``volumes`` of its realizations. They are copied to the host along
    with the results, which saves a wait for the device. Only in such a step do the entries of a
    target count as further constraints.
    """
    leaves = [each.map(lambda matrix: matrix.detach().requires_grad_()) for each in realizations]
    sources = [each.cell.detached() for each in leaves if formulation.sees_cell]
    leaves = [replace(each, cell=None) for each in leaves]
    seen = list(leaves)
    for index, source in enumerate(sources):
        seen[index] = replace(leaves[index], cell=source.cell(leaves[index].stiffness))
    values = [_checked_objective(formulation.objective(each, step)) for each in seen]
    names, constraints = ["the objective"], formulation.constraints
    if formulation.target and volumes:
        constraints = constraints | {"the target": formulation.target.constraint}
    for name, constraint in constraints.items():
        rows = _checked_constraint(constraint(seen[0], step), name)
        names += [name] * len(rows)
        values += rows
    entries = entries_of(leaves).detach()
    by_entries, by_densities = zip(*(_gradient(x, leaves, sources) for x in values), strict=True)
    gradients, direct = torch.stack(by_entries), list(by_densities)
    stacked = torch.stack([value.detach().to(entries) for value in values])
    scales = (gradients * entries).abs().sum(1)
    for row, parts in enumerate(direct):
        for index, part in parts.items():
            scales[row] += sources[index].size_of(part)
    if (count := len(leaves)) > 1:  # merge the first rows, one for each realization, into one
        width = (_SOFT_MAXIMUM_WIDTH * scales[:count].max()).clamp(torch.finfo(entries.dtype).tiny)
        weights = ((stacked[:count] - stacked[:count].max()) / width).softmax(0)
        stacked, scales, gradients = (
            torch.cat([torch.tensordot(weights, rows[:count], 1)[None], rows[count:]])
            for rows in (stacked, scales, gradients)
        )
        direct[:count] = [{i: x * weights[i] for i in range(count) for x in direct[i].values()}]
    found, sizes, slopes, *fractions = download(stacked, scales, gradients, *volumes)
    gradients = torch.from_numpy(slopes).to(entries.dtype)
    return Evaluation(names, found, sizes, gradients, leaves, np.array(fractions), direct)


def _gradient(
    value: Tensor, leaves: list[Response], sources: list[Source]
) -> tuple[Tensor, dict[int, Tensor]]:
    """The gradient of ``value`` with respect to ``entries_of(leaves)``, and to the densities."""
    matrices = [matrix for each in leaves for matrix in each.solved.values()]
    inputs = [*matrices, *(each.density for each in sources)]
    found: Any = torch.autograd.grad(value, inputs, retain_graph=True, allow_unused=True)
    parts = [torch.zeros_like(x) if g is None else g for x, g in zip(matrices, found, strict=False)]
    direct = {index: g for index, g in enumerate(found[len(matrices) :]) if g is not None}
    return torch.cat([part.flatten() for part in parts]), direct


def _checked_objective(result: object) -> Tensor:
    if isinstance(result, Tensor) and result.requires_grad and result.numel() == 1:
        return result.reshape(())
    raise TypeError("the objective must return one number, as a tensor computed from C with torch")


def _checked_constraint(result: object, name: str) -> list[Tensor]:
    if isinstance(result, Tensor) and result.requires_grad:
        return list(result.reshape(-1))
    raise TypeError(
        f"{name} must return a tensor computed from C with torch, which is to be at most 0; "
        "write value - limit, not value <= limit"
    )
