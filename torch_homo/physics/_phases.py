"""The materials of one solve, and their checks."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backend.laws import LAME, Law
from .._core.arrays import Array
from .._solver.loads import Load
from .._solver.medium import as_table, mixture_of
from .._solver.options import Solver
from .._solver.paper.scheme import uses_paper
from .._solver.symmetry import orbits
from .._solver.symmetry.patterns import symmetric_part
from .._solver.turn import UNTURNED, Turn
from ..materials import Constants


class Phases:
    """The values of the materials' constants, and the solver's mixture of them.

    They are in the solver's axes, which are the user's after ``turn``.
    """

    def __init__(self, constants: Constants, turn: Turn = UNTURNED) -> None:
        self.law, self.has_phase_axis = constants.law, constants.has_phase_axis
        self.turn, self.table = turn, as_table(constants.table)
        if turn != UNTURNED:
            self.table = as_table(turn.constants(self.law, np.array(self.table)))
        self.mixture = mixture_of(self.law, self.table, constants.deviations)

    @functools.cached_property
    def matrices(self) -> Array:
        """The stiffness or conductivity matrix of each phase."""
        return self.law.matrices(np.array(self.table))

    def load(self) -> Load:
        """The load whose solution gives the effective matrix."""
        return Load(self.law.unit_cases)

    def batch_of(self, shape: Sequence[int]) -> tuple[int, ...]:
        return batch_of(shape, len(self.table), self.has_phase_axis)

    def weights_of(self, field: Tensor) -> Tensor:
        """The field as ``[cell, phase, x, y, z]``, still in the user's axes."""
        return field.detach().reshape(-1, len(self.table), *field.shape[-3:])

    def check_solver(self, solver: Solver) -> None:
        """Raise unless the solver's options can serve these materials."""
        if uses_paper(solver) and not self.suit_the_paper():
            raise ValueError(
                "the paper's smoother, coarsening and coarsest solve serve the stiffness of one "
                "isotropic material only; leave those options of Solver at their defaults"
            )

    def suit_the_paper(self) -> bool:
        """The paper's scheme computes only the stiffness of one isotropic solid."""
        return not self.mixture.medium.mixed

    def check_symmetry(self, symmetry: str, dtype: torch.dtype) -> None:
        """Raise unless the materials have the symmetry, up to the rounding of ``dtype``."""
        if self.law is not LAME:
            require_symmetry(self.matrices, self.law, symmetry, dtype, self.law.quantity)


def batch_of(shape: Sequence[int], phases: int, has_phase_axis: bool) -> tuple[int, ...]:
    """The batch dimensions of a field of this shape."""
    if has_phase_axis and (len(shape) < 4 or shape[-4] != phases):
        raise ValueError(
            f"with a list of {phases} materials, scale must be [..., {phases}, x, y, z], but its "
            f"shape is {tuple(shape)}; stack one field for each, as in "
            "torch.stack([labels == label for label in ...])"
        )
    return tuple(shape[: -3 - has_phase_axis])


def require_symmetry(
    matrices: Array, law: Law, symmetry: str, dtype: torch.dtype, quantity: str
) -> None:
    """Raise unless each phase's matrix, which rotates like those of ``law``, has the symmetry."""
    tolerance = 1e-10 if dtype == torch.float64 else 1e-6

    def lacks(symmetry: str) -> Array:
        gaps = np.abs(matrices - symmetric_part(matrices, symmetry, law)).max((1, 2))
        return np.asarray(gaps > tolerance * np.abs(matrices).max((1, 2)))

    if (phases := lacks(symmetry)).any():
        needed = "alike along x, y and z, and " * orbits.is_cubic(symmetry)
        remedy = "None" if lacks("reflect3").any() else "'reflect3' or None"
        raise ValueError(
            f"the {quantity} of material {phases.argmax()} does not have the promised symmetry "
            f"{symmetry!r}: it must be {needed}aligned with the axes; pass symmetry={remedy}"
        )
