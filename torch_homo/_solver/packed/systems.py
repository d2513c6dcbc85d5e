"""The linear systems of one cell, side by side in a packed vector ``[node, component, system]``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._backend.laws import Law
from ..._backend.load_cases import displacement_parity
from ..._core import memory
from ..._core.arrays import Array
from ..._core.boundaries import PERIODIC


@dataclass(frozen=True)
class Systems:
    """These load cases of a law, on a grid with this boundary."""

    law: Law
    cases: Sequence[int]
    boundary: Sequence[int]
    dtype: torch.dtype
    device: torch.device

    @property
    def size(self) -> int:
        """The components of a node: three displacements, or one temperature."""
        return 3 // self.law.systems_per_case

    @property
    def count(self) -> int:
        return len(self.cases) * self.law.systems_per_case

    def parity(self) -> Array:
        """``[axis, component, system]``: the sign that a mirror gives; 1 where there is none."""
        signs = np.ones((3, 3, len(self.cases)))
        for axis, c, slot in np.ndindex(signs.shape):
            if self.boundary[axis] != PERIODIC:
                signs[axis, c, slot] = displacement_parity(self.cases[slot], axis, c)
        return signs.reshape(3, self.size, self.count)

    def gradient(self) -> Array:
        """``[component, axis, system]``: the mean gradients."""
        gradients = np.stack([self.law.unit_gradient(case) for case in self.cases], 2)
        return gradients if self.size == 3 else gradients.transpose(2, 1, 0)

    def upload(self, values: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.dtype).to(self.device)

    def vector(self, nodes: int) -> Tensor:
        return memory.empty((nodes, self.size, self.count), self.dtype, self.device)

    def as_field(self, vector: Tensor) -> Tensor:
        """A packed vector viewed as ``[cell, case, x, y, 3, z]``, with its nodes along x."""
        return vector.view(len(vector), 3, len(self.cases)).permute(2, 0, 1)[
            None, :, :, None, :, None
        ]
