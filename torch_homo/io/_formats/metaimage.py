"""ITK's MetaImage: lines of ``Key = value``, with the values after them or in a second file."""

from __future__ import annotations

import re
import zlib
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing, write_file
from .._contents import Contents
from .._errors import BadFile, damaged, library_errors
from .._request import Request
from .._spacing import Spacing, in_unit
from ..volume import Volume
from . import blocks

SIGNATURE = rb"(\xef\xbb\xbf|[^\0]*\n)?[ \t]*(NDims|DimSize)[ \t]*="

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8", "LONG": "i4", "ULONG": "u4"}
_LONGEST_HEADER = 1 << 20


def data_file(text: str) -> str | None:
    """The name of the file of values in a header's text."""
    found = re.search(r"(?m)^[ \t]*ElementDataFile[ \t]*=(.*)", text)
    return found[1].strip().removeprefix("./") if found else None


def read(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    if not (last := re.search(rb"(?m)^[ \t]*ElementDataFile[ \t]*=.*\n?", start)):
        raise damaged("its header does not end in ElementDataFile")
    text = start[: last.end()].decode("utf-8-sig", "replace")
    keys = {key: value.strip() for key, value in re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", text)}

    def stated(*names: str, default: str = "") -> str:
        return next((keys[name] for name in names if name in keys), default)

    def is_set(*names: str, default: str = "False") -> bool:
        return stated(*names, default=default)[:1] in ("T", "t", "1")

    kind = stated("ElementType").removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise BadFile(
            f"holds values of the type {kind[:40]!r}; save them as MET_UCHAR or MET_FLOAT"
        )
    big = is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    with library_errors():
        sizes = [int(word) for word in keys["DimSize"].split()]
        if len(sizes) != (count := int(keys["NDims"])):
            raise damaged(f"its DimSize does not have {count} numbers")
        shape = [*sizes[::-1], int(stated("ElementNumberOfChannels", default="1"))]
        skip = int(stated("HeaderSize", default="0"))
        slope = float(stated("ElementToIntensityFunctionSlope", default="1"))
        intercept = float(stated("ElementToIntensityFunctionOffset", default="0"))
        matrix = stated("TransformMatrix", "Rotation", "Orientation").split()
        directions = np.array(matrix, float).reshape(count, count)[:3, :3] if matrix else None
    dtype = np.dtype("<>"[big] + _TYPES[kind])
    layout = request.layout(shape, dtype, "zyxc"[-len(shape) :].rjust(len(shape), "c"))
    codec = "zlib" if is_set("CompressedData") else None
    codec = codec if is_set("BinaryData", default="True") else "text"
    name = data_file(text) or ""
    if name.upper() == "LOCAL":
        data, offset = path, 0 if skip > 0 else last.end()  # HeaderSize counts from the first byte
    else:
        data, offset = blocks.beside(path, name), 0
    stored = blocks.read(data, offset + max(skip, 0), layout, codec, min(skip, 0))
    key = next((key for key in ("ElementSpacing", "ElementSize") if key in keys), "ElementSpacing")
    lengths = stated(key, default="1 1 1").split()[:3]
    spacing = Spacing(lengths, f"the {key} of {path.name}", keys.get("DistanceUnits"), directions)
    known = key in keys or directions is not None
    return Contents(layout, stored, spacing if known else None, scaling=(slope, intercept))


def write(path: Path, volume: Volume) -> None:
    values, dtype = blocks.bytes_of(volume.values)
    apart, data = path.suffix.lower() == ".mhd", path.with_suffix(".raw")
    if apart and (
        not data.name.isprintable() or "%" in data.name or data.name[:4].upper() == "LIST"
    ):
        raise BadFile("has a name that its header cannot hold; choose another, or end it in .mha")
    if apart and data.exists() and data_file(blocks.header_text(path)) != data.name:
        raise BadFile(f"would overwrite {data.name}; choose another name, or end it in .mha")
    keys: dict[str, object] = {"ObjectType": "Image", "NDims": 3, "BinaryData": True}
    keys |= {"BinaryDataByteOrderMSB": False, "CompressedData": not apart}
    if not apart:
        values = zlib.compress(values, 1)
        keys["CompressedDataSize"] = len(values)
    if volume.directions:
        keys["TransformMatrix"] = " ".join(str(x) for row in volume.directions for x in row)
    if volume.voxel_size:
        edges, unit = in_unit(volume, "mm")  # which ITK assumes, whatever the header says
        keys["ElementSpacing"] = " ".join(map(str, edges))
        keys |= {"DistanceUnits": unit} if unit else {}
    keys["DimSize"] = " ".join(map(str, volume.values.shape))
    keys["ElementType"] = "MET_" + next(
        name for name, code in _TYPES.items() if code == dtype.str[1:]
    )
    keys["ElementDataFile"] = data.name if apart else "LOCAL"
    header = "".join(f"{key} = {value}\n" for key, value in keys.items()).encode()
    if not apart:
        return write_file(path, header + values)
    with replacing(path) as first, replacing(data) as second:
        first.write_bytes(header)
        second.write_bytes(values)
    return None
