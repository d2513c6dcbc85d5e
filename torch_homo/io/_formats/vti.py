"""VTK's XML image data, ``.vti``. x runs fastest, and each VTK cell or point is one voxel."""

from __future__ import annotations

import binascii
import codecs
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._core.voigt import VOIGT_NAMES
from ..._core.vti_writer import HALVED, write_arrays
from .._contents import Contents
from .._errors import BadFile, damaged
from .._request import Request
from .._spacing import Spacing
from ..volume import Array, DType, Volume
from .blocks import from_words
from .inflate import inflate

#: The start of a file: the VTKFile tag, or any XML in UTF-16.
SIGNATURE = rb"(\xef\xbb\xbf)?\s*(<.*)?<VTKFile|\xff\xfe<\0|\xfe\xff\0<"

_CODECS = {
    "vtkZLibDataCompressor": "zlib",
    "vtkLZMADataCompressor": "lzma",
    "vtkLZ4DataCompressor": "lz4",
}
_IDENTITY = "1 0 0 0 1 0 0 0 1"


def read(path: Path, request: Request) -> Contents:
    root, appended = _document(path.read_bytes())
    image = root.find("ImageData")
    if image is None:
        raise BadFile(
            f"holds VTK data of the type {root.get('type', '')[:40]!r}, not ImageData; resample it "
            "to an image and save that as .vti"
        )
    pieces = image.findall("Piece")
    if len(pieces) != 1:
        raise BadFile(f"is in {len(pieces)} pieces; save it again as one")
    arrays: dict[str, tuple[Element, bool]] = {}
    for kind in ("CellData", "PointData"):
        for index, array in enumerate(pieces[0].findall(f"{kind}/DataArray")):
            name = array.get("Name") or str(index)
            arrays[f"{kind}/{name}" if name in arrays else name] = array, kind == "CellData"
    name = request.choose(dict.fromkeys(arrays, 3), "array")
    array, cells = arrays[name]
    shape = _shape(image, pieces[0], cells, request)
    (components,) = _numbers(array.get("NumberOfComponents", "1"), int, 1)
    dtype = _dtype(array.get("type", ""), root)
    layout = request.layout((*shape, components), dtype, "zyxc"[-len(shape) - 1 :])
    values = _values(array, root, appended, dtype, math.prod(shape) * components)
    scaling = 1.0, 0.0
    labels = [array.get(f"ComponentName{index}") for index in range(6)]
    if components == 6 and set(labels) == set(VOIGT_NAMES):
        # A tensor of our own: its channels count in Voigt order, as they did when it was saved.
        scaling = 2.0 if layout.channel >= 3 and array.get(HALVED) else 1.0, 0.0
        layout = replace(layout, channel=labels.index(VOIGT_NAMES[layout.channel]))
    lengths = _numbers(image.get("Spacing", "1 1 1"), float, 3)
    columns = np.reshape(_numbers(image.get("Direction", _IDENTITY), float, 9), (3, 3))
    spacing = Spacing(lengths, "the image's Spacing", directions=columns.T)
    return Contents(layout, values, spacing, name, scaling=scaling)


def _document(data: bytes) -> tuple[Element, memoryview]:
    """The parsed XML, and the appended data, which may be raw bytes."""
    appended = memoryview(b"")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # re-saved by an editor
        data = re.sub(r"^<\?xml[^>]*>", "", data.decode("utf-16", "replace")).encode()
    if found := re.search(rb"(<AppendedData[^<>]*>)\s*_", data):
        appended = memoryview(data)[found.end() :]
        data = data[: found.end(1)] + b"</AppendedData></VTKFile>"
    if b"<!DOCTYPE" in data:  # its entities could expand without bound
        raise BadFile("has a DOCTYPE, which VTK files do not; remove it")
    try:
        return ElementTree.fromstring(data.lstrip()), appended
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(f"its XML is not valid: {error}") from error


def _numbers(text: str, kind: type, count: int) -> list[Any]:
    try:
        numbers = [kind(word) for word in text.split()]
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise damaged(f"{text[:60]!r} stands where {count} numbers should")
    return numbers


def _shape(image: Element, piece: Element, cells: bool, request: Request) -> list[int]:
    """The number of voxels along z, y and x. A 2D image has no z."""
    whole = _numbers(image.get("WholeExtent", ""), int, 6)
    spans = [whole[axis + 1] - whole[axis] for axis in (4, 2, 0)]
    if min(spans) < 0:
        raise BadFile("is empty: its extent holds no point")
    shape = [max(span, 1) if cells else span + 1 for span in spans]
    request.check_size(shape[::-1], 1)
    if _numbers(piece.get("Extent", ""), int, 6) != whole:
        raise BadFile("is one piece of a larger image; save the whole image as one .vti")
    return shape if spans[0] else shape[1:]


def _dtype(name: str, root: Element) -> DType:
    if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
        raise BadFile(f"holds values of the type {name[:40]!r}; save them as UInt8 or Float32")
    big = root.get("byte_order") == "BigEndian"
    return np.dtype(name.lower()).newbyteorder(">" if big else "<")


def _values(array: Element, root: Element, appended: memoryview, dtype: DType, count: int) -> Array:
    """The ``count`` values of a DataArray, which may be ASCII, base64 or appended."""
    form, text = array.get("format"), (array.text or "") + "".join(c.tail or "" for c in array)
    if form == "ascii":
        return from_words(text.split(), dtype, count)
    if form == "binary":
        data = _base64(text.encode())
    elif form == "appended" and (section := root.find("AppendedData")) is not None:
        (offset,) = _numbers(array.get("offset", ""), int, 1)
        if offset < 0:
            raise damaged("an array's offset is negative")
        data = appended[offset:]
        if section.get("encoding") != "raw":
            data = _base64(bytes(data).partition(b"<")[0])
    else:
        raise damaged("an array has no values")
    return np.frombuffer(_unpack(data, root, count * dtype.itemsize), dtype)


def _base64(text: bytes) -> memoryview:
    """Decode base64 in which a header and its blocks were encoded and padded separately."""
    runs = re.findall(rb"[^=]+=*", b"".join(text.split()))
    try:
        return memoryview(b"".join(binascii.a2b_base64(run, strict_mode=True) for run in runs))
    except binascii.Error as error:
        raise damaged(f"its base64 is not valid: {error}") from error


def _unpack(data: memoryview, root: Element, size: int) -> bytes | memoryview:
    """The ``size`` bytes of an array, decompressed. ``data`` starts with a header of lengths."""
    word = _dtype("UInt64" if root.get("header_type") == "UInt64" else "UInt32", root)
    position = 0

    def take(count: int) -> memoryview:
        nonlocal position
        position += count
        if position > len(data):
            raise damaged("its values end early")
        return data[position - count : position]

    def words(count: int) -> list[int]:
        return [int(value) for value in np.frombuffer(take(count * word.itemsize), word)]

    compressor = root.get("compressor")
    if not compressor:
        if words(1) != [size]:
            raise damaged("an array's length does not match the extent")
        return take(size)
    if compressor not in _CODECS:
        raise BadFile(f"is compressed by {compressor[:40]!r}; save it with zlib or uncompressed")
    blocks, full, last = words(3)
    if blocks < 1 or (blocks - 1) * full + (last or full) != size:
        raise damaged("an array's length does not match the extent")
    return b"".join(
        inflate(_CODECS[compressor], bytes(take(length)), full if left else last or full)
        for left, length in zip(reversed(range(blocks)), words(blocks), strict=True)
    )


def write(path: Path, volume: Volume) -> None:
    write_arrays(path, {volume.name or "density": volume.values}, volume.voxel_size)
