"""NumPy's ``.npy`` and ``.npz``. Arrays are ``[x, y, z]``, and nothing is unpickled."""

from __future__ import annotations

import math
import re
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import IO

import numpy as np

from ..._core.atomic import replacing
from .._contents import Contents, Layout
from .._errors import BadFile, damaged, library_errors
from .._request import Request
from .._spacing import Spacing
from ..volume import Array, DType, Volume
from .blocks import mapped


def read_npy(path: Path, request: Request) -> Contents:
    with path.open("rb") as file, library_errors():
        return Contents(*_array(file, path.stat().st_size, request, path), spacing=None)


def read_npz(path: Path, request: Request) -> Contents:
    with library_errors(), zipfile.ZipFile(path) as archive:
        arrays = (each for each in archive.infolist() if each.filename.endswith(".npy"))
        members = {each.filename.removesuffix(".npy"): each for each in arrays}
        if not members:
            raise BadFile("is a zip archive with no NumPy array in it; unpack it first")
        shapes, types = {}, {}
        for name, member in members.items():
            with archive.open(member) as file:
                shapes[name], _, types[name] = _header(file)
        if request.dataset is None and {"format_version", "density", "solid"} <= members.keys():
            name = "solid"  # a design.npz, whose stored stiffness is that of the binary solid
        else:
            name = request.choose({name: len(shape) for name, shape in shapes.items()}, "array")
        with archive.open(members[name]) as file:
            layout, stored = _array(file, members[name].file_size, request)
        spacing = None
        if name != "voxel_size" and math.prod(shapes.get("voxel_size", [99])) <= 9:
            lengths = None
            if types["voxel_size"].kind in "iuf":
                with archive.open(members["voxel_size"]) as file:
                    lengths = np.lib.format.read_array(file, allow_pickle=False)
            spacing = Spacing(lengths, "the array voxel_size", stored=None)
    return Contents(layout, stored, spacing, name)


def write_npy(path: Path, volume: Volume) -> None:
    with replacing(path) as aside, aside.open("wb") as file:
        # Given a real file, NumPy would call tofile, which may not report a full disk.
        np.lib.format.write_array(SimpleNamespace(write=file.write), volume.values)


def write_npz(path: Path, volume: Volume) -> None:
    arrays = {} if volume.voxel_size is None else {"voxel_size": np.array(volume.voxel_size)}
    # A slash in the name would make a folder in the archive, so only the last part is kept.
    arrays[re.sub(r".*[/\\]", "", volume.name or "") or "density"] = volume.values
    # np.savez would take a name such as "file" for one of its own arguments.
    with replacing(path) as aside, zipfile.ZipFile(aside, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, DType]:
    """The array's shape, whether it is stored in Fortran order, and its type."""
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    )
    return read(file)


def _array(
    file: IO[bytes], size: int, request: Request, path: Path | None = None
) -> tuple[Layout, Array]:
    """The field in an open ``.npy`` of ``size`` bytes. With ``path``, a slab is read by itself."""
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise BadFile("holds pickled Python objects, which are never loaded; save plain numbers")
    layout = request.layout(shape, dtype, "xyz")
    needed, left = math.prod(shape) * dtype.itemsize, size - file.tell()
    if left < needed:
        raise damaged(f"it has {left:,} of its {needed:,} bytes of values")
    if path is not None and request.ranks.size > 1:
        direction = -1 if fortran else 1
        part = mapped(path, file.tell(), shape[::direction], dtype, layout.slab[::direction])
        return layout, part.T if fortran else part
    file.seek(0)
    return layout, np.lib.format.read_array(file, allow_pickle=False)
