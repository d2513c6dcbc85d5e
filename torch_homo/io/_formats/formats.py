"""The table of field formats, and the detection of a file's format.

To add a format, write a module in this folder with ``read`` and ``write`` functions, as
:class:`Format` describes them, and add a row to ``FORMATS``. ``load``, ``save``, their error
messages and the command line all take their formats from that table.
"""

from __future__ import annotations

import contextlib
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..._core.atomic import PathLike
from .._contents import Contents
from .._errors import COPY_AGAIN, BadFile, damaged, option
from .._request import Request
from ..volume import Volume
from . import (
    blocks,
    dicom,
    hdf5,
    legacy_vtk,
    matlab,
    metaimage,
    mrc,
    nifti,
    npy,
    nrrd,
    raw,
    slices,
    tiff,
    vti,
)
from .vdb import reader as vdb_reader
from .vdb import writer as vdb_writer


@dataclass(frozen=True)
class Format:
    """One file format of a field.

    Attributes:
        suffixes: its extensions, which select it for writing.
        signature: a regular expression that matches the start of a file; None without a header.
        read: ``read(path, request)`` returns what the file holds and states. It passes the
            header's shape and type to ``request.layout`` before it allocates, and raises
            ``BadFile`` if the file cannot be read.
        write: ``write(path, volume)`` writes the file inside ``replacing(path)``, so that a
            failure leaves an earlier file intact. None if the format is only read.
        options: which of ``dataset``, ``shape``, ``dtype`` and ``offset`` apply.
        in_slabs: whether ``read`` reads only ``layout.slab``. If not, each rank of a distributed
            job reads the whole file and then drops the other ranks' planes.
        gzipped: whether the whole file may be compressed with gzip.
    """

    suffixes: tuple[str, ...]
    signature: bytes | None
    read: Callable[[Path, Request], Contents]
    write: Callable[[Path, Volume], None] | None
    options: tuple[str, ...] = ("dataset",)
    in_slabs: bool = False
    gzipped: bool = False


#: Every format, by the name that ``format=`` takes. The first matching signature decides, so "mat"
#: must come before "hdf5": a MATLAB 7.3 file is HDF5 after a header of 512 bytes. Likewise a
#: DICOM file may start like a TIFF.
FORMATS = {
    "vdb": Format(
        (".vdb",), rb" BDV\0{4}", vdb_reader.read, vdb_writer.write, ("dataset", "shape")
    ),
    "npy": Format((".npy",), rb"\x93NUMPY", npy.read_npy, npy.write_npy, (), in_slabs=True),
    "npz": Format((".npz",), rb"PK(\x03\x04|\x05\x06)", npy.read_npz, npy.write_npz),
    "dicom": Format((".dcm",), dicom.SIGNATURE, dicom.read, None, in_slabs=True),
    "tiff": Format((".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, in_slabs=True),
    "mat": Format((".mat",), rb"MATLAB \d|.{124}\0\x01IM", matlab.read, matlab.write),
    "hdf5": Format((".h5", ".hdf5", ".hdf"), hdf5.SIGNATURE, hdf5.read, hdf5.write, in_slabs=True),
    "vti": Format((".vti",), vti.SIGNATURE, vti.read, vti.write),
    "vtk": Format((".vtk",), legacy_vtk.SIGNATURE, legacy_vtk.read, None),
    "nifti": Format(
        (".nii", ".nii.gz"),
        nifti.SIGNATURE,
        nifti.read,
        nifti.write,
        (),
        in_slabs=True,
        gzipped=True,
    ),
    "nrrd": Format((".nrrd",), nrrd.SIGNATURE, nrrd.read, nrrd.write, (), in_slabs=True),
    "metaimage": Format(
        (".mha", ".mhd"), metaimage.SIGNATURE, metaimage.read, metaimage.write, (), in_slabs=True
    ),
    "mrc": Format((".mrc",), mrc.SIGNATURE, mrc.read, None, (), in_slabs=True, gzipped=True),
    "raw": Format(
        (".raw",), None, raw.read, raw.write, ("shape", "dtype", "offset"), in_slabs=True
    ),
    "slices": Format((), None, slices.read, slices.write, in_slabs=True),
    "image": Format((), slices.IMAGE_SIGNATURE, slices.read_image, None, ()),
}
_READ_SUFFIXES = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}
#: The format of each extension that can be written.
SUFFIXES = {suffix: name for suffix, name in _READ_SUFFIXES.items() if FORMATS[name].write}

#: The first bytes of files that users pass by mistake, and the advice for each.
_MISTAKES = {
    b"version https://git-lfs": "is a Git LFS pointer; fetch the file itself with `git lfs pull`",
    blocks.GZIP: "is compressed with gzip; unpack it first",
    b"NanoVDB": "is a NanoVDB file; convert it to .vdb with nanovdb_convert",
}


def named(format: str) -> str:
    """The key in ``FORMATS`` for a user's ``format``, which may also be an extension."""
    word = str(format).lower().lstrip(".")
    name = _READ_SUFFIXES.get(f".{word}", word)
    if name not in FORMATS:
        choices = ", ".join(FORMATS)
        raise ValueError(f"format must be one of {choices}, not {format!r}")
    return name


def of_content(path: Path, stated_shape: bool = False) -> str:
    """Detect the format of an existing file. The extension matters only if there is no header."""
    if path.is_dir():
        images = slices.images_in(path)
        others = sum(1 for _ in path.iterdir()) - len(images)
        return "dicom" if others > len(images) < len(dicom.files_in(path)) else "slices"
    if path.exists() and not path.is_file():
        raise BadFile("is a device or a pipe; save its contents to a file first")
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise BadFile(f"is empty (0 bytes); {COPY_AGAIN}")
    suffix = _suffix(path)
    described = stated_shape or raw.companion(path, ".nf") is not None
    described = described or (suffix in (".raw", ".zraw") and bool(raw.detached_header(path)))
    # Raw values could match any signature by chance, so the signatures are not tried.
    if suffix == ".nf" or (suffix in (".raw", ".zraw") and described):
        return "raw"
    unpacked = start
    with contextlib.suppress(zlib.error):
        unpacked = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, len(start) + 1024)
    for name, kind in FORMATS.items():
        if kind.signature and re.match(kind.signature, unpacked if kind.gzipped else start, re.S):
            return name
    if suffix == ".img" and (header := raw.companion(path, ".hdr")) and not described:
        raise BadFile(f"holds only values; give its header, {header.name}")
    for mark, message in _MISTAKES.items():
        if start.startswith(mark) and suffix != ".nii.gz":
            raise BadFile(message)
    if _READ_SUFFIXES.get(suffix, "raw") != "raw":
        raise damaged(f"it does not start as a {suffix} file does")
    if described or suffix == ".raw" or raw.detached_header(path):
        return "raw"
    raise BadFile(
        f"is in no known format of a field ({', '.join(_READ_SUFFIXES)}); if it is raw data, state "
        f"{option('shape')} and {option('dtype')}"
    )


def of_name(path: PathLike) -> str | None:
    """The format in which a file of this name would be written; None if the name selects none."""
    if os.fspath(path).endswith(("/", os.sep)):
        return "slices"
    return SUFFIXES.get(_suffix(Path(path)), "slices" if Path(path).is_dir() else None)


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
