"""Raw values, after a header or with none: x runs fastest, then y, then z."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing
from .._contents import Contents, Layout
from .._errors import COPY_AGAIN, BadFile, option, size_text
from .._request import Request
from .._spacing import Spacing
from ..volume import Array, DType, Volume
from . import blocks, metaimage, nrrd, sidecar

_BYTE = np.dtype("uint8")
#: The formats whose header may be a file of its own, and names the raw file.
_DETACHED = {".mhd": metaimage, ".nhdr": nrrd}


def companion(path: Path, suffix: str) -> Path | None:
    """The existing file that is named like ``path`` but ends in ``suffix``, in either case."""
    names = (stem + end for stem in (path.stem, path.name) for end in (suffix, suffix.upper()))
    return next((file for name in names if (file := path.parent / name).is_file()), None)


def detached_header(path: Path) -> Path | None:
    """The ``.mhd`` or ``.nhdr`` in the same folder that names ``path`` as its values."""
    headers = (file for file in path.parent.glob("*") if file.suffix.lower() in _DETACHED)
    for header in sorted(headers, key=lambda file: (file.stem != path.stem, file.name)):
        if _DETACHED[header.suffix.lower()].data_file(blocks.header_text(header)) == path.name:
            return header
    return None


def read(path: Path, request: Request) -> Contents:
    header = companion(path, ".nf")
    if path.suffix.lower() == ".nf":
        if (data := companion(path, ".raw")) is None:
            raise BadFile(f"is a sidecar, and its values are missing; put {path.stem}.raw by it")
        header, path = path, data
    if header and not (request.shape and request.dtype is not None):
        return _with_sidecar(path, header, request)
    notes = []
    if header := detached_header(path):
        try:
            return _with_header(header, request)
        except BadFile as error:
            if request.shape is None:
                raise BadFile(f"has a header, {header.name}, that {error}") from error
            notes = [f"{header.name} and its voxel size are not used, since it {error}"]
    if request.shape is None:
        raise BadFile(
            f"is raw data with no {path.stem}.nf or {path.stem}.mhd beside it; state its size with "
            f"{option('shape')} and its type with {option('dtype')}"
        )
    dtype = _BYTE if request.dtype is None else request.dtype
    return Contents(*_values(path, request.shape, dtype, request), spacing=None, notes=notes)


def write(path: Path, volume: Volume) -> None:
    if volume.voxel_size is not None and len(set(volume.voxel_size)) > 1:
        raise ValueError(
            f"the voxels are not cubes, which the sidecar of {path} cannot say; "
            "use .mhd, .vti, .vdb, .h5 or .tif"
        )
    values, dtype = blocks.bytes_of(volume.values)
    with replacing(path.with_suffix(".nf")) as header, replacing(path) as data:
        header.write_text(sidecar.text_of(volume, dtype), encoding="ascii")
        data.write_bytes(values)


def _with_header(header: Path, request: Request) -> Contents:
    found: Contents = _DETACHED[header.suffix.lower()].read(header, request)
    sizes = dict(zip(found.layout.labels, found.layout.shape, strict=True))
    shape, dtype = tuple(sizes[axis] for axis in "xyz" if axis in sizes), found.layout.dtype
    other_type = request.dtype is not None and request.dtype != dtype
    if request.shape not in (None, shape) or other_type or request.offset:
        raise BadFile(f"describes {size_text(shape)} voxels of {dtype}, unlike the options")
    return found


def _with_sidecar(path: Path, header: Path, request: Request) -> Contents:
    stated = sidecar.read(header)
    shape, dtype, notes = request.shape or stated.shape, stated.dtype, stated.notes
    if request.dtype is not None:
        dtype = request.dtype
    elif dtype.itemsize > 1 and path.stat().st_size - (request.offset or 0) == math.prod(shape):
        # chfem's raw file always has 8 bits. Only ours have the type that %data_type names.
        dtype = _BYTE
        notes = [*notes, "%data_type is that of chfem's file of densities, which is not read"]
    spacing = None if stated.voxel_size is None else Spacing(stated.voxel_size, header.name)
    more = {key: getattr(stated, key) for key in ("analysis", "materials", "expansion")}
    return Contents(*_values(path, shape, dtype, request), spacing, notes=notes, more=more)


def _values(
    path: Path, shape: tuple[int, ...], dtype: DType, request: Request
) -> tuple[Layout, Array]:
    request.check_size(shape, dtype.itemsize)
    # ``shape`` is always in the order x, y, z, whichever of these axes runs fastest in the file.
    order = request.axes or "zyx"[-len(shape) :]
    if sorted(order) != list("xyz"[: len(shape)]):
        raise BadFile(f"has the shape {shape}, which does not fit the axes {order!r}")
    layout = request.layout([shape["xyz".index(axis)] for axis in order], dtype, "zyx")
    offset, size = request.offset or 0, path.stat().st_size
    if size - offset != (needed := math.prod(shape) * dtype.itemsize):
        cause = f"if it is truncated, {COPY_AGAIN}; else " if size < needed else ""
        # Whole planes too many more likely mean a wrong shape or type than a header.
        if size > needed and (size - needed) % (needed // layout.shape[0]):
            cause = (
                f"if it starts with a header, pass {option('offset', str(size - needed))}; else "
            )
        raise BadFile(
            f"has {size:,} bytes, but {size_text(shape)} voxels of {dtype.name} take {needed:,}"
            f"{f' after the offset of {offset:,}' * bool(offset)}; {cause}correct "
            f"{option('shape')} or {option('dtype')}"
        )
    return layout, blocks.read(path, offset, layout)
