"""What a cell is loaded with: mean strains, forces on its nodes, or both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._backend.load_cases import APPLIED, strain_parity
from .._backend.stencil import by_system
from .._core.arrays import Array, upload, wide_device
from .symmetry import orbits
from .symmetry.reduction import Reduction


class Load:
    """The unit strains of some load cases. A subclass may add *applied* cases, which have forces.

    An applied case that is solved beside the unit strains must have the symmetry of the cell.
    """

    #: What a report calls the applied cases.
    name = "applied"

    def __init__(self, cases: tuple[int, ...]) -> None:
        #: The load cases to solve, with the applied ones last.
        self.cases = cases

    def forces(self, reduction: Reduction, group: slice, weights: Tensor) -> AppliedForces:
        """The applied cases' forces on a group of cells, in the dtype of their ``weights``.

        Those are ``[cell, phase, x, y, z]`` on the reduced cell, scaled as the solver scales them.
        """
        raise NotImplementedError


class NodalForces(Load):
    """Any forces on the nodes of the reduced cell, at zero mean strain; see ``box.py``.

    They must be in equilibrium on each piece of the solid. In conduction the three components are
    three independent sets of heat sources.

    Args:
        by_case: ``[cell, 1, x, y, 3, z]`` for each applied load case, which gives their parity.
        squares: ``[cell]``: the squared norm that the forces would have if no terms cancelled.
    """

    def __init__(self, by_case: dict[int, Tensor], squares: Array) -> None:
        super().__init__(tuple(by_case))
        self._by_case, self._squares = by_case, squares[:, None]

    def forces(self, reduction: Reduction, group: slice, weights: Tensor) -> AppliedForces:
        parts = {case: f[group].to(weights) for case, f in self._by_case.items()}
        squares = self._squares[group]
        return AppliedForces(
            reduction, parts, np.zeros_like(squares), squares, np.zeros((len(squares), 6))
        )


@dataclass(frozen=True)
class AppliedForces:
    """The forces of the applied load cases, on a group of reduced cells.

    Attributes:
        by_case: ``[cell, 1, x, y, 3, z]`` for each case; zero on ghosts and where a mirror fixes u.
        energy: ``[cell, 1]``: the energy at u = 0, if the forces come from a prestress. Else 0.
        magnitude: ``[cell, 1]``: the squared norm that the forces would have if no terms cancelled.
        stress: ``[cell, 6]``: if they come from a prestress, its work on each unit strain. Else 0.
    """

    reduction: Reduction
    by_case: dict[int, Tensor]
    energy: Array
    magnitude: Array
    stress: Array

    def add_to_residual(
        self, cases: Sequence[int], u: Tensor | None, out: Tensor, sums: Tensor
    ) -> None:
        """Add the forces to what the :data:`cg.RightHandSide` of the cases' strains has written."""
        for slot, case in enumerate(cases):
            if (f := self.by_case.get(case)) is not None:
                r = out[:, slot, None].add_(f)
                squares, energy = sums.unflatten(1, (len(cases), -1))[:, slot].unbind(2)
                squares.copy_(self._dot(r, r))
                energy += upload(self.energy, r.device)
                if u is not None:
                    energy -= 2 * self._dot(f, u[:, slot, None])

    def work(self, u: Tensor) -> Array:
        """``[cell, i, j]``: the work of stored load case i on case j, plus that of j on i."""
        cases, work = self.reduction.cases, np.zeros((len(u), u.shape[1], u.shape[1]))
        mirrors = range(3 * orbits.has_mirrors(self.reduction.symmetry))
        for case, f in self.by_case.items():
            f = f.to(u.device)
            for slot, other in enumerate(cases):
                # Over the whole cell, forces do no work on displacements of another parity.
                if all(strain_parity(case, a) == strain_parity(other, a) for a in mirrors):
                    on_u = self._dot(f, u[:, slot, None])[:, 0].cpu().numpy()
                    on_strain = self.stress[:, other] if other < APPLIED else 0
                    work[:, cases.index(case), slot] = on_u + on_strain
        return work + work.swapaxes(1, 2)

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        rows = by_system(a * b, self.reduction.law.systems_per_case).sum(-1)
        return self.reduction.domain.add_up(rows.to(wide_device(a.device)).double().sum((2, 3, 4)))
