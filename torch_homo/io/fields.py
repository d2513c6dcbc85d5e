"""The public functions that read a voxel field from a file and write one to a file."""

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
from ._errors import BadFile, option, size_text
from ._formats import formats
from ._request import MAX_VOXELS, Request
from .volume import CellSize, DType, Volume, as_array, as_volume, voxel_size_of


def load(path: PathLike, *, mesh: Any = None, **options: Any) -> Tensor:
    """Read the field in a file or in a folder of slices, as a tensor ``[x, y, z]``.

    The values are those that the file stores, with any slope and intercept that it states.

    Args:
        path: the file or the folder.
        mesh: a one-dimensional ``DeviceMesh``. Each rank then reads only its slab, and the result
            is a DTensor that is sharded along x.
        options: those of :func:`read`, which also returns the file's metadata.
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
    offset: int | None = None,
) -> Volume:
    """Read a field ``[x, y, z]`` with its metadata, such as its voxel size and its materials.

    Args:
        path: an OpenVDB, NumPy, TIFF, raw, HDF5, MATLAB, VTK image, NIfTI, NRRD, MetaImage, MRC or
            DICOM file, or a folder of slices.
        dataset: the name of the dataset, grid, array or variable, if the file has several.
        channel: the component to read from colour or vector data, counted from 0.
        extrude: the number of times to repeat a 2D image along z.
        axes: the order of the stored axes, slowest first, such as ``"zyx"``. It is needed only if
            that is not the format's usual order.
        shape: the size ``(nx, ny, nz)`` of a raw file, or of an OpenVDB cell that starts at
            index 0.
        dtype: the type of a raw file's values, such as ``"uint16"``, or ``">u2"`` for big-endian.
        format: the file's format. By default it is detected from the contents.
        max_voxels: the size limit. A file that claims more voxels is refused before anything is
            allocated.
        ranks: the processes that share the field. Each gets only its slab along x, as
            ``Slabs.deal`` divides it. For ``.npy``, raw, HDF5 and TIFF files and for folders of
            slices, a rank never holds more than its slab.
        offset: the number of bytes before a raw file's values.

    Raises:
        ValueError: the file is damaged, or needs one of the options; the message says which.
    """
    dataset = None if dataset is None else str(dataset)
    shape = None if shape is None else arguments.grid_shape(shape, "shape")
    dtype = None if dtype is None else _raw_type(dtype)
    request = Request(dataset, channel, extrude, axes, shape, dtype, max_voxels, ranks, offset)
    file = Path(path)
    try:
        name = formats.named(format) if format else formats.of_content(file, shape is not None)
        file.stat()  # a missing file raises FileNotFoundError, whatever the format
        for key in ("dataset", "shape", "dtype", "offset"):
            if getattr(request, key) is not None and key not in formats.FORMATS[name].options:
                raise BadFile(f"is in the format {name}, which has no use for {option(key)}")
        return _read_own_part(formats.FORMATS[name], file, request)
    except BadFile as error:
        raise ValueError(f"{os.fspath(path)} {error}") from error.__cause__


def _read_own_part(kind: formats.Format, file: Path, request: Request) -> Volume:
    """Read the field, or this rank's slab. Some formats must be read whole and then cut."""
    if kind.in_slabs or request.ranks.size == 1:
        return kind.read(file, request).volume()
    whole = kind.read(file, dataclasses.replace(request, ranks=ALONE)).volume()
    return dataclasses.replace(whole, values=whole.values[request.planes(len(whole.values))].copy())


def save(
    path: PathLike,
    field: Field | Volume,
    *,
    name: str | None = None,
    cell_size: CellSize = None,
    format: str | None = None,
) -> None:
    """Write one field to a file or to a folder of slices.

    Missing folders are created. If writing fails, an earlier file of that name is left intact.

    Args:
        path: the file, whose extension selects the format. A path that ends in ``/`` is a folder of
            TIFF slices.
        field: a tensor or a NumPy array ``[x, y, z]``, or a :class:`Volume` from :func:`read`.
        name: the name of the grid, dataset or array; ``"density"`` by default.
        cell_size: the cell's three edges, or one length for a cube. Formats that have no voxel size
            ignore it.
        format: the format, if the extension should not select it.
    """
    volume = as_volume(field, name, cell_size)
    chosen = formats.named(format) if format else formats.of_name(path)
    write = formats.FORMATS[chosen].write if chosen else None
    if chosen and write is None:
        raise ValueError(
            f"the format {chosen} is only read; write one of {', '.join(formats.SUFFIXES)}"
        )
    if write is None:
        raise ValueError(
            f"the name {os.fspath(path)} gives no format; end it in one of "
            f"{', '.join(formats.SUFFIXES)}, or in / for a folder of slices"
        )
    try:
        write(Path(path), volume)
    except BadFile as error:
        raise ValueError(f"{os.fspath(path)} {error}") from error.__cause__


def save_fields(path: PathLike, fields: Mapping[str, Field], cell_size: CellSize = None) -> None:
    """Write several fields of one cell to a ``.vti`` file, for ParaView.

    Args:
        path: the ``.vti`` file.
        fields: the fields by name, each ``[component..., x, y, z]``. Six components are a tensor
            in Voigt order, and are written in VTK's. If they are named ``"strain"``, their
            engineering shears are halved, so that ParaView's principal strains are right.
        cell_size: the cell's three edges, or one length for a cube.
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
    vti_writer.write_arrays(Path(path), arrays, voxel_size_of(cell_size, grids.pop()))


def _raw_type(dtype: Any) -> DType:
    """The NumPy type that ``dtype`` names. It is little-endian unless it says otherwise."""
    name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
    try:
        # "float" and "int" are ambiguous: 64 bits in NumPy, but 32 in C and in image programs.
        found = None if isinstance(name, str) and name in ("float", "int") else np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        found = None
    if found is None or found.kind not in "biuf":
        raise ValueError(
            f"dtype must be such as uint8, uint16, float32 or >u2 (big-endian), not {dtype!r}"
        )
    return found.newbyteorder("<") if found.byteorder == "=" else found
