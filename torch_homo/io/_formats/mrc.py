"""MRC and CCP4 maps, of electron tomography. The header says which stored axis is x, y and z."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .._contents import Contents
from .._errors import BadFile, damaged, library, library_errors
from .._request import Request
from .._spacing import Spacing
from . import blocks

SIGNATURE = rb".{208}MAP[ \0]"

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817


def read(path: Path, request: Request) -> Contents:
    mrcfile = library("mrcfile", "mrcfile", "an MRC file")
    start, codec = blocks.start_of(path, _HEADER_BYTES)
    with library_errors():
        byte_order = ">" if start[212] == 0x11 else "<"
        header = np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(byte_order))[0]
        try:
            dtype = mrcfile.utils.dtype_from_mode(header["mode"]).newbyteorder(byte_order)
        except ValueError:
            raise BadFile(f"has the mode {header['mode']}; save it in mode 0, 1, 2 or 6") from None
    # The standard's bytes are signed. ITK's are not, nor are IMOD's unless it sets a flag.
    stamp, flags = np.frombuffer(start, f"{byte_order}i4", 2, 152)
    if dtype == np.int8 and (header["dmax"] > 127 or (stamp == _IMOD_STAMP and not flags & 1)):
        dtype = np.dtype(np.uint8)
    axes = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    if sorted(axes) != [1, 2, 3]:
        raise damaged(f"its axes are {axes[::-1]}, not an order of 1, 2 and 3")
    order = "".join("xyz"[axis - 1] for axis in axes)
    if not all(angle == 0 or abs(angle - 90) < 0.05 for angle in header["cellb"].tolist()):
        raise BadFile("has sheared voxels; resample it to a regular grid")
    layout = request.layout([header[key] for key in ("nz", "ny", "nx")], dtype, order)
    stored = blocks.read(path, 0, layout, codec, _HEADER_BYTES + max(0, int(header["nsymbt"])))
    cell, counts = header["cella"].tolist(), [int(header[f"m{axis}"]) for axis in "xyz"]
    edges = [length / n if n else 0 for length, n in zip(cell, counts, strict=True)]
    spacing = Spacing(edges, "the header's cell", "angstrom", stored=order)
    return Contents(layout, stored, spacing if any(cell) else None)
