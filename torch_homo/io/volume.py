"""A field together with what its file says about it."""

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

#: torch can hardly compute with these types, so they are widened, which keeps every value.
_WIDER = {"uint16": np.int32, "uint32": np.int64, "uint64": np.int64, "float16": np.float32}


@dataclass(frozen=True, eq=False)
class Volume:
    """What :func:`read` finds in a file. :func:`save` takes one too, and keeps what it can.

    Attributes:
        values: a NumPy array ``[x, y, z]`` of the stored values, in the stored type.
        name: the name of the dataset, grid or array, if it has one.
        voxel_size: a voxel's edges ``(x, y, z)`` in the file's unit, if the file gives them.
        level_set: whether the values are signed distances, negative inside the solid.
        analysis: what a chfem sidecar's materials are for: ``"conduction"``, ``"elasticity"`` or
            ``"permeability"``.
        materials: that sidecar's numbers for each label: ``(conductivity,)``,
            ``(young, poisson)`` or none.
        notes: anything that a user of the values should know.
    """

    values: Array
    name: str | None = None
    voxel_size: tuple[float, ...] | None = None
    level_set: bool = False
    analysis: str | None = None
    materials: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def cell_size(self) -> tuple[float, ...] | None:
        """The cell's edges, as :func:`homogenize` takes them."""
        if self.voxel_size is None:
            return None
        return tuple(h * n for h, n in zip(self.voxel_size, self.values.shape, strict=True))

    def tensor(self) -> Tensor:
        """The values as a contiguous tensor."""
        values = self.values
        if values.itemsize > 8 or (values.dtype.name == "uint64" and values.max() >= 2**63):
            return as_tensor(values.astype(np.float64))
        wider = _WIDER.get(values.dtype.name)
        return as_tensor(values.astype(wider, order="C") if wider else values)


def voxel_edges(sizes: Any) -> tuple[float, ...] | None:
    """Three lengths from a header, or None if it holds something else.

    Edges that differ only by a header's rounding are made equal.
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
    """``[..., x, y, z]`` as a NumPy array on the host, in a type that every format has."""
    arguments.describe(values, name)
    if isinstance(values, Tensor):
        narrow = values.is_floating_point() and values.itemsize < 4
        return (values.to(torch.float32) if narrow else values).numpy(force=True)
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.asarray(values, dtype)


def edges_of(cell_size: float | Sequence[float], shape: Sequence[int]) -> tuple[float, ...] | None:
    """A voxel's edges in a cell of ``shape``, whose own edges are one length or three."""
    sizes = np.ravel(np.asarray(cell_size, object))
    if sizes.size not in (1, 3):
        raise ValueError(f"cell_size must be one length or three (x, y, z), not {cell_size!r}")
    return voxel_edges(np.array([arguments.positive(size, "cell_size") for size in sizes]) / shape)


def as_volume(
    source: Field | Volume, name: str | None, cell_size: float | Sequence[float] | None
) -> Volume:
    """One field that is about to be written."""
    values = as_array(source.values if isinstance(source, Volume) else source, "field")
    if values.ndim != 3:
        raise ValueError(
            f"a file holds one field [x, y, z], but the shape is {values.shape}; save each by "
            "itself, or all to a .vti with save_fields"
        )
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}")
    volume = replace(source, values=values) if isinstance(source, Volume) else Volume(values)
    edges = volume.voxel_size if cell_size is None else edges_of(cell_size, values.shape)
    label = "".join(each if each.isprintable() else " " for each in name or volume.name or "")
    usable = label.strip("/. ") and label != "voxel_size"  # some formats keep an array of that name
    return replace(volume, name=label if usable else None, voxel_size=edges)
