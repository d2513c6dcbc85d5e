"""``homogenize_shape``: the stiffness of a smooth geometry itself, from ever finer voxels."""

from __future__ import annotations

import itertools
import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arrays import Array
from .._solver.options import Solver
from .._solver.report import AccuracyWarning
from .._solver.symmetry import orbits
from ..materials import Coefficients, Isotropic, Material
from ..physics._phases import Phases
from ..physics._physics import Physics
from ..physics._reduced import ReducedCell
from ..physics._settings import Settings
from ..physics.conduction import Conduction
from ..physics.elasticity import Elasticity
from . import _extrapolation, _shares
from ._solids import VOXEL_BYTES, Bounds, Geometry, Solid, solid_of, symmetrized

#: No result is trusted on fewer voxels than a cube of this edge has.
_LEAST_EDGE = 64
#: A mesh's slight asymmetry may take up this share of the error that is asked for.
_FOR_ASYMMETRY = 0.25
#: The error of each solve is kept below this share of it.
_FOR_SOLVES = 0.03

_EMPTY = "nothing is solid; a function must be positive in the solid, and bounds= must hold it"
_NULL_MODE = "an oblique mode is over 100,000 times softer than the rest, and is given as 0"


@dataclass(frozen=True, eq=False)
class ShapeResult:
    """What :func:`homogenize_shape` has found.

    Attributes:
        C: the stiffness ``[6, 6]``, or the conductivity ``[3, 3]``, in float64 on the CPU.
        volume: the share of the cell that is solid.
        error: the estimated relative error of the energy, under the strain for which it is worst.
        resolution: the voxels of the finest grid along x, y and z.
        symmetry: the symmetry that was used.
        notes: what to know before trusting the result.
    """

    C: Tensor
    volume: float
    error: float
    resolution: tuple[int, ...]
    symmetry: str | None
    notes: tuple[str, ...]


@torch.no_grad()
def homogenize_shape(
    geometry: Geometry,
    material: Material | Coefficients = Isotropic(),
    *,
    error: float = 0.01,
    symmetry: str | None = None,
    bounds: Bounds | None = None,
    max_resolution: int | None = None,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> ShapeResult:
    """The effective stiffness or conductivity of a smooth periodic solid. It has no gradient.

    The geometry is solved on finer and finer grids, until their limit is known to ``error``.

    Args:
        geometry: a :class:`TPMS` or a :class:`StrutLattice`; a function ``(x, y, z)`` of tensors
            that is positive in the solid; an STL, OBJ, PLY or 3MF file; or a mesh, as ``(vertices,
            faces)`` or as an object that has those two.
        material: the solid's elastic material, or its conductivity as a number or a 3 x 3 array.
        error: the relative error allowed in the energy under any strain, and so in every modulus.
        symmetry: a symmetry that the solid has, which is checked. By default it is looked for.
        bounds: the cell's low and high corner, ``((x0, y0, z0), (x1, y1, z1))``. What lies outside
            is cut off. The default is a mesh's bounding box, and otherwise the unit cube.
        max_resolution: the most voxels along any axis. By default only the memory limits them.
        device: where the grids are solved.
        progress: print a line on standard error after each grid.

    Warns:
        AccuracyWarning: ``error`` is not met. The result is the best there is, with its own error.
    """
    if not 1e-5 <= (error := arguments.real(error, "error")) < 1:
        raise ValueError(
            f"error is relative: 0.01 is 1%; it must lie in [1e-5, 1), unlike {error:g}"
        )
    if max_resolution is not None:
        arguments.whole_number(max_resolution, "max_resolution")
    cell = _SmoothCell(solid_of(geometry, bounds), material, arguments.device_of(device))
    symmetry, asymmetry = cell.choose_symmetry(symmetry, _FOR_ASYMMETRY * error)
    # These do not fall with the voxels. Moduli change by up to twice as much as the volume.
    fixed = asymmetry + 2 * cell.solid.doubt + _FOR_SOLVES * error
    grids, limit = _Grids(cell, symmetry), "max_resolution= allows no finer grid"
    for edge, shape in _shapes(cell.solid.size):
        if max(shape) > (max_resolution or math.inf):
            break
        try:
            grids.add(shape, _FOR_SOLVES * error)
        except (MemoryError, torch.OutOfMemoryError) as failure:
            if not grids.matrices:
                raise
            limit = f"memory has ended: {str(failure).split(';')[0]}"
            break
        if edge >= _LEAST_EDGE:
            if progress:
                print(f"{_voxels(shape)}: error {grids.error + fixed:.2%}", file=sys.stderr)
            if grids.error <= max(error - fixed, error / 2):
                limit = "the mesh's own flaws allow no less"
                break
    if not grids.matrices:
        raise ValueError(f"max_resolution= must be at least {max(shape)} for this cell")

    notes, found = [*cell.solid.notes, *grids.notes], grids.error + fixed
    if found > error:
        amount = f"may be off by {100 * found:.2g}%" if found < 1 else "may be far off"
        notes.append(
            f"the result {amount}, and {100 * error:.2g}% was asked for: at "
            f"{_voxels(grids.shape)}, {limit}{grids.obstacle}"
        )
        warnings.warn(notes[-1], AccuracyWarning, stacklevel=3)
    C = torch.from_numpy(grids.limit)
    return ShapeResult(C, grids.volume, found, grids.shape, symmetry, tuple(notes))


def _voxels(shape: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, shape))} voxels"


def _shapes(size: Array) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Grids of nearly cubic voxels, each with about as many as a cube of the given edge."""
    proportions = size / np.prod(size) ** (1 / 3)
    for doubling, edge in ((d, e) for d in itertools.count() for e in (16, 20, 24)):
        counts = (max(1, round((edge << doubling) * each / 2 + 1e-3)) for each in proportions)
        yield edge << doubling, tuple(2 * count for count in counts)


class _SmoothCell:
    """A solid of one material, which can be solved on any grid."""

    def __init__(
        self, solid: Solid, material: Material | Coefficients, device: torch.device
    ) -> None:
        self.solid, self._device = solid, device
        self._physics: type[Physics] = Elasticity if isinstance(material, Material) else Conduction
        several = isinstance(material, list | tuple) and np.ndim(material) != 2
        if several or material is None or getattr(material, "ndim", 0) in (1, 3):
            raise TypeError(
                "material must be one elastic material or one conductivity; for several phases, "
                "pass the fields of voxelize to homogenize"
            )
        given: Any = np.array(material) if isinstance(material, list | tuple) else material
        self._constants = self._physics.constants(given)
        # A mesh in float32 has a cube's edges only nearly equal.
        self._is_cube = bool(np.ptp(solid.size) <= 1e-5 * solid.size.max())

    def choose_symmetry(self, promised: str | None, allowed: float) -> tuple[str | None, float]:
        """The symmetry to use, and the error that it adds: at most ``allowed``, unless promised."""
        orbits.check_name(promised)
        if promised and not self.solid.has(promised, promised=True):
            raise ValueError(
                f"the geometry does not have the promised symmetry {promised!r} about the cell's "
                "centre; leave symmetry= out"
            )
        for name in [promised] if promised else orbits.BY_SAVING:
            try:
                Phases(self._constants).check_symmetry(name, torch.float32)
                if orbits.is_cubic(name) and not self._is_cube:
                    raise ValueError(f"symmetry={name!r} needs a cell that is a cube; leave it out")
            except ValueError:
                if promised:
                    raise
                continue
            if promised:
                return name, self._asymmetry(name)
            if self.solid.has(name) and (added := self._asymmetry(name)) <= allowed:
                return name, added
        return None, 0.0

    def _asymmetry(self, symmetry: str) -> float:
        """How much the result changes if a solid that nearly has a symmetry is given it."""
        if (field := self.solid.probe) is None:
            return 0.0
        shape = tuple(field.shape)
        reduced = symmetrized(orbits.reduce(field, symmetry), shape, symmetry)
        true = self.solve(field, shape, None, 1e-5)[0]
        return _extrapolation.distance(self.solve(reduced, shape, symmetry, 1e-5)[0], true)

    def solve(
        self, shares: Tensor, shape: tuple[int, ...], symmetry: str | None, accuracy: float
    ) -> tuple[Array, tuple[str, ...]]:
        """The matrix of a reduced cell, and the solver's notes."""
        size = 1.0 if self._is_cube else self.solid.size.tolist()
        settings = Settings(symmetry, size, None, Solver(accuracy=accuracy))
        cell = ReducedCell(self._physics, shape, self._constants, settings)
        dtype = torch.float32 if accuracy >= 3e-7 else torch.float64
        matrix = cell(shares.to(self._device, dtype)).double().numpy()
        assert cell.solver.report is not None
        return matrix, cell.solver.report.notes


class _Grids:
    """The results of a cell on ever finer grids, and what they say about its limit.

    Attributes:
        shape, volume, notes: those of the finest grid.
        obstacle: the end of a sentence on what that grid does not resolve, if anything.
    """

    def __init__(self, cell: _SmoothCell, symmetry: str | None) -> None:
        self._cell, self._symmetry = cell, symmetry
        self.matrices: list[Array] = []
        self._voxel_sizes: list[float] = []
        self._gap_areas: list[float] = []

    def add(self, shape: tuple[int, ...], error: float) -> None:
        """Solve on this grid, to this relative ``error`` in the softest mode."""
        voxels = math.prod(orbits.reduced_shape(self._symmetry, shape))
        memory.require(VOXEL_BYTES * voxels, memory.HOST, f"a grid of {_voxels(shape)}")
        shares = self._cell.solid.shares(shape, self._symmetry)
        softest = _extrapolation.softest_mode(self.matrices[-1]) if self.matrices else 0
        # A mode without stiffness must only be told from one that has some.
        accuracy = error * softest if softest > _extrapolation.NULL else _extrapolation.NULL / 10
        matrix, notes = self._cell.solve(shares, shape, self._symmetry, min(accuracy, 1e-3))

        self.shape, self.volume = shape, float(shares.mean(dtype=torch.float64))
        mirrored = orbits.has_mirrors(self._symmetry)
        self.notes = (
            [*_shares.notes_on_faces(shares, mirrored), *notes] if self.volume else [_EMPTY]
        )
        if _extrapolation.softest_mode(matrix) <= _extrapolation.NULL:
            self.notes.append(_NULL_MODE)
        self.matrices.append(matrix)
        self._voxel_sizes.append(math.prod(shape) ** (-1 / 3))
        self.limit, self.error = _extrapolation.extrapolated(self._voxel_sizes, self.matrices)
        self._add_unresolved(shares, mirrored)

    def _add_unresolved(self, shares: Tensor, mirrored: bool) -> None:
        """What no grid resolves looks alike on all of them, so the fit cannot see its error."""
        thin, bridged = _shares.unresolved(shares, mirrored)
        self._gap_areas.append(bridged / self._voxel_sizes[-1])
        # That of notches halves with the voxels, and that of a crack stays.
        lasting = self._gap_areas[-1] - 0.8 * max(self._gap_areas[-5:-2], default=0)
        hidden = {"members": 0.1 * thin, "gaps": max(lasting, 0)}
        if spot_checks := self._cell.solid.spot_checks:
            missed = _shares.missed(shares, self.shape, mirrored, *spot_checks)
            hidden["features"] = 3 * missed / max(self.volume, 1e-9)
        self.error += sum(hidden.values())
        worst, self.obstacle = max(hidden, key=hidden.__getitem__), ""
        if hidden[worst] > self.error / 3:
            self.obstacle = f"; some {worst} are thinner than a voxel or two"
