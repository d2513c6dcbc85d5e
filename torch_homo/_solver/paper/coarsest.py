"""The paper's coarsest level: a direct solve with the null space removed."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._core.boundaries import PERIODIC
from ..multigrid.levels import Cases, Level

#: The first level with no more nodes than this is the coarsest.
MOST_NODES = 125

#: Eigenvalues below this share of the largest are rounding errors of the operator's storage.
_NULL = {torch.float16: 1e-3, torch.float32: 1e-5, torch.float64: 1e-11}


class DirectSolve:
    """Multiplies by a level's pseudo-inverse. Translations and loose pieces get no displacement."""

    def __init__(self, level: Level) -> None:
        self.level = level
        self._inverses: dict[int, Tensor] = {}

    def __call__(self, cases: Cases, sums: Tensor | None) -> None:
        level = self.level
        periodic = set(level.grid.boundary) == {PERIODIC}
        for slot, case in enumerate(cases):
            if (
                key := 0 if periodic else case
            ) not in self._inverses:  # mirrors hold it differently
                self._inverses[key] = torch.stack(
                    [self._invert(cell, key) for cell in range(len(level.b))]
                )
            solution = (self._inverses[key] * level.b[:, slot].flatten(1)[:, None]).sum(2)
            level.x[:, slot] = solution.view_as(level.x[:, slot])
        level.dot(sums)

    def _invert(self, cell: int, case: int) -> Tensor:
        level = self.level
        matrix = self._matrix(cell, case).cpu().double().numpy()
        diagonal = matrix.diagonal()
        scaling = np.where(diagonal > stencil.VOID[level.b.dtype], diagonal, np.inf) ** -0.5
        scaled = torch.from_numpy((matrix + matrix.T) / 2 * scaling * scaling[:, None])
        values, vectors = (part.numpy() for part in torch.linalg.eigh(scaled))
        kept = (
            values > _NULL[(level.b if level.stencil is None else level.stencil).dtype] * values[-1]
        )
        modes = torch.from_numpy(vectors[:, kept] * scaling[:, None] / np.sqrt(values[kept]))
        return (modes @ modes.T).to(level.b.dtype).to(level.b.device)

    def _matrix(self, cell: int, case: int) -> Tensor:
        """The operator, applied to each unit vector as if that were a cell of a batch."""
        level, probe = self.level, copy.copy(self.level)
        size = level.b[0, 0].numel()
        units = torch.eye(size, dtype=level.b.dtype, device=level.b.device).view(
            size, 1, *level.b.shape[2:]
        )
        probe.x = stencil.hold_mirrors(-units, level.grid.boundary, [case])
        probe.b, probe.spare = torch.zeros_like(units), units
        probe.scale = level.scale[cell].repeat(size, 1, 1, 1)
        probe.stencil = (
            None if level.stencil is None else level.stencil[cell].repeat(size, 1, 1, 1, 1)
        )
        return probe.residual([case]).view(size, size)
