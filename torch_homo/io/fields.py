"""``load`` and ``save``: a voxel field from or to a file."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, vti_writer
from .._core.arguments import Field
from .._core.atomic import PathLike
from .._distributed import dtensor
from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from ._formats import formats
from ._request import MAX_VOXELS, BadFile, Request, option, size_text
from .volume import Volume, as_array, as_volume, edges_of


def load(path: PathLike, *, mesh: Any = None, **options: Any) -> Tensor:
    """The field in a file or a folder of slices: a tensor ``[x, y, z]`` of the values as stored.

    The options are those of :func:`read`, which also returns what else the file says. With a
    ``DeviceMesh`` of one dimension, each rank reads its slab of a DTensor that is sharded along x.
    """
    if mesh is None:
        return read(path, **options).tensor()
    ranks = Ranks(mesh.get_group())
    with ranks.together():
        slab = read(path, ranks=ranks, **options).tensor().to(mesh.device_type)
    ranks.agree(file=f"{slab.dtype} planes of {size_text(slab.shape[1:])} voxels")
    return dtensor.from_slab(slab, Slabs.holding(len(slab), ranks), mesh)


def read(
    path: PathLike,
    *,
    dataset: str | None = None,
    channel: int | None = None,
    extrude: int | None = None,
    axes: str | None = None,
    shape: int | Sequence[int] | None = None,
    dtype: Any = None,
    format: str | None = None,
    max_voxels: int = MAX_VOXELS,
    ranks: Ranks = ALONE,
) -> Volume:
    """A field with its voxel size, its materials and whether it is a level set.

    Args:
        path: an OpenVDB, NumPy, TIFF, raw, HDF5, MATLAB or VTK image file, or a folder of slices.
        dataset: which dataset, grid, array or variable, if the file has several.
        channel: which component of colour or vector data, from 0.
        extrude: repeat a 2D image this many times along z.
        axes: the stored axes, slowest first, such as ``"zyx"``, if not in the format's usual order.
        shape: ``(nx, ny, nz)`` of a raw file, or of an OpenVDB cell that starts at the index 0.
        dtype: a raw file's type, such as ``"uint16"``, or ``">u2"`` if it is big-endian.
        format: the format, if the contents should not decide.
        max_voxels: a file that claims more is refused before anything is allocated.
        ranks: the values are this rank's slab along x, as ``Slabs.deal`` gives it. Of a ``.npy``,
            raw, HDF5 or TIFF file or a folder of slices no more than that is held.

    Raises:
        ValueError: the file is damaged, or needs one of the options; the message says which.
    """
    request = Request(
        None if dataset is None else str(dataset),
        channel,
        extrude,
        axes,
        None if shape is None else arguments.grid_shape(shape, "shape"),
        None if dtype is None else _raw_type(dtype),
        max_voxels,
        ranks,
    )
    file = Path(path)
    try:
        name = formats.named(format) if format else formats.of_content(file, shape is not None)
        file.stat()
        for unused, given in (
            (option("dataset", "NAME"), dataset is not None and not formats.FORMATS[name].named),
            (option("shape", "NXxNYxNZ"), shape is not None and name not in ("raw", "vdb")),
            (option("dtype", "TYPE"), dtype is not None and name != "raw"),
        ):
            if given:
                raise BadFile(f"is in the format {name}, which has no use for {unused}")
        return _slab(formats.FORMATS[name], file, request)
    except BadFile as error:
        raise ValueError(f"{os.fspath(path)} {error}") from error.__cause__


def _slab(kind: formats.Format, file: Path, request: Request) -> Volume:
    if kind.in_slabs or request.ranks.size == 1:
        return kind.read(file, request)
    whole = kind.read(file, dataclasses.replace(request, ranks=ALONE))
    return dataclasses.replace(whole, values=whole.values[request.planes(len(whole.values))].copy())


def save(
    path: PathLike,
    field: Field | Volume,
    *,
    name: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    format: str | None = None,
) -> None:
    """Write a field ``[x, y, z]``. A failure leaves an earlier file whole; folders are made.

    Args:
        path: its extension gives the format. A name that ends in ``/`` is a folder of slices.
        field: a tensor, a NumPy array, or what :func:`read` returned.
        name: the name of the grid, dataset or array; ``"density"`` by default.
        cell_size: the cell's edges, or one length for a cube, for the formats that keep a size.
        format: the format, if the extension should not decide.
    """
    volume = as_volume(field, name, cell_size)
    chosen = formats.named(format) if format else formats.of_name(path)
    write = formats.FORMATS[chosen].write if chosen else None
    if write is None:
        raise ValueError(
            f"the name {os.fspath(path)} gives no format; end it in one of "
            f"{', '.join(formats.SUFFIXES)}, or in / for a folder of slices"
        )
    write(Path(path), volume)


def save_fields(
    path: PathLike, fields: Mapping[str, Field], cell_size: float | Sequence[float] | None = None
) -> None:
    """Write named fields ``[component..., x, y, z]`` of one cell to a ``.vti`` file, for ParaView.

    Three components are labelled x, y, z, and six xx, yy, zz, yz, xz, xy.
    """
    if Path(path).suffix.lower() != ".vti":
        raise ValueError(f"several fields go into a .vti file, not into {os.fspath(path)}")
    if not isinstance(fields, Mapping) or not all(isinstance(n, str) and n for n in fields):
        raise TypeError("fields must be a dictionary from names to fields")
    arrays = {name: as_array(field, f"the field {name!r}") for name, field in fields.items()}
    grids = {values.shape[-3:] for values in arrays.values()}
    if len(grids) != 1:
        shapes = {name: values.shape for name, values in arrays.items()}
        raise ValueError(f"fields must hold fields [component..., x, y, z] of one cell: {shapes}")
    edges = None if cell_size is None else edges_of(cell_size, grids.pop())
    vti_writer.write_arrays(Path(path), arrays, edges)


def _raw_type(dtype: Any) -> np.dtype[Any]:
    """Little-endian, unless it says otherwise."""
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
    try:
        # NumPy takes "float" and "int" for 64 bits, and C and image programs for 32.
        found = None if isinstance(name, str) and name in ("float", "int") else np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        found = None
    if found is None or found.kind not in "biuf":
        raise ValueError(
            f"dtype must be such as uint8, uint16, float32 or >u2 (big-endian), not {dtype!r}"
        )
    return found.newbyteorder("<") if found.byteorder == "=" else found
