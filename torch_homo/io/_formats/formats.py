"""The formats of a field, and how a file's is found."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..._core.atomic import PathLike
from .._request import COPY_AGAIN, BadFile, Request, damaged, option
from ..volume import Volume
from . import hdf5, matlab, npy, raw, slices, tiff, vti
from .vdb import reader as vdb_reader
from .vdb import writer as vdb_writer


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    start: bytes | None  # a pattern for a file's first bytes
    read: Callable[[Path, Request], Volume]
    write: Callable[[Path, Volume], None] | None
    named: bool = False  # whether a file may hold several datasets
    in_slabs: bool = False  # whether ``read`` can give one rank's slab


#: The first match decides. MATLAB's newest files are HDF5 after 512 bytes of their own.
FORMATS = {
    "vdb": Format((".vdb",), rb" BDV\0{4}", vdb_reader.read, vdb_writer.write, named=True),
    "npy": Format((".npy",), rb"\x93NUMPY", npy.read_npy, npy.write_npy, in_slabs=True),
    "npz": Format((".npz",), rb"PK(\x03\x04|\x05\x06)", npy.read_npz, npy.write_npz, named=True),
    "tiff": Format(
        (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, named=True, in_slabs=True
    ),
    "mat": Format((".mat",), rb"MATLAB \d|.{124}\0\x01IM", matlab.read, matlab.write, named=True),
    "hdf5": Format(
        (".h5", ".hdf5", ".hdf"),
        rb"(.{512})*\x89HDF\r\n\x1a\n",
        hdf5.read,
        hdf5.write,
        named=True,
        in_slabs=True,
    ),
    "vti": Format((".vti",), vti.START, vti.read, vti.write, named=True),
    "raw": Format((".raw",), None, raw.read, raw.write, in_slabs=True),
    "slices": Format((), None, slices.read, slices.write, named=True, in_slabs=True),
    "image": Format((), rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1245]\s", slices.read_image, None),
}
SUFFIXES = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}

#: Files that are given by mistake, by their first bytes.
_MISTAKES = {
    b"version https://git-lfs": "is a Git LFS pointer; fetch the file itself with `git lfs pull`",
    b"\x1f\x8b\x08": "is compressed with gzip; unpack it first",
    b"# vtk DataFile": "is in VTK's legacy format; save it as .vti",
    b"NanoVDB": "is a NanoVDB file; convert it to .vdb with nanovdb_convert",
}


def named(format: str) -> str:
    """A format's own name, from that or from one of its extensions."""
    word = str(format).lower().lstrip(".")
    name = SUFFIXES.get(f".{word}", word)
    if name not in FORMATS or FORMATS[name].write is None:
        choices = ", ".join(name for name, kind in FORMATS.items() if kind.write)
        raise ValueError(f"format must be one of {choices}, not {format!r}")
    return name


def of_content(path: Path, stated_shape: bool = False) -> str:
    """The format of a file that exists. Its extension matters only where there is no header."""
    if path.is_dir():
        return "slices"
    if path.exists() and not path.is_file():
        raise BadFile("is a device or a pipe; save its contents to a file first")
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise BadFile(f"is empty (0 bytes); {COPY_AGAIN}")
    suffix = path.suffix.lower()
    described = stated_shape or raw.companion(path, ".nf") is not None
    if suffix == ".nf" or (suffix == ".raw" and described):  # raw values may look like anything
        return "raw"
    for name, kind in FORMATS.items():
        if kind.start and re.match(kind.start, start, re.DOTALL):
            return name
    for mark, message in _MISTAKES.items():
        if start.startswith(mark):
            raise BadFile(message)
    if SUFFIXES.get(suffix, "raw") != "raw":
        raise damaged(f"it does not start as a {suffix} file does")
    if described or suffix == ".raw":
        return "raw"
    raise BadFile(
        f"is in no known format of a field ({', '.join(SUFFIXES)}); if it is raw data, state "
        f"{option('shape', 'NXxNYxNZ')} and {option('dtype', 'TYPE')}"
    )


def of_name(path: PathLike) -> str | None:
    """The format that a file of this name is written in, if any."""
    if os.fspath(path).endswith(("/", os.sep)):
        return "slices"
    return SUFFIXES.get(Path(path).suffix.lower(), "slices" if Path(path).is_dir() else None)
