"""The paper's coarsest level: a direct solve with the null space removed."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._core.boundaries import PERIODIC
from ..multigrid.cycle import Multigrid
from ..multigrid.levels import Cases, ElementLevel, Level
from .levels import StencilLevel, residual_of, set_dot

#: Eigenvalues below this share of the largest are rounding errors of the stored operator.
_NULL = {torch.float16: 1e-3, torch.float32: 1e-5, torch.float64: 1e-11}


class DirectMultigrid(Multigrid):
    """A cycle that multiplies by the coarsest level's pseudo-inverse, rather than smoothing there.

    Translations and loose pieces get no displacement on that level.
    """

    def _plain_levels(self) -> list[ElementLevel]:
        return []

    def assemble(self, scale: Tensor, inverse_diagonal: Tensor) -> None:
        super().assemble(scale, inverse_diagonal)
        self._inverses: dict[int, Tensor] = {}

    def solve_coarsest(self, cases: Cases, sums: Tensor | None) -> None:
        level = self.levels[-1]
        periodic = set(level.grid.boundary) == {PERIODIC}
        for slot, case in enumerate(cases):
            key = 0 if periodic else case  # mirrors fix other components in each load case
            if key not in self._inverses:
                inverses = [_pseudo_inverse(level, cell, key) for cell in range(len(level.b))]
                self._inverses[key] = torch.stack(inverses)
            solution = (self._inverses[key] * level.b[:, slot].flatten(1)[:, None]).sum(2)
            level.x[:, slot] = solution.view_as(level.x[:, slot])
        set_dot(level, sums)


def _pseudo_inverse(level: Level, cell: int, case: int) -> Tensor:
    matrix = _matrix(level, cell, case).cpu().double().numpy()
    diagonal = matrix.diagonal()
    scaling = np.where(diagonal > stencil.VOID[level.b.dtype], diagonal, np.inf) ** -0.5
    scaled = torch.from_numpy((matrix + matrix.T) / 2 * scaling * scaling[:, None])
    values, vectors = (part.numpy() for part in torch.linalg.eigh(scaled))
    stored = level.stencil if isinstance(level, StencilLevel) else level.b
    kept = values > _NULL[stored.dtype] * values[-1]
    modes = torch.from_numpy(vectors[:, kept] * scaling[:, None] / np.sqrt(values[kept]))
    return (modes @ modes.T).to(level.b.dtype).to(level.b.device)


def _matrix(level: Level, cell: int, case: int) -> Tensor:
    """The level's operator as a matrix. Each unit vector is treated as one cell of a batch."""
    probe, size = copy.copy(level), level.b[0, 0].numel()
    units = torch.eye(size, dtype=level.b.dtype, device=level.b.device)
    units = units.view(size, 1, *level.b.shape[2:])
    probe.x = stencil.hold_mirrors(-units, level.grid.boundary, [case])
    probe.b, probe.spare = torch.zeros_like(units), units
    probe.scale = level.scale[cell].repeat(size, 1, 1, 1)
    if isinstance(probe, StencilLevel):
        probe.stencil = probe.stencil[cell].repeat(size, 1, 1, 1, 1)
    return residual_of(probe, [case]).view(size, size)
