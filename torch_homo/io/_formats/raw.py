"""Raw values with no header: x runs fastest, then y, then z."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing
from .._request import COPY_AGAIN, BadFile, Request, mapped, option, size_text
from ..volume import Array, DType, Volume
from . import sidecar


def companion(path: Path, suffix: str) -> Path | None:
    """The existing file that is named like ``path`` but ends in ``suffix``, in either case."""
    names = (stem + end for stem in (path.stem, path.name) for end in (suffix, suffix.upper()))
    return next((file for name in names if (file := path.parent / name).is_file()), None)


def read(path: Path, request: Request) -> Volume:
    header = companion(path, ".nf")
    if path.suffix.lower() == ".nf":
        if (data := companion(path, ".raw")) is None:
            raise BadFile(f"is a sidecar, and its values are missing; put {path.stem}.raw by it")
        header, path = path, data
    if header is None or (request.shape is not None and request.dtype is not None):
        if request.shape is None:
            raise BadFile(
                f"is raw data with no {path.stem}.nf beside it; state its size with "
                f"{option('shape')} and its type with {option('dtype')}"
            )
        dtype = np.dtype("uint8") if request.dtype is None else request.dtype
        return Volume(_values(path, request.shape, dtype, request))
    stated = sidecar.read(header)
    dtype = stated.dtype if request.dtype is None else request.dtype
    note = f"the sidecar's refinement of {stated.refinement} is not applied: a voxel is one element"
    return Volume(
        _values(path, request.shape or stated.shape, dtype, request),
        voxel_size=None if stated.voxel_size is None else (stated.voxel_size,) * 3,
        analysis=stated.analysis,
        materials=stated.materials,
        notes=(note,) * (stated.refinement > 1),
    )


def write(path: Path, volume: Volume) -> None:
    values = volume.values
    values = values.astype(np.uint8 if values.dtype == bool else values.dtype.newbyteorder("<"))
    if volume.voxel_size is not None and len(set(volume.voxel_size)) > 1:
        raise ValueError(
            f"the voxels are not cubes, which the sidecar of {path} cannot say; "
            "use .vti, .vdb, .h5 or .tif"
        )
    text = sidecar.text_of(volume, values.dtype)
    with replacing(path.with_suffix(".nf")) as header, replacing(path) as data:
        header.write_text(text, encoding="ascii")
        data.write_bytes(values.tobytes("F"))


def _values(path: Path, shape: tuple[int, ...], dtype: DType, request: Request) -> Array:
    request.check_size(shape, dtype.itemsize)
    # ``shape`` is always in the order x, y, z, whichever of these axes runs fastest in the file.
    order = request.axes or "zyx"[-len(shape) :]
    if sorted(order) != list("xyz"[: len(shape)]):
        raise BadFile(f"has the shape {shape}, which does not fit the axes {order!r}")
    stored = [shape["xyz".index(axis)] for axis in order]
    layout = request.layout(stored, dtype, "zyx")
    needed, size = math.prod(shape) * dtype.itemsize, path.stat().st_size
    if size != needed:
        cause = f"if it is truncated, {COPY_AGAIN}; else " if size < needed else ""
        raise BadFile(
            f"has {size:,} bytes, but {size_text(shape)} voxels of {dtype.name} take {needed:,}; "
            f"{cause}correct {option('shape')} or " + option("dtype")
        )
    if request.ranks.size > 1:
        return layout.arrange(mapped(path, 0, stored, dtype, layout.slab))
    return layout.arrange(np.fromfile(path, dtype))
