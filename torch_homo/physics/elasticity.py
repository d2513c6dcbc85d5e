"""``homogenize`` and ``Homogenizer``: the effective stiffness of a periodic voxel cell."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._core.arguments import Field
from .._solver.options import Solver
from ..materials import Isotropic, Materials, stiffness_constants
from ._module import CellModule, solve_once
from ._physics import Physics
from ._settings import OnFailure, Settings
from .orientation import Orientation


class Elasticity(Physics):
    """Six unit strains give the stiffness C."""

    name = "elasticity"
    needs = ("material",)
    gives = ("stiffness",)
    constants = staticmethod(stiffness_constants)
    result_shape = (6, 6)
    zero_note = (
        "zero stiffness in {directions}: the solid does not span the cell so as to resist it"
    )


class Homogenizer(CellModule):
    """:func:`homogenize` as a module that keeps its workspace and starts from its last solution.

    Use one in a loop, where the field changes little from call to call. The arguments are those of
    :func:`homogenize`. :attr:`report` describes the last solve.
    """

    physics = Elasticity

    def __init__(
        self,
        material: Materials = Isotropic(),
        *,
        symmetry: str | None = None,
        cell_size: float | Sequence[float] | None = None,
        tol: float | None = None,
        solver: Solver | None = None,
        on_failure: OnFailure = "raise",
    ) -> None:
        super().__init__(Settings(symmetry, cell_size, tol, solver, on_failure), material)

    def forward(self, scale: Field, orientation: Orientation | None = None) -> Tensor:
        """C ``[..., 6, 6]`` of the cells ``scale``."""
        return self._result(scale, orientation)


def homogenize(
    scale: Field,
    material: Materials = Isotropic(),
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    on_failure: OnFailure = "raise",
    orientation: Orientation | None = None,
) -> Tensor:
    """The effective stiffness of a periodic cell, differentiable in ``scale`` and the constants.

    Args:
        scale: ``[..., x, y, z]``. Voxel e has the stiffness ``scale[e]`` times the material's, and
            0 is true void. With a list of materials it is ``[..., phase, x, y, z]``, and a voxel's
            stiffness is the weighted sum of theirs. A DTensor that is sharded along x is solved by
            its ranks together, and each gets all of C.
        material: the base material, or one for each phase, where None is void. Constants that are
            tensors get gradients.
        symmetry: ``"reflect3"``, ``"reflect6"`` or ``"rotate3"``: a symmetry that the field and
            the materials have, which is checked. It lowers the cost and changes neither the value
            nor the gradient.
        cell_size: the cell's edges ``(x, y, z)``, or one length for a cube. By default the voxels
            are cubes.
        tol: the relative residual ``|r| / |f|`` of each load case. By default the solve stops when
            each diagonal entry of C is right to about 1e-4 of itself (float32) or 1e-8 (float64).
        solver: options of the solver. ``Solver(accuracy=1e-2)`` suits a training loop.
        on_failure: with ``"nan"``, a cell of the batch that is invalid or does not converge gives
            NaN and a zero gradient, and does not raise.
        orientation: how the materials are rotated in each grain or voxel. A module takes it with
            each call, after ``scale``.

    Returns:
        C, ``[..., 6, 6]``, in the order xx, yy, zz, yz, xz, xy with engineering shear. It is on the
        device of ``scale``, and in float32 unless ``scale`` is float64.

    Raises:
        ConvergenceError: the solve did not reach its accuracy or tolerance.
        MemoryError: the problem does not fit in memory.
    """
    settings = Settings(symmetry, cell_size, tol, solver, on_failure)
    return solve_once(Elasticity, scale, stiffness_constants(material), settings, orientation)
