"""``thermal_expansion``: how a periodic cell of several phases expands when it is free to.

One more load case, a rise in temperature at zero mean strain, gives the cell's thermal stress beta.
Its expansion is the strain that relieves that stress: the inverse of C, times beta.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.laws import CONDUCTOR
from .._core.arguments import Field
from .._core.arrays import Array, moved
from .._core.voigt import VOIGT_INDEX
from .._solver.cell import Solution
from .._solver.domain import SCALAR
from .._solver.energy import inner_products
from .._solver.medium import combine
from .._solver.options import Solver
from .._solver.turn import UNTURNED, Turn
from ..materials import Coefficients, Constants, Materials, thermoelastic_constants
from ._effective import Effective
from ._module import CellModule, solve_once
from ._phases import Phases, require_symmetry
from ._physics import Physics
from ._response import Response
from ._settings import OnFailure, Settings
from ._strains import strains_of
from ._thermal_load import ThermalLoad
from .elasticity import Elasticity
from .orientation import Orientation


class _ThermalPhases(Phases):
    """Elastic phases, with the thermal stress of each as six more constants.

    Attributes:
        stress: ``[phase, 6]``: C alpha.
        expansion: ``[phase, 6]``: alpha, with engineering shear.
        expansion_unit: the solver gets alpha divided by this.
    """

    def __init__(self, constants: Constants, turn: Turn = UNTURNED) -> None:
        super().__init__(constants._replace(table=constants.table[:, :-6]), turn)
        self.stress = np.array(constants.table[:, -6:].tolist())[:, turn.voigt]
        if not np.isfinite(self.stress).all():
            raise ValueError("the coefficients of thermal expansion must be finite")
        self.expansion = (np.linalg.pinv(self.matrices) @ self.stress[:, :, None])[:, :, 0]
        self.expansion_unit = float(np.abs(self.expansion).max()) or 1.0

    def load(self) -> ThermalLoad:
        stress = self.stress / (self.mixture.unit * self.expansion_unit)
        return ThermalLoad(stress, (stress * self.expansion).sum(1) / self.expansion_unit)

    def suit_the_paper(self) -> bool:
        return False

    def check_symmetry(self, symmetry: str, dtype: torch.dtype) -> None:
        super().check_symmetry(symmetry, dtype)
        tensors = self.stress[:, VOIGT_INDEX]  # they rotate like a conductivity
        require_symmetry(tensors, CONDUCTOR, symmetry, dtype, "thermal expansion")


class _Expansion(Effective):
    """``value`` is C, with the expansion in Voigt order as a seventh row."""

    phases: _ThermalPhases

    def __init__(self, phases: _ThermalPhases, solution: Solution, may_fail: bool) -> None:
        super().__init__(phases, solution, may_fail)
        least = 100 * ThermalExpansion.accuracies[self.plan.dtype == torch.float64]
        singular = _least_eigenvalues(self.value[:, :6, :6]) < least
        one = may_fail or len(singular) == 1
        self._refuse(
            singular,
            f"{'the cell' if one else f'cell {singular.argmax()} of the batch'} has next to no "
            "stiffness against some strain, so its thermal expansion is not determined; give the "
            "void a small stiffness, as simp does, or pass a float64 field",
        )
        C, beta = self.value[:, :6, :6], -self.value[:, :6, 6:] * phases.expansion_unit
        self.value = np.concatenate([C, np.linalg.solve(C, beta).swapaxes(1, 2)], 1)
        self._refuse_overflow()

    def by_weights(self, factors: Array, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
        by_energies, by_stress = self._chain_rule(factors, inverse_diagonal, u)
        gradient = super().by_weights(by_energies, inverse_diagonal, u)
        for phase, stress in enumerate(self.phases.stress):
            gradient[:, phase] += combine(by_stress, stress)
        return gradient

    def by_constants(
        self, factors: Array, weights: Tensor, inverse_diagonal: Tensor, u: Tensor
    ) -> Array:
        by_energies, by_stress = self._chain_rule(factors, inverse_diagonal, u)
        elastic = super().by_constants(by_energies, weights, inverse_diagonal, u)
        thermal = inner_products(weights, by_stress, self.reduction.domain)
        return np.concatenate([elastic, thermal], 2)

    def _chain_rule(
        self, factors: Array, inverse_diagonal: Tensor, u: Tensor
    ) -> tuple[Array, Tensor]:
        """The gradient by the 7 x 7 mutual energies, and by each voxel's own thermal stress."""
        reduction, domain = self.reduction, self.reduction.domain
        C, alpha = np.split(self.value, [6], 1)
        by_beta = np.linalg.solve(C, factors[:, 6, :, None])
        by_energies = np.zeros((len(C), 7, 7))
        by_energies[:, :6, :6] = factors[:, :6] - by_beta * alpha
        by_energies[:, :6, 6:] = -by_beta * self.phases.expansion_unit
        mean = by_beta[:, :, 0] / np.prod(reduction.shape)
        u = self.plan.displacements(u, inverse_diagonal).on_grid().u
        nodes = reduction.fluctuation(u, mean, inverse_diagonal.device)
        corners = domain.own_corners(inverse_diagonal, SCALAR)
        loose = reduction.unfold(stencil.loose_elements(corners, domain.own.boundary))
        # A slab has its last plane of nodes already.
        ends = (0, 1, 0, 1, 0, loose.shape[1] + 1 - nodes.shape[2])
        box = torch.nn.functional.pad(nodes, ends, "circular").movedim(1, 3)
        strain = strains_of(box, reduction.edges)
        strain += moved(torch.from_numpy(mean).to(u.dtype), strain.device)[..., None, None, None]
        return by_energies, strain.masked_fill_(loose[:, None], 0)


def _least_eigenvalues(C: Array) -> Array:
    """That of each matrix, once it is scaled to a unit diagonal."""
    root = np.sqrt(C.diagonal(0, 1, 2))
    root = np.where(root > 0, root, np.inf)
    return np.asarray(np.linalg.eigvalsh(C / root[:, :, None] / root[:, None])[:, 0])


class ThermalExpansion(Physics):
    """The six unit strains and a rise in temperature give C and the expansion."""

    name = "expansion"
    needs = ("material", "expansion")
    gives = ("stiffness", "expansion")
    constants = staticmethod(thermoelastic_constants)
    phases = _ThermalPhases
    effective = _Expansion
    result_shape = (7, 6)
    accuracies = (1e-6, 1e-10)  # tighter than for C alone, since its inverse amplifies errors
    zero_note = Elasticity.zero_note
    no_adjoint = "the thermal expansion"

    @classmethod
    def response(cls, result: Tensor) -> Response:
        C, expansion = _split(result)
        return Response(stiffness=C, expansion=expansion)


class ThermoelasticHomogenizer(CellModule):
    """Gives C and the thermal expansion from one solve, and starts from its last solution.

    The arguments are those of :func:`thermal_expansion`. :attr:`report` describes the last solve.
    """

    physics = ThermalExpansion
    _properties = ("material", "expansion")

    def __init__(
        self,
        materials: Materials,
        expansion: Coefficients,
        *,
        symmetry: str | None = None,
        cell_size: float | Sequence[float] | None = None,
        tol: float | None = None,
        solver: Solver | None = None,
        on_failure: OnFailure = "raise",
    ) -> None:
        settings = Settings(symmetry, cell_size, tol, solver, on_failure)
        super().__init__(settings, materials, expansion)

    def forward(
        self, scale: Field, orientation: Orientation | None = None
    ) -> tuple[Tensor, Tensor]:
        """C ``[..., 6, 6]`` and the expansion ``[..., 3, 3]`` of the cells ``scale``."""
        return _split(self._result(scale, orientation))


def _split(result: Tensor) -> tuple[Tensor, Tensor]:
    xx, yy, zz = result[..., 6, :3].unbind(-1)
    yz, xz, xy = (result[..., 6, 3:] / 2).unbind(-1)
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
    on_failure: OnFailure = "raise",
    orientation: Orientation | None = None,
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
    constants = thermoelastic_constants(materials, expansion)
    settings = Settings(symmetry, cell_size, tol, solver, on_failure)
    return _split(solve_once(ThermalExpansion, scale, constants, settings, orientation))[1]
