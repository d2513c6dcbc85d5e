"""Conversion to and from the grids of OpenVDB's own Python module, where that is installed."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from ._errors import BadFile
from ._formats.vdb.reader import SCALAR_TYPES, cell_box
from ._formats.vdb.writer import background_of, single_precision
from ._request import MAX_VOXELS, Request
from .volume import CellSize, Volume, as_volume


def to_openvdb(
    field: Field | Volume, *, name: str | None = None, cell_size: CellSize = None
) -> Any:
    """Convert a field to a ``FloatGrid`` of the module ``openvdb`` or ``pyopenvdb``.

    Every voxel is active, and the first one has the index (0, 0, 0).

    Args:
        field: a tensor or a NumPy array ``[x, y, z]``, or a :class:`Volume`.
        name: the grid's name; ``"density"`` by default.
        cell_size: the cell's three edges, or one length for a cube.
    """
    volume = as_volume(field, name, cell_size)
    openvdb = _module()
    # copyFromArray leaves values that equal the background inactive, which would lose void borders.
    # So the grid starts with a background that no value has.
    grid = openvdb.FloatGrid(float(np.finfo(np.float32).max))
    grid.copyFromArray(np.require(single_precision(volume.values), requirements="W"))
    grid.background = background_of(volume)
    grid.name = volume.name or "density"
    grid.gridClass = "level set" if volume.level_set else "fog volume"
    h = np.array(volume.voxel_size or (1.0, 1.0, 1.0))
    matrix = np.diag([*h, 1.0])
    matrix[3, :3] = h / 2
    grid.transform = openvdb.createLinearTransform(matrix.tolist())
    return grid


def from_openvdb(
    grid: Any, *, shape: int | Sequence[int] | None = None, max_voxels: int = MAX_VOXELS
) -> Tensor:
    """Convert a scalar OpenVDB grid to a tensor ``[x, y, z]``.

    Args:
        grid: a grid of the module ``openvdb`` or ``pyopenvdb``.
        shape: the cell's size ``(nx, ny, nz)``, counted from index 0. By default the cell is the
            bounding box of the active voxels.
        max_voxels: the size limit; a larger cell is refused.
    """
    kind = getattr(grid, "valueTypeName", type(grid).__name__)
    if not hasattr(grid, "copyToArray") or kind not in SCALAR_TYPES:
        raise TypeError(f"grid must be an OpenVDB grid of scalars, but its type is {kind}")
    stated = None if shape is None else arguments.grid_shape(shape, "shape")
    request, dtype = Request(shape=stated, max_voxels=max_voxels), np.dtype(SCALAR_TYPES[kind])
    first, last = np.array(grid.evalActiveVoxelBoundingBox(), np.int64)
    try:
        low, high = cell_box((first, last + 1) if (first <= last).all() else None, request)
        request.check_size((high - low).tolist(), dtype.itemsize)
    except BadFile as error:
        raise ValueError(f"the grid {error}") from None
    values = np.zeros(high - low, dtype)
    grid.copyToArray(values, ijk=tuple(low.tolist()))
    return Volume(values).tensor()


def _module() -> Any:
    for name in ("openvdb", "pyopenvdb"):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError:
            continue
    raise ModuleNotFoundError(
        "to_openvdb needs OpenVDB's Python module, openvdb or pyopenvdb (`conda install -c "
        "conda-forge openvdb`); save(path, field) writes a .vdb file without it"
    )
