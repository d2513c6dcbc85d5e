"""``conductivity``: the effective tensor of a periodic cell for heat, diffusion or current."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._core.arguments import Field
from .._solver.options import Solver
from ..materials import Coefficients, conductivity_constants
from ._module import CellModule, solve_once
from ._physics import Physics
from ._settings import OnFailure, Settings
from .orientation import Orientation


class Conduction(Physics):
    """Three unit gradients give the conductivity."""

    name = "conduction"
    needs = ("conductivity",)
    gives = ("conductivity",)
    constants = staticmethod(conductivity_constants)
    result_shape = (3, 3)
    zero_note = "zero conductivity along {directions}: no conductor spans the cell that way"


class ConductivityHomogenizer(CellModule):
    """:func:`conductivity` as a module that keeps its workspace and starts from its last solution.

    The arguments are those of :func:`conductivity`. :attr:`report` describes the last solve.
    """

    physics = Conduction

    def __init__(
        self,
        material: Coefficients = 1.0,
        *,
        symmetry: str | None = None,
        cell_size: float | Sequence[float] | None = None,
        tol: float | None = None,
        solver: Solver | None = None,
        on_failure: OnFailure = "raise",
    ) -> None:
        super().__init__(Settings(symmetry, cell_size, tol, solver, on_failure), material)

    def forward(self, scale: Field, orientation: Orientation | None = None) -> Tensor:
        """The conductivity ``[..., 3, 3]`` of the cells ``scale``."""
        return self._result(scale, orientation)


def conductivity(
    scale: Field,
    material: Coefficients = 1.0,
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    on_failure: OnFailure = "raise",
    orientation: Orientation | None = None,
) -> Tensor:
    """The effective conductivity ``[..., 3, 3]``, differentiable in ``scale`` and ``material``.

    Args:
        scale: ``[..., x, y, z]``. Voxel e conducts ``scale[e]`` times as well as the material, and
            0 insulates. With a list of materials it is ``[..., phase, x, y, z]``, and a voxel's
            conductivity is the weighted sum of theirs.
        material: a conductivity, as a number or a symmetric 3 x 3 array, or a list with one for
            each phase. Tensors get gradients.

    The other arguments, and the errors, are those of :func:`homogenize`.
    """
    settings = Settings(symmetry, cell_size, tol, solver, on_failure)
    return solve_once(Conduction, scale, conductivity_constants(material), settings, orientation)
