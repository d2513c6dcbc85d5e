"""``local_fields``: what happens inside a cell under a given mean strain."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arguments import Field
from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX
from .._core.vti_writer import write_arrays
from .._distributed import dtensor
from .._solver.loads import Load
from .._solver.medium import combine
from .._solver.options import Solver
from ..materials import Isotropic, Materials, stiffness_constants
from ._deviations import oriented
from ._phases import Phases
from ._problem import CellProblem
from ._settings import Settings
from ._strains import at_centres, strains_of
from .elasticity import Elasticity
from .orientation import Orientation

#: How many fields the result and its intermediate values take, for the memory check.
_FIELDS = 25
#: In float32 and float64. The error of a field is the square root of that of an energy.
_ACCURACIES = (1e-7, 1e-14)


@dataclass(frozen=True, eq=False)
class LocalFields:
    """The fields in a cell, as each voxel's mean value, which is also that at its centre.

    They are 0 in void voxels, and carry no gradients.

    Attributes:
        displacement: ``[..., 3, x, y, z]``, in the unit of ``cell_size``: the mean strain about the
            cell's centre, plus the periodic fluctuation, whose mean over the solid is 0.
        strain: ``[..., 6, x, y, z]``, in the order xx, yy, zz, yz, xz, xy with engineering shear.
        stress: ``[..., 6, x, y, z]``, in the same order.
        von_mises: ``[..., x, y, z]``, of that stress.
        cell_size: the cell's edges.
    """

    displacement: Tensor
    strain: Tensor
    stress: Tensor
    von_mises: Tensor
    cell_size: tuple[float, ...]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the four fields of one cell to a ``.vti`` file."""
        if Path(path).suffix.lower() != ".vti":
            raise ValueError(f"several fields go into a .vti file, not into {os.fspath(path)}")
        if self.von_mises.ndim > 3:
            raise ValueError("a .vti file holds one cell; call local_fields on one of the batch")
        names = [field.name for field in dataclasses.fields(self)[:-1]]
        arrays = {name: getattr(self, name).numpy(force=True) for name in names}
        write_arrays(Path(path), arrays, np.divide(self.cell_size, self.von_mises.shape).tolist())


def local_fields(
    scale: Field,
    strain: Sequence[float] | Sequence[Sequence[float]] | Field,
    material: Materials = Isotropic(),
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    orientation: Orientation | None = None,
) -> LocalFields:
    """The displacement, strain, stress and von Mises stress in a cell. They carry no gradients.

    Args:
        strain: the cell's mean strain: six numbers in the order xx, yy, zz, yz, xz, xy with
            engineering shear, or a symmetric 3 x 3 tensor. Each non-zero component costs one solve.

    The other arguments, and the errors, are those of :func:`homogenize`.
    """
    if dtensor.is_sharded(scale):
        raise TypeError(
            "local_fields does not take a DTensor: its fields are those of a whole cell; "
            "pass scale.full_tensor()"
        )
    if torch.compiler.is_compiling():
        from .._core import compiled

        options = {"symmetry": symmetry, "cell_size": cell_size, "tol": tol, "solver": solver}
        return compiled.untraced(  # type: ignore[no-any-return]
            local_fields, scale, strain, material, orientation=orientation, **options
        )
    mean = _voigt(strain)
    with torch.no_grad():
        scale, constants = oriented(scale, stiffness_constants(material), orientation, symmetry)
    phases, field = Phases(constants), arguments.as_field(scale, "scale").detach()
    batch, shape = phases.batch_of(field.shape), field.shape[-3:]
    needed = _FIELDS * field.itemsize * math.prod(batch) * math.prod(shape)
    memory.require(needed, field.device, f"the fields of {tuple(field.shape)} voxels")
    problem = CellProblem(Elasticity, Settings(symmetry, cell_size, tol, solver))
    accuracy, turn = _ACCURACIES[field.dtype == torch.float64], problem.turn_for(field)
    cases = np.flatnonzero(mean[turn.voigt]).tolist() or [0]
    solution = problem.solve(field, Phases(constants, turn), Load(tuple(cases)), accuracy)
    problem.solver.reset()

    reduction, weights = solution.plan.reduction, phases.weights_of(field)
    means, edges = np.tile(mean, (len(weights), 1)), turn.back.triple(reduction.edges)
    solid = combine(weights, np.sign(phases.mixture.sizes)) > 0
    nodes = reduction.fluctuation(solution.on_grid(), means[:, turn.voigt][:, cases], field.device)
    del solution
    nodes = torch.stack(turn.back.triple(turn.back.field(nodes).unbind(1)), 1)
    strains = strains_of(nodes, means, edges).mul_(solid[:, None])
    stress = torch.zeros_like(strains)
    for phase, matrix in enumerate(phases.matrices):
        for voigt, row in enumerate(matrix):
            stress[:, voigt].addcmul_(weights[:, phase], combine(strains, row))
    if not stress.isfinite().all():
        raise ValueError(f"the stress overflows {field.dtype}; use a larger unit, or float64")
    size = arguments.cell_edges(cell_size, shape)
    nodes *= size[0] / shape[0] / edges[0]
    displacement = _displacement(nodes, mean, size, solid)
    fields = (displacement, strains, stress, _von_mises(stress))
    a, b, c, d = (each.view(*batch, *each.shape[1:]) for each in fields)
    return LocalFields(a, b, c, d, size)


def _voigt(strain: object) -> Array:
    given = strain.detach().cpu().double() if isinstance(strain, Tensor) else strain
    try:
        values = np.array(np.asarray(given), float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"strain must be six numbers or a 3 x 3 array, not {strain!r}") from error
    if values.shape not in ((6,), (3, 3)) or not np.isfinite(values).all():
        raise ValueError(
            "strain must be six finite numbers (xx, yy, zz, yz, xz, xy) or a symmetric 3 x 3 "
            f"array, not {values.tolist()}"
        )
    if values.ndim == 1:
        return values
    if np.abs(values - values.T).max() > 1e-6 * np.abs(values).max():
        raise ValueError(
            "strain is not symmetric; of a displacement gradient H, pass (H + H.T) / 2"
        )
    return np.bincount(VOIGT_INDEX.ravel(), values.ravel()).astype(float)


def _displacement(nodes: Tensor, mean: Array, size: Sequence[float], solid: Tensor) -> Tensor:
    dims, inside = (2, 3, 4), solid[:, None]
    displacement = at_centres(nodes).mul_(inside)
    voxels = inside.sum(dims, keepdim=True).clamp(min=1)
    displacement -= displacement.sum(dims, keepdim=True) / voxels
    tensor = mean[VOIGT_INDEX] * (1 + np.eye(3)) / 2
    for axis, n in enumerate(nodes.shape[2:]):
        line = np.outer(tensor[:, axis], ((np.arange(n) + 0.5) / n - 0.5) * size[axis])
        shape = [n if other == axis else 1 for other in range(3)]
        displacement += torch.from_numpy(line).to(nodes.dtype).to(nodes.device).view(3, *shape)
    return displacement.mul_(inside)


def _von_mises(stress: Tensor) -> Tensor:
    """Summed with ``hypot``, since the square of a stress may overflow float32."""
    total = torch.zeros_like(stress[:, 0])
    for axis in range(3):
        total.hypot_((stress[:, axis] - stress[:, (axis + 1) % 3]) * math.sqrt(0.5))
        total.hypot_(stress[:, 3 + axis] * math.sqrt(3))
    return total
