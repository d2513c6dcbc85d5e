"""A voxel field together with the metadata of its file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field, as_tensor

Array = NDArray[Any]
DType = np.dtype[Any]
#: The lengths of a voxel's or a cell's edges along x, y and z; None if they are not known.
Edges = tuple[float, ...] | None
#: A cell's size as the user gives it: one length, three lengths, or None.
CellSize = float | Sequence[float] | None

#: torch supports few operations on these types, so they are widened. No value changes.
_WIDER = {"uint16": np.int32, "uint32": np.int64, "uint64": np.int64, "float16": np.float32}


@dataclass(frozen=True, eq=False)
class Volume:
    """A field with the metadata of its file, as :func:`read` returns it.

    :func:`save` accepts one too, and writes as much of the metadata as the format can hold.

    Attributes:
        values: the values as a NumPy array ``[x, y, z]``, in the type that the file stores.
        name: the name of the dataset, grid or array, if it has one.
        voxel_size: a voxel's edges ``(x, y, z)`` in the file's unit, if the file gives them.
        level_set: whether the values are signed distances, negative inside the solid.
        analysis: the kind of analysis that a chfem ``.nf`` sidecar states: ``"conduction"``,
            ``"elasticity"`` or ``"permeability"``.
        materials: the sidecar's material constants for each label: ``(conductivity,)``,
            ``(young, poisson)``, or an empty tuple.
        notes: remarks on how the file was interpreted, to be shown to the user.
        unit: that of ``voxel_size``, such as ``"mm"`` or ``"um"``, if the file names one.
        voxel_size_source: where ``voxel_size`` comes from, such as ``"the ImageJ metadata"``.
        directions: the unit vectors of x, y and z in the file's space, if it gives them. A
            patient's space is that of DICOM and ITK: left, posterior, superior.
        expansion: the sidecar's coefficient of thermal expansion for each label, if it has any.
    """

    values: Array
    name: str | None = None
    voxel_size: Edges = None
    level_set: bool = False
    analysis: str | None = None
    materials: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    unit: str | None = None
    voxel_size_source: str | None = None
    directions: tuple[tuple[float, ...], ...] | None = None
    expansion: Mapping[int, float] | None = None

    @property
    def cell_size(self) -> Edges:
        """The cell's edges ``(x, y, z)``, for the ``cell_size`` argument of :func:`homogenize`."""
        if self.voxel_size is None:
            return None
        return tuple(h * n for h, n in zip(self.voxel_size, self.values.shape, strict=True))

    def tensor(self) -> Tensor:
        """The values as a contiguous tensor ``[x, y, z]``, widened if torch lacks the type."""
        values = self.values
        if values.itemsize > 8 or (values.dtype.name == "uint64" and values.max() >= 2**63):
            return as_tensor(values.astype(np.float64))
        wider = _WIDER.get(values.dtype.name)
        return as_tensor(values.astype(wider, order="C") if wider else values)


def valid_edges(sizes: Any) -> Edges:
    """``sizes`` from a file's header as a voxel's edges, or None unless it is three lengths.

    Edges that differ only by the header's rounding are made equal.
    """
    try:
        edges = np.abs(np.asarray(sizes, np.float64)).reshape(3)
    except (TypeError, ValueError):
        return None
    if not (np.isfinite(edges).all() and edges.min() > 0):
        return None
    if np.ptp(edges) < 1e-6 * edges.max():
        edges[:] = edges[0]
    return tuple(edges.tolist())


def as_array(values: Field, name: str) -> Array:
    """A field ``[..., x, y, z]`` as a NumPy array, in a type that every format can store."""
    arguments.describe(values, name)
    if isinstance(values, Tensor):
        narrow = values.is_floating_point() and values.itemsize < 4
        return (values.to(torch.float32) if narrow else values).numpy(force=True)
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.asarray(values, dtype)


def lengths(size: CellSize, name: str) -> Array:
    """The argument ``name`` as an array of one positive length or three."""
    sizes = np.ravel(np.asarray(size, object))
    if sizes.size not in (1, 3):
        raise ValueError(f"{name} must be one length or three (x, y, z), not {size!r}")
    return np.array([arguments.positive(length, name) for length in sizes])


def voxel_size_of(cell_size: CellSize, shape: Sequence[int]) -> Edges:
    """The edges of one voxel in a cell of ``shape`` voxels; None if ``cell_size`` is None."""
    return None if cell_size is None else valid_edges(lengths(cell_size, "cell_size") / shape)


def resized(volume: Volume, voxel_size: Edges, source: str) -> Volume:
    """``volume`` with a voxel size from the user, which need not be in the file's unit."""
    return replace(volume, voxel_size=voxel_size, voxel_size_source=source, unit=None)


def as_volume(source: Field | Volume, name: str | None, cell_size: CellSize) -> Volume:
    """Check a field that is about to be written, and attach its name and its voxel size."""
    values = as_array(source.values if isinstance(source, Volume) else source, "field")
    if values.ndim != 3:
        raise ValueError(
            f"a file holds one field [x, y, z], but the shape is {values.shape}; save each by "
            "itself, or all to a .vti with save_fields"
        )
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}")
    volume = source if isinstance(source, Volume) else Volume(values)
    if cell_size is not None:
        volume = resized(volume, voxel_size_of(cell_size, values.shape), "cell_size")
    label = "".join(each if each.isprintable() else " " for each in name or volume.name or "")
    # Some formats store the voxel size as an array named "voxel_size", so a field cannot be.
    usable = label.strip("/. ") and label != "voxel_size"
    return replace(volume, values=values, name=label if usable else None)
