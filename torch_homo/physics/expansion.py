"""``thermal_expansion``: how a periodic cell of several phases expands when it is free to.

One more load case, a rise in temperature at zero mean strain, gives the cell's thermal stress beta.
Its expansion is the strain that relieves it, the inverse of C times beta.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import HEATING
from .._core.arguments import Field
from .._core.arrays import Array
from .._solver.cell import Solution
from .._solver.energy import phase_sums
from .._solver.medium import combine
from .._solver.options import Solver
from .._solver.slabs.subdomain import SCALAR
from .._solver.symmetry.reduction import ALL_CASES
from ..materials import Coefficients, Materials, thermoelastic_constants
from ._effective import Effective, Phases
from ._module import CellModule
from ._strains import strains_of

#: In float32 and float64. The inverse of C amplifies errors, so they are tighter than for C alone.
_ACCURACIES = (1e-6, 1e-10)


class _Expansion(Effective):
    """``value`` is C, with the expansion in Voigt order as a seventh row."""

    def __init__(self, phases: Phases, solution: Solution) -> None:
        super().__init__(phases, solution)
        C, beta = self.value[:, :6, :6], self.value[:, :6, HEATING:] * phases.expansion_unit
        _check_invertible(C, 100 * _ACCURACIES[solution.plan.dtype == torch.float64])
        self.value = np.concatenate([C, np.linalg.solve(C, beta).swapaxes(1, 2)], 1)

    def by_weights(self, factors: Array, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
        pairs, strain = self._chain(factors, inverse_diagonal, u)
        slopes = super().by_weights(pairs, inverse_diagonal, u)
        for phase, stress in enumerate(self.phases.stress):
            slopes[:, phase] += combine(strain, stress)
        return slopes

    def by_constants(
        self, factors: Array, weights: Tensor, inverse_diagonal: Tensor, u: Tensor
    ) -> Array:
        pairs, strain = self._chain(factors, inverse_diagonal, u)
        elastic = super().by_constants(pairs, weights, inverse_diagonal, u)
        return np.concatenate([elastic, phase_sums(weights, strain, self.plan.reduction.ranks)], 2)

    def _chain(self, factors: Array, inverse_diagonal: Tensor, u: Tensor) -> tuple[Array, Tensor]:
        """The gradient by the 7 x 7 mutual energies, and by each voxel's own thermal stress."""
        reduction, (C, alpha) = self.plan.reduction, np.split(self.value, [6], 1)
        by_beta = np.linalg.solve(C, factors[:, HEATING, :, None])
        pairs = np.zeros((len(C), 7, 7))
        pairs[:, :6, :6] = factors[:, :6] - by_beta * alpha
        pairs[:, :6, HEATING:] = -by_beta * self.phases.expansion_unit
        mean = by_beta[:, :, 0] / np.prod(reduction.shape)
        nodes = reduction.fluctuation(u, mean, inverse_diagonal.device)
        corners = reduction.part.own_corners(inverse_diagonal, SCALAR)
        loose = reduction.unfold(stencil.loose_elements(corners, reduction.part.own.boundary))
        strain = strains_of(nodes, mean, reduction.edges)[:, :, : loose.shape[1]]
        return pairs, strain.masked_fill_(loose[:, None], 0)


def _check_invertible(C: Array, least: float) -> None:
    root = np.sqrt(C.diagonal(0, 1, 2))
    root = np.where(root > 0, root, np.inf)
    limp = np.linalg.eigvalsh(C / root[:, :, None] / root[:, None])[:, 0] < least
    if limp.any():
        which = "the cell" if len(C) == 1 else f"cell {limp.argmax()} of the batch"
        raise ValueError(
            f"{which} has next to no stiffness against some strain, so its thermal expansion is "
            "not determined; give the void a small stiffness, as simp does, or pass a float64 field"
        )


class ThermoelasticHomogenizer(CellModule):
    """Gives C and the thermal expansion from one solve, and starts from its last solution.

    The arguments are those of :func:`thermal_expansion`. :attr:`report` describes the last solve.
    """

    _described_by = ("material", "expansion")
    _constants_of = staticmethod(thermoelastic_constants)
    _effective = _Expansion
    _result_shape = (7, 6)
    _accuracies = _ACCURACIES
    _loads = (*ALL_CASES, HEATING)

    def __init__(
        self,
        materials: Materials,
        expansion: Coefficients,
        *,
        symmetry: str | None = None,
        cell_size: float | Sequence[float] | None = None,
        tol: float | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(symmetry, cell_size, tol, solver, material=materials, expansion=expansion)

    def forward(self, scale: Field) -> tuple[Tensor, Tensor]:
        """C ``[..., 6, 6]`` and the expansion ``[..., 3, 3]`` of the cells ``scale``."""
        return _split(self._result(scale))


def _split(result: Tensor) -> tuple[Tensor, Tensor]:
    xx, yy, zz = result[..., HEATING, :3].unbind(-1)
    yz, xz, xy = (result[..., HEATING, 3:] / 2).unbind(-1)
    tensor = torch.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz], -1)
    return result[..., :6, :], tensor.unflatten(-1, (3, 3))


def thermal_expansion(
    scale: Field,
    materials: Materials,
    expansion: Coefficients,
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
) -> Tensor:
    """The cell's free strain for a unit rise in temperature, as a tensor ``[..., 3, 3]``.

    It is differentiable in ``scale``, and in constants and coefficients that are tensors.

    Args:
        scale: ``[..., phase, x, y, z]``. A voxel's stiffness and its thermal stress are the
            weighted sums of the phases'.
        materials: one for each phase, where None is void.
        expansion: each phase's coefficient, as a number or a symmetric 3 x 3 array.

    The other arguments, and the errors, are those of :func:`homogenize`. A cell that does not
    resist every strain has no expansion, and raises ValueError.
    """
    settings = (symmetry, cell_size, tol, solver)
    return _split(ThermoelasticHomogenizer._once(scale, (materials, expansion), *settings))[1]
