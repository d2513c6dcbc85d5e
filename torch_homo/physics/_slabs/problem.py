"""The cell problem of a field that is cut into slabs, which its ranks solve together.

A check that fails on one rank must raise on all of them, or the others would wait for it forever.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core.arguments import Field
from ..._core.arrays import Array
from ..._distributed import dtensor
from ..._distributed.slabs import Slabs
from ..._solver.loads import Load
from ..._solver.slabs.reduction import SlabReduction
from ..._solver.symmetry.reduction import Reduction
from ..._solver.turn import UNTURNED, Turn
from ...materials import Constants
from .._autograd import Derivatives, Gradient
from .._phases import Phases
from .._problem import CellProblem, peaks_of


def solve_on_slabs(
    problem: CellProblem, scale: Field, constants: Constants, slabs: Slabs | None
) -> Tensor:
    """``problem(scale, constants)`` for a DTensor, or for this rank's plain slab of ``slabs``."""
    if dtensor.is_sharded(scale):
        scale, slabs = dtensor.to_even_slab(scale, "scale")
    return on_slabs(problem, slabs)(scale, constants)


def on_slabs(problem: CellProblem, slabs: Slabs | None) -> CellProblem:
    """The same problem for fields that are cut into these slabs, if there are several."""
    return SlabProblem(**vars(problem), slabs=slabs) if slabs and slabs.cut else problem


@dataclass(kw_only=True)
class SlabProblem(CellProblem):
    """Fields are this rank's slab of ``slabs``. Every rank gets the whole result."""

    slabs: Slabs

    def forward(
        self, constants: Constants, field: Tensor, table: Tensor, needs_grad: bool
    ) -> tuple[Any, ...]:
        ranks, sent = self.slabs.ranks, self.slabs.ranks.sent
        ranks.agree(
            kind_of_solve=self.physics.name, materials=table.tolist(), need_of_a_gradient=needs_grad
        )
        result, derivatives, *saved = super().forward(constants, field, table, needs_grad)
        assert self.solver.report is not None
        self.solver.report = dataclasses.replace(
            self.solver.report, ranks=ranks.size, sent=ranks.sent - sent
        )
        gradient = functools.partial(_shared_gradient, self.slabs, derivatives.gradient)
        return result, Derivatives(gradient, "a sharded cell"), *saved

    def as_field(self, scale: Field) -> Tensor:
        with self.slabs.ranks.together():
            return super().as_field(scale)

    def turn_for(self, field: Tensor) -> Turn:
        return UNTURNED

    def cell_shape(self, field: Tensor) -> tuple[int, ...]:
        planes, y, z = field.shape[-3:]
        if planes != (own := Slabs.deal(self.slabs.planes, self.slabs.ranks).count):
            raise ValueError(f"this rank's slab must have {own} planes, not {planes}")
        return self.whole_shape or (self.slabs.planes, y, z)

    def reduction_of(
        self, field: Tensor, phases: Phases, load: Load, symmetry: str | None
    ) -> Reduction:
        ranks, options = self.slabs.ranks, self.settings.options
        with ranks.together():
            plain = super().reduction_of(field, phases, load, symmetry)
            if (options.smoother, options.coarsening) != ("chebyshev", "average"):
                raise ValueError(
                    "Gauss-Seidel and Galerkin coarsening (Solver.paper()) run on one device only; "
                    "for a cell that is cut across ranks, leave smoother and coarsening at their "
                    "defaults"
                )
        ranks.agree(
            shape=(*field.shape[:-3], *plain.shape), dtype=field.dtype,
            device_type=field.device.type, symmetry=symmetry, voxel_edges=plain.edges,
            solver=options, tol=self.settings.criteria(0).tol, on_failure=self.settings.on_failure,
        )  # fmt: skip
        return SlabReduction(**vars(plain), ranks=ranks)

    def checked_peaks(self, field: Tensor) -> Array:
        with self.slabs.ranks.together():
            peaks = peaks_of(field, self.settings.may_fail, self.slabs.first)
        return self.slabs.ranks.max(torch.from_numpy(peaks)).numpy()


def _shared_gradient(
    slabs: Slabs, gradient: Gradient, which: int, by_value: Tensor, *saved: Tensor
) -> Tensor:
    """Every rank uses rank 0's gradient by the result, which theirs must equal up to rounding."""
    every = slabs.ranks.stack(by_value.detach().cpu().double())
    if (every - every[0]).abs().max() > 1e-4 * every.abs().max():
        raise ValueError(
            "the ranks differentiate different functions of one sharded cell's result; call "
            "backward on the same loss on every rank"
        )
    return gradient(which, every[0], *saved)
