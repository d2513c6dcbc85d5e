"""``torch-homo homogenize`` for a mesh, which is solved as the smooth solid that it is."""

from __future__ import annotations

import math
import re
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ..._solver.report import AccuracyWarning
from ...design.interpolation import binarize
from ...geometry._mesh_input import corners_of
from ...geometry.smooth_cell import homogenize_shape
from ...geometry.voxelizing import voxelize
from ...io import Volume
from ...io._errors import size_text
from ...physics._physics import PHYSICS
from ...physics._settings import Settings
from ...physics.strength import yielding
from ...scans._assignment import Assignment
from ...scans.result import ScanResult, transport_of
from .._flags import SYMMETRIES, finite_number, positive_number
from .._messages import in_flags
from .._strength import strengths_of
from . import material_flags
from .results import Results, constants_of, describe_phase

#: The flags for a field that serve a mesh too.
SHARED_FLAGS = ("physics", "young", "poisson", "material", "conductivity", "symmetry", "device")

_DEFAULT_ERROR, _PICTURE_VOXELS = 0.01, 128


def add_flags(parser: ArgumentParser) -> None:
    about = "The mesh is solved on finer and finer voxels, with any symmetry that is found in it."
    add = parser.add_argument_group("a mesh (.stl, .obj, .ply, .3mf)", about).add_argument
    text = f"the relative error allowed in any modulus (default: {_DEFAULT_ERROR})"
    add("--error", type=positive_number, metavar="SHARE", help=text)
    text = "the cell, as X0:X1,Y0:Y1,Z0:Z1 or one range for all (default: the bounding box)"
    add("--bounds", type=_bounds, metavar="BOX", help=text)
    text = "the most voxels along an axis (default: as many as fit in memory)"
    add("--max-resolution", type=int, metavar="N", help=text)


def _bounds(text: str) -> list[tuple[float, ...]]:
    """The low corner and the high one."""
    if not re.fullmatch(r"[^:,]+:[^:,]+((,[^:,]+:[^:,]+){2})?", text):
        raise ArgumentTypeError(f"expected ranges such as 0:10,0:10,0:5 or 0:10, not {text!r}")
    ranges = [list(map(finite_number, part.split(":"))) for part in text.split(",")]
    return list(zip(*ranges * (3 // len(ranges)), strict=True))


class ShapeResults(Results):
    """Solves the mesh in ``options.file``."""

    def __init__(self, options: Namespace, materials: Assignment) -> None:
        self._solid, corners = materials.solid(), corners_of(options.file)
        points = corners.transpose(2, 0, 1).reshape(-1, 3)
        self._mesh = points, np.arange(len(points)).reshape(-1, 3)
        self._voxels: Tensor | None = None  # those of the strength
        found = {}
        with in_flags(), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the notes have it
            for physics in map(PHYSICS.__getitem__, materials.physics):
                found[physics.gives[0]] = homogenize_shape(
                    self._mesh,
                    getattr(self._solid, physics.needs[0]),
                    error=options.error or _DEFAULT_ERROR,
                    symmetry=SYMMETRIES[options.symmetry],
                    bounds=options.bounds,
                    max_resolution=options.max_resolution,
                    device=options.device,
                    progress=not options.quiet,
                )
        finest = max(found.values(), key=lambda each: each.resolution)
        tensors = {name: each.C for name, each in found.items()}
        if (k := tensors.get("conductivity")) is not None:
            tensors |= transport_of(k, self._solid.conductivity, finest.volume)
        notes = [*materials.notes, *(text for each in found.values() for text in each.notes)]
        settings: dict[str, Any] = {
            "file": options.file,
            "physics": list(materials.physics),
            "error": max(each.error for each in found.values()),
            "shape": list(finest.resolution),
            "volume": finest.volume,
            "material": constants_of(self._solid),
            "bounds": options.bounds or [points.min(0).tolist(), points.max(0).tolist()],
            "symmetry": finest.symmetry,
        }
        result = ScanResult(tuple(dict.fromkeys(notes)), **tensors)  # type: ignore[arg-type]
        super().__init__(result, options, settings, self._solid)

    def _head(self) -> Iterator[str]:
        low, high = self._settings["bounds"]
        size = " x ".join(f"{b - a:.6g}" for a, b in zip(low, high, strict=True))
        solid = describe_phase(self._solid)
        yield f"{self._options.file}: a cell of {size}, of a solid with {solid}"
        voxels, error = size_text(self._settings["shape"]), self._settings["error"]
        yield f"{'estimated error':22}{100 * error:.2g}%, from grids of up to {voxels} voxels"

    def add_strength(self, yield_stress: float) -> None:
        """A peak stress has no limit that could be fitted, so it is that of one grid."""
        options, (low, high) = self._options, self._settings["bounds"]
        most = options.max_resolution or math.inf
        edge = min(max(_PICTURE_VOXELS, *self._settings["shape"]), most)
        shares = voxelize(self._mesh, int(edge), bounds=options.bounds, fractions=True)
        symmetry = self._settings["symmetry"]
        self._voxels = binarize(shares, min(shares.mean().item(), 1), symmetry)
        settings = Settings(symmetry, np.subtract(high, low).tolist())
        field, material = self._voxels.to(options.device), self._solid.material
        assert material is not None
        with in_flags():
            self.strength = strengths_of(
                lambda stress: yielding(field, stress, material, yield_stress, settings)
            )

    def _strength_rows(self) -> dict[str, list[float]]:
        if self.strength is None or self._voxels is None:
            return {}
        return {size_text(self._voxels.shape): self.strength.values}

    def _for_report(self, settings: dict[str, Any], notes: list[str]) -> Tensor:
        if self._voxels is not None:
            return self._voxels
        return voxelize(self._mesh, _PICTURE_VOXELS, bounds=self._options.bounds)


def materials_of(options: Namespace) -> Assignment:
    """The one solid that the flags describe."""
    if material_flags.names_labels(options):
        raise ValueError("a mesh is one solid, and has no labels; leave out LABELS=")
    if "expansion" in (options.physics or ()):
        raise ValueError("a mesh is one solid, and expands as that does; leave out its expansion")
    given = material_flags.arguments(options)
    physics, _ = given.pop("physics"), given.pop("materials_from")
    with in_flags():
        materials = Assignment(Volume(np.ones((1, 1, 1))), physics, given, None, False)
        if not all(getattr(materials.solid(), name) for name in materials.needs):
            raise ValueError("the mesh's solid is void; give it a stiffness or a conductivity")
    return materials
