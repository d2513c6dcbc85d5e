"""NIfTI 1 and 2: ``.nii``, ``.nii.gz``, or a ``.hdr`` with its ``.img``. (i, j, k) is (x, y, z)."""

from __future__ import annotations

import gzip
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import write_file
from .._contents import Contents
from .._errors import damaged, library, library_errors
from .._request import Request
from .._spacing import Spacing, in_unit
from ..volume import Volume
from . import blocks

SIGNATURE = rb".{344}n[+i]1\0|.{4}n[+i]2\0"

#: NIfTI's space is right, anterior, superior. These are its signs against ITK's.
_RAS = (-1, -1, 1)
_UNITS = {1: "m", 2: "mm", 3: "um"}


def read(path: Path, request: Request) -> Contents:
    nibabel = library("nibabel", "nibabel", "a NIfTI file")
    start, codec = blocks.start_of(path, 540)
    kind = nibabel.Nifti2Header if start[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Header
    with library_errors():
        # With its checks, nibabel would mend a faulty voxel size in silence.
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
        order = "zyx"[-len(shape) :].rjust(len(shape), "c")
        if dtype.names:
            colours = len(dtype.names)
            layout = request.layout((*shape, colours), np.dtype("u1"), f"{order}c", "colour")
        else:
            layout = request.layout(shape, dtype, order)
        if header["magic"].item().startswith(b"ni"):
            path = blocks.beside(path, ".img".join(path.name.rsplit(".hdr", 1)))
        elif header.get_data_offset() < kind.sizeof_hdr:
            raise damaged("its values would start within its header")
        stored = blocks.read(path, 0, layout, codec, header.get_data_offset())
        slope, intercept = header.get_slope_inter()
        scaling = (1.0, 0.0) if slope is None or dtype.names else (slope, intercept or 0.0)
        spacing, notes = _spacing(header, len(shape))
    # The header has single precision, in which 1.3 is 1.29999995.
    spacing = replace(spacing, lengths=[f"{h:.7g}" for h in spacing.lengths])
    return Contents(layout, stored, spacing, notes=notes, scaling=scaling)


def write(path: Path, volume: Volume) -> None:
    nibabel = library("nibabel", "nibabel", "a NIfTI file")
    values = volume.values.view(np.uint8) if volume.values.dtype == bool else volume.values
    edges, unit = in_unit(volume, "mm")
    steps = np.array(volume.directions or np.eye(3)) * np.array(edges)[:, None] * _RAS
    affine = nibabel.affines.from_matvec(steps.T)
    kind = nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(values, affine, dtype=values.dtype)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units(unit)
    data = image.to_bytes()
    write_file(path, gzip.compress(data, 1, mtime=0) if path.suffix.lower() == ".gz" else data)


def _spacing(header: Any, dimensions: int) -> tuple[Spacing, list[str]]:
    """The standard's order of precedence: the sform, then the qform, then pixdim alone."""
    unit, edges = _UNITS.get(int(header["xyzt_units"]) % 8), header["pixdim"][1:4]
    if header["sform_code"] > 0:
        spacing = Spacing.of_steps(header.get_sform()[:3, :3].T, "the header's sform", unit)
        agree = np.allclose(spacing.lengths[:dimensions], abs(edges[:dimensions]), 1e-3, 0)
        note = f"the header's pixdim, {' x '.join(map(str, edges))}, is overruled by its sform"
        return spacing.in_lps(_RAS), [] if agree else [note]
    if header["qform_code"] > 0 and (edges > 0).all():
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
        spacing = Spacing.of_steps(header.get_qform()[:3, :3].T, "the header's qform", unit)
        return spacing.in_lps(_RAS), []
    return Spacing(edges[:dimensions], "the header's pixdim", unit), []
