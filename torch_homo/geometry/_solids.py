"""The kinds of smooth geometry behind one interface: a solid in a box, which fills voxels."""

from __future__ import annotations

import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from .._core.arrays import Array
from .._solver.symmetry import orbits
from . import _mesh_input
from ._level_set import positive_shares
from ._orbits import Orbits, symmetry_matrices
from ._rays import inside_shares
from .shapes import Shape

#: A shape, a function ``(x, y, z)`` that is positive in the solid, a mesh, or a mesh's file.
Geometry: TypeAlias = Any
#: The low and the high corner of a box.
Bounds: TypeAlias = Any

#: The memory that finding the shares takes, for each voxel.
VOXEL_BYTES = 24
#: A function's symmetry is tried at this many points, or if it has only a few values, at that many.
_PROBES, _PROBES_OF_STEPS = 1 << 11, 1 << 15
#: A mesh's symmetry and its patches are tried on this grid, with so many rays in each column.
_PROBE_GRID, _PROBE_RAYS = (24, 24, 24), 96
#: By how much a voxel of that grid may differ from its image, through facets and the rays' noise.
_FACETS = 0.08
#: A mesh is refused if its holes leave more than this share of the solid in doubt.
_MOST_DOUBT = 0.01
#: A grid gets about this many rays, within the limits for one column of voxels.
_RAYS, _FEWEST_RAYS, _MOST_RAYS = 40_000, 6, 96


class Solid(ABC):
    """A solid in a box, which is the periodic cell.

    Attributes:
        size: the box's three edges.
        doubt: the share of the solid that the geometry itself leaves open.
        notes: on what had to be guessed.
    """

    size: Array
    doubt = 0.0
    notes: tuple[str, ...] = ()
    #: A field of the whole cell, if :meth:`has` may overlook a slight asymmetry that this shows.
    probe: Tensor | None = None
    #: Random points ``[3, point]`` and whether each is inside, if :meth:`shares` may miss a
    #: feature.
    spot_checks: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def has(self, symmetry: str, promised: bool = False) -> bool:
        """Whether the solid has a symmetry, in fractions of the box. A promise needs less proof."""

    @abstractmethod
    def shares(self, shape: Sequence[int], symmetry: str | None) -> Tensor:
        """The solid's share of each voxel of the reduced cell, in float32 on the host."""


def solid_of(geometry: Geometry, bounds: Bounds | None) -> Solid:
    """The solid that a user's argument describes."""
    box = None if bounds is None else _checked_box(bounds)
    if isinstance(geometry, Shape):
        return _FunctionSolid(geometry.depth_at, box)
    pair = isinstance(geometry, tuple | list) and len(geometry) == 2
    named = hasattr(geometry, "faces") or hasattr(geometry, "to_mesh")
    if pair or named or isinstance(geometry, str | os.PathLike):
        return MeshSolid(_mesh_input.corners_of(geometry), box)
    if callable(geometry):
        return _FunctionSolid(geometry, box)
    raise TypeError(
        "geometry must be a TPMS, a StrutLattice, a function (x, y, z), a mesh's file or "
        f"(vertices, faces), not {type(geometry).__name__}; voxels go to homogenize"
    )


def _checked_box(bounds: Bounds) -> Array:
    try:
        box = np.array(bounds.tolist() if isinstance(bounds, Tensor) else bounds, float)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape != (2, 3) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise ValueError(
            "bounds must be the cell's low and high corner, ((x0, y0, z0), (x1, y1, z1)), "
            f"not {bounds}"
        )
    return box


class _FunctionSolid(Solid):
    def __init__(self, function: Callable[..., Any], box: Array | None) -> None:
        low, high = np.outer([0.0, 1], np.ones(3)) if box is None else box
        self._function, self._low, self.size = function, low[:, None], high - low
        self._dtype = torch.float32
        generator = torch.Generator().manual_seed(0)
        points = torch.rand(
            3, _PROBES_OF_STEPS, generator=generator, dtype=torch.float32, device=memory.HOST
        )
        try:
            values = self._level(points[:, :_PROBES])
        except RuntimeError:  # its own tensors may be float64
            self._dtype = torch.float64
            values = self._level(points[:, :_PROBES])
        # A distance shows a small feature from afar. A function of steps must be hit there.
        self._points = points if len(values.unique()) < _PROBES / 2 else points[:, :_PROBES]
        self._values = self._level(self._points)
        self.spot_checks = self._points, self._values > 0

    def _level(self, points: Tensor) -> Tensor:
        at = points * torch.from_numpy(self.size[:, None]) + torch.from_numpy(self._low)
        result = self._function(*at.to(self._dtype))
        try:
            values = (
                torch.as_tensor(result, device=memory.HOST).detach().broadcast_to(points.shape[1:])
            )
        except (TypeError, ValueError, RuntimeError):
            found = tuple(result.shape) if hasattr(result, "shape") else type(result).__name__
            raise TypeError(
                f"the function must return a tensor with one number for each of the {at.shape[1]} "
                f"points in x, y and z, not {found}"
            ) from None
        if values.isnan().any():
            x, y, z = at[:, values.isnan()][:, 0].tolist()
            raise ValueError(f"the function is NaN at ({x:g}, {y:g}, {z:g}); give it a sign there")
        values = values.double()  # clamping keeps the sign of a huge or a tiny value in float32
        return (values.sign() * values.abs().clamp_(1e-30, 1e30)).float()

    def has(self, symmetry: str, promised: bool = False) -> bool:
        # Each point goes to another of its images, and each operation gets many points.
        matrices = torch.from_numpy(symmetry_matrices(symmetry)[1:])
        matrices = matrices[torch.arange(self._points.shape[1], device=memory.HOST) % len(matrices)]
        images = self._level((matrices * (self._points.T - 0.5)[:, None]).sum(2).T + 0.5)
        if promised:  # the solid may be symmetric where the values are not
            return int(((images > 0) != (self._values > 0)).sum()) <= 1
        slack = 1e-4 * (self._values.abs() + self._values.abs().median())
        return bool(((images - self._values).abs() <= slack).all())

    def shares(self, shape: Sequence[int], symmetry: str | None) -> Tensor:
        return positive_shares(self._level, shape, symmetry)


class MeshSolid(Solid):
    """The inside of triangles ``[corner, axis, triangle]``, by default in their bounding box."""

    def __init__(self, corners: Array, box: Array | None) -> None:
        low, high = (corners.min((0, 2)), corners.max((0, 2))) if box is None else box
        self.size = high - low
        if not self.size.all():
            raise ValueError("the mesh is flat, and encloses nothing; give it a thickness")
        self._corners = (corners - low[:, None]) / self.size[:, None]
        self._in_octant: Array | None = None
        if not _mesh_input.is_closed(self._corners):
            self._mend()

    def _mend(self) -> None:
        self._corners, other = _mesh_input.mended(self._corners)
        gaps = (self.probe - _cast(other, _PROBE_GRID, _PROBE_GRID, _PROBE_RAYS)).abs()
        volume = float(self.probe.sum())
        self.doubt = float(gaps.sum()) / volume if volume else 1.0
        if self.doubt > _MOST_DOUBT:
            raise ValueError(
                "the mesh is not closed, and its holes are too large to tell the inside from the "
                "outside; export a solid, with caps where the cell's faces cut it"
            )
        self.notes = ("the mesh had holes, cracks or turned triangles, which were mended",)

    @functools.cached_property
    def probe(self) -> Tensor:  # type: ignore[override]
        return _cast(self._corners, _PROBE_GRID, _PROBE_GRID, _PROBE_RAYS)

    def has(self, symmetry: str, promised: bool = False) -> bool:
        pairs = orbits.images(self.probe, symmetry)
        return all((part - image).abs().max() <= _FACETS for _, part, image in pairs)

    def shares(self, shape: Sequence[int], symmetry: str | None) -> Tensor:
        corners, reduced = self._corners, orbits.reduced_shape(symmetry, shape)
        if orbits.has_mirrors(symmetry) and not any(n % 2 for n in shape):
            if self._in_octant is None:
                self._in_octant = corners.compress((corners[:, :2].min(0) < 0.5).all(0), 2)
            corners = self._in_octant
        rays = min(max(_RAYS / (reduced[0] * reduced[1]), _FEWEST_RAYS), _MOST_RAYS)
        return symmetrized(_cast(corners, shape, reduced, rays), shape, symmetry)


def _cast(corners: Array, shape: Sequence[int], reduced: Sequence[int], rays: float) -> Tensor:
    return torch.from_numpy(inside_shares(corners * np.array(shape)[:, None], reduced, rays))


def symmetrized(reduced: Tensor, shape: Sequence[int], symmetry: str | None) -> Tensor:
    """A nearly symmetric field, from one voxel of each orbit. A mean would blur its surface."""
    cell = Orbits(shape, symmetry, memory.HOST)
    return cell.spread(cell.pick(reduced))
