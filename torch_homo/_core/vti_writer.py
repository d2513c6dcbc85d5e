"""Writing VTK's XML image data, for ParaView: one cell a voxel.

It is here and not in ``io`` because ``LocalFields.save`` needs it too.
"""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from .atomic import replacing
from .voigt import VOIGT_NAMES

_BLOCK_BYTES = 1 << 20
#: The attribute that marks an array whose engineering shears were halved.
HALVED = "TensorShear"
_COMPONENTS = {
    (3,): tuple("xyz"),
    (6,): ("xx", "yy", "zz", "xy", "yz", "xz"),  # as VTK's filters expect a symmetric tensor
    (3, 3): tuple(row + column for row in "xyz" for column in "xyz"),
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_arrays(
    path: Path, arrays: Mapping[str, NDArray[Any]], voxel_size: Sequence[float] | None
) -> None:
    """Write arrays ``[component..., x, y, z]`` of one grid."""
    extent = " ".join(f"0 {n}" for n in next(iter(arrays.values())).shape[-3:])
    spacing = " ".join(repr(float(h)) for h in voxel_size or (1, 1, 1))
    shown = next((f" Scalars={_quoted(name)}" for name in arrays if arrays[name].ndim == 3), "")
    with replacing(path) as aside, aside.open("wb") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">\n'
            f'<Piece Extent="{extent}">\n<CellData{shown}>\n'.encode()
        )
        for name, values in arrays.items():
            _write_array(file, name, values)
        file.write(b"</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n")


def _quoted(name: str) -> str:
    return quoteattr(_NOT_XML.sub("\N{REPLACEMENT CHARACTER}", name), {'"': "&quot;"})


def _write_array(file: IO[bytes], name: str, values: NDArray[Any]) -> None:
    labels = _COMPONENTS.get(values.shape[:-3], ())
    dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype
    stored = np.ascontiguousarray(values.reshape(-1, *values.shape[-3:]).T, dtype.newbyteorder("<"))
    halved = len(labels) == 6 and name == "strain" and dtype.kind == "f"
    if len(labels) == 6:
        stored = stored.take([VOIGT_NAMES.index(label) for label in labels], -1)
    if halved:
        stored[..., 3:] /= 2
    kind = dtype.name.title().replace("Uint", "UInt")
    named = "".join(f' ComponentName{index}="{label}"' for index, label in enumerate(labels))
    named += f' {HALVED}="1"' * halved
    file.write(
        f'<DataArray type="{kind}" Name={_quoted(name)} NumberOfComponents="{stored.shape[-1]}"'
        f'{named} format="binary">\n'.encode()
    )
    data = stored.reshape(-1).view(np.uint8).data
    starts = range(0, len(data), _BLOCK_BYTES)
    blocks = [zlib.compress(data[start : start + _BLOCK_BYTES], 1) for start in starts]
    header = [len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)]
    file.write(base64.b64encode(np.array(header, "<u8").tobytes()))
    file.write(base64.b64encode(b"".join(blocks)))
    file.write(b"\n</DataArray>\n")
