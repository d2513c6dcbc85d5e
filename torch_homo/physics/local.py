"""``local_fields``: what happens inside a cell under a given mean strain."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arguments import Field
from .._core.arrays import moved
from .._core.vti_writer import write_arrays
from .._solver.loads import Load
from .._solver.options import Solver
from ..materials import Constants, Isotropic, Materials, matrices_of, stiffness_constants
from ._adjoint import Adjoint
from ._autograd import solved
from ._deviations import oriented
from ._elements import mixed, total
from ._equilibrium import Equilibrium, constant
from ._loading import VON_MISES, Loading, in_voigt_order, nonzero, refuse_sharded
from ._phases import Phases
from ._problem import CellProblem
from ._settings import Settings
from ._strains import at_centres, strains_of
from .elasticity import Elasticity
from .orientation import Orientation

#: How many fields the result and its intermediate values take, for the memory check.
_FIELDS = 28
#: In float32 and float64. The error of a field is the square root of that of an energy.
_ACCURACIES = (1e-7, 1e-14)


@dataclass(frozen=True, eq=False)
class LocalFields:
    """The fields in a cell, as each voxel's mean value, which is also that at its centre.

    They are 0 in void voxels.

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
    strain: Loading,
    material: Materials = Isotropic(),
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
    orientation: Orientation | None = None,
) -> LocalFields:
    """The displacement, strain, stress and von Mises stress in a cell.

    They are differentiable in ``scale``, ``strain`` and the constants. The backward pass takes one
    more solve.

    Args:
        strain: the cell's mean strain: six numbers in the order xx, yy, zz, yz, xz, xy with
            engineering shear, or a symmetric 3 x 3 tensor. Each non-zero component costs one solve.
            ``[..., 6]`` or ``[..., 3, 3]`` gives each cell of a batch its own.

    The other arguments, and the errors, are those of :func:`homogenize`.
    """
    refuse_sharded(scale, "local_fields")
    if torch.compiler.is_compiling():
        from .._core import compiled

        options = {"symmetry": symmetry, "cell_size": cell_size, "tol": tol, "solver": solver}
        return compiled.untraced(  # type: ignore[no-any-return]
            local_fields, scale, strain, material, orientation=orientation, **options
        )
    mean = in_voigt_order(strain, "strain")
    scale, constants = oriented(scale, stiffness_constants(material), orientation, symmetry)
    field = arguments.as_field(scale, "scale")
    problem = CellProblem(Elasticity, Settings(symmetry, cell_size, tol, solver))
    # The derivative by the strain comes from the adjoint, and needs no other load case.
    solve = functools.partial(_solve, problem, constants, nonzero(mean))
    _, adjoint, *saved = solved(solve, field.detach(), constants.table.detach())
    return fields_of(Equilibrium(adjoint, field, constants.table, (*saved,)), mean, cell_size)


def _solve(
    problem: CellProblem, constants: Constants, used: Any, field: Tensor, table: Tensor,
    needs_grad: bool,
) -> tuple[Any, ...]:  # fmt: skip
    """An :data:`_autograd.Solve` of the unit strains that are ``used``. Its result is empty."""
    phases = Phases(constants._replace(table=table), problem.turn_for(field))
    batch = phases.batch_of(field.shape)
    needed = _FIELDS * field.itemsize * math.prod(batch) * math.prod(field.shape[-3:])
    memory.require(needed, field.device, f"the fields of {tuple(field.shape)} voxels")
    cases = tuple(case for case, own in enumerate(phases.turn.voigt) if used[:, own].any()) or (0,)
    solution = problem.solve(field, phases, Load(cases), _ACCURACIES[field.dtype == torch.float64])
    problem.solver.reset()
    saved = (each.view(*batch, *each.shape[1:]) for each in (solution.inverse_diagonal, solution.u))
    return field.new_empty(*batch, 0), Adjoint(solution.plan, phases, problem.settings), *saved


def fields_of(
    cell: Equilibrium, mean: Tensor, cell_size: float | Sequence[float] | None
) -> LocalFields:
    """The fields of solved cells under mean strains ``[..., 6]``."""
    weights, edges, mixture = cell.weights, cell.elements.edges, cell.adjoint.phases.mixture
    if not _broadcasts(mean.shape[:-1], cell.batch):
        raise ValueError(
            f"the strains are laid out as {tuple(mean.shape[:-1])}, but the cells as {cell.batch}; "
            "give one strain, or one for each cell"
        )
    mean = moved(mean.to(weights.dtype), weights.device).expand(*cell.batch, 6).reshape(-1, 1, 6)
    nodes = cell.strained(mean)[:, 0]
    solid = (weights[:, np.flatnonzero(mixture.sizes).tolist()] > 0).any(1, keepdim=True)
    strain = strains_of(nodes, edges) * solid
    matrices = matrices_of(cell.adjoint.phases.law, cell.table)
    stress = total(
        *(mixed(C, strain) * w for C, w in zip(matrices, weights.split(1, 1), strict=True))
    )
    size = arguments.cell_edges(cell_size, cell.shape)
    displacement = _displacement(cell, nodes, mean, solid) * (size[0] / cell.shape[0] / edges[0])
    fields = (displacement, strain, stress, _von_mises(stress))
    a, b, c, d = (each.reshape(*cell.batch, *each.shape[1:]) for each in fields)
    return LocalFields(a, b, c, d, size)


def _broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(m in (1, n) for m, n in pairs)


def _displacement(cell: Equilibrium, nodes: Tensor, mean: Tensor, solid: Tensor) -> Tensor:
    """The fluctuation's mean over the solid is taken out."""
    displacement, voxels = at_centres(nodes) * solid, solid.sum((2, 3, 4)).clamp(min=1)
    # The mean of the uniform strain's part is its value at the solid's centroid.
    counts = [solid.sum([2 + a for a in range(3) if a != axis])[:, 0] for axis in range(3)]
    centroid = [
        (n * (x[1:] + x[:-1]) / 2).sum(1) for n, x in zip(counts, cell.positions, strict=True)
    ]
    uniform = (cell.gradients(mean)[:, 0] * torch.stack(centroid, 1)[:, None]).sum(2)
    offset = (displacement.sum((2, 3, 4)) - uniform) / voxels
    return displacement.addcmul(offset[:, :, None, None, None], solid, value=-1)


def _unit_of(stress: Tensor) -> Tensor:
    """``[cell, 1, 1, 1]``: the largest magnitude, by which no square overflows."""
    low, high = arguments.extremes(stress.flatten(1, 2))
    if not np.isfinite(peak := np.maximum(-low, high)).all():
        raise ValueError(f"the stress overflows {stress.dtype}; use a larger unit, or float64")
    on_host = torch.from_numpy(np.where(peak > 0, peak, 1)).to(stress.dtype)
    return moved(on_host, stress.device).view(-1, 1, 1, 1)


def _von_mises(stress: Tensor) -> Tensor:
    unit = constant(_unit_of, stress)
    squares = mixed(torch.from_numpy(VON_MISES), stress, 1 / unit).square().sum(1)
    # The root has no slope at 0. Taking that as 0 keeps NaN out of the gradient.
    return squares.where(squares > 0, 1).sqrt() * unit.where(squares > 0, 0)
