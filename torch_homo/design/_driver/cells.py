"""The ``DesignCell`` of a design, for the functions that ask for one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core.transforms import Function
from ..._solver.symmetry import orbits
from ...materials import Isotropic
from ...physics._problem import CellProblem
from ...physics._settings import Settings
from ...physics.elasticity import Elasticity
from ..cell import DesignCell


@dataclass(frozen=True, eq=False)
class Source:
    """What a ``DesignCell`` is made from.

    Attributes:
        density: the reduced cell of a cell of ``shape`` voxels. Its gradient is that of a voxel of
            the whole cell, averaged over the voxel's orbit.
        settings: those of a solve. Their ``cell_size`` is the final resolution.
        scale_of: turns the density into a stiffness scale, unless it is one already.
        solution: the derivatives and the tensors of its elastic solve. Without them, it is solved
            when a function needs that.
    """

    density: Tensor
    shape: tuple[int, ...]
    material: Isotropic
    settings: Settings
    scale_of: Callable[[Tensor], Tensor] | None = None
    solution: tuple[Any, ...] | None = None

    def detached(self) -> Source:
        return dataclasses.replace(self, density=self.density.detach().requires_grad_())

    def cell(self, stiffness: Tensor | None) -> DesignCell:
        """``stiffness`` is the tensor through which the gradient by C is to pass."""
        constants, symmetry = Elasticity.constants(self.material), self.settings.symmetry

        def solve() -> tuple[Tensor, tuple[Any, ...]]:
            reduced = self.scale_of(self.density) if self.scale_of else self.density
            scale = _Whole.apply(reduced, self.shape, symmetry)
            if self.solution is None:
                return scale, CellProblem(Elasticity, self.settings).solved(scale, constants)
            return scale, (stiffness, *self.solution)

        whole = functools.partial(_Whole.apply, self.density, self.shape, symmetry)
        size: Any = self.settings.cell_size
        return DesignCell(whole, solve, constants.table, size)

    def size_of(self, gradient: Tensor) -> Tensor:
        """The sum of ``|gradient * density|`` over the whole cell, nearly."""
        voxels = 8 if orbits.has_mirrors(self.settings.symmetry) else 1
        return voxels * (gradient * self.density.detach()).abs().sum()


class _Whole(Function):
    @staticmethod
    def forward(reduced: Tensor, shape: tuple[int, ...], symmetry: str | None) -> Tensor:
        return orbits.unfold(reduced.clone(), shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.symmetry = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return orbits.fold(grad, ctx.symmetry), None, None


def probe(shape: tuple[int, ...], like: torch.dtype, device: torch.device) -> Tensor:
    """A smooth density with every symmetry. A function's value on it identifies the function."""
    x, y, z = (
        torch.cos((torch.arange(n, dtype=like, device=device) + 0.5) * (2 * torch.pi / n))
        for n in shape
    )
    return 0.6 + 0.3 * x[:, None, None] * y[:, None] * z
