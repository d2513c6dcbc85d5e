"""VTK's legacy ``.vtk`` with structured points. x runs fastest, and a cell or point is a voxel."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from .._contents import Contents
from .._errors import BadFile, damaged, library_errors
from .._request import Request
from .._spacing import Spacing
from ..volume import Array, DType
from . import blocks

SIGNATURE = rb"# vtk DataFile"

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8"}
_TYPES |= {"float": "f4", "double": "f8"}
#: The components of each kind of array whose line is ``KEYWORD name type``.
_COMPONENTS = {"scalars": 1, "vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6}
_COMPONENTS |= {"global_ids": 1, "pedigree_ids": 1}
_GEOMETRY = ("dimensions", "spacing", "aspect_ratio", "origin")
_LINE, _WORD = re.compile(rb"\s*([^\n]{0,1000})\n?"), re.compile(rb"\S+")


class _Array(NamedTuple):
    components: int
    dtype: DType
    values: Callable[[], Array]


class _File:
    """A file's lines and arrays, from start to end. Binary arrays are big-endian."""

    def __init__(self, data: bytes) -> None:
        start = re.match(rb"[^\n]*\n[^\n]*\n\s*(ascii|binary)", data, re.IGNORECASE)
        if not start:
            raise damaged("its third line is neither ASCII nor BINARY")
        self._data, self._at, self._binary = data, start.end(), start[1].lower() == b"binary"
        self.geometry: dict[str, list[str]] = {}

    def arrays(self) -> Iterator[tuple[str, str, _Array]]:
        """The section (point_data or cell_data), the name and the contents of each array."""
        section, count = "", 0
        while words := self._line():
            key, rest = words[0].lower(), words[1:]
            if key == "dataset":
                if rest[0].lower() != "structured_points":
                    raise BadFile(
                        f"holds VTK data of the type {rest[0][:40]!r}, not STRUCTURED_POINTS; "
                        "resample it to an image"
                    )
            elif key in _GEOMETRY:
                self.geometry[key.replace("aspect_ratio", "spacing")] = rest
            elif key in ("point_data", "cell_data"):
                section, count = key, int(rest[0])
            elif key in _COMPONENTS:
                components = int(rest[2]) if rest[2:] else _COMPONENTS[key]
                if key == "scalars":
                    self._skip(rb"\s*LOOKUP_TABLE[^\n]*\n")
                yield section, rest[0], self._array(count, components, rest[1])
            elif key == "color_scalars":
                yield section, rest[0], self._colours(count, int(rest[1]))
            elif key == "lookup_table":
                self._colours(int(rest[1]), 4)
            elif key == "field":
                for _ in range(int(rest[1])):
                    name, width, length, kind = self._line()
                    yield section, name, self._array(int(length), int(width), kind)
            else:
                raise BadFile(
                    f"has a line {words[0][:40]!r} that is not understood; save it as .vti"
                )

    def _skip(self, pattern: bytes) -> None:
        if found := re.compile(pattern, re.IGNORECASE | re.DOTALL).match(self._data, self._at):
            self._at = found.end()

    def _line(self) -> list[str]:
        self._skip(rb"\s*METADATA.*?\n\r?\n")  # names of components, and ranges
        found = _LINE.match(self._data, self._at)
        assert found
        self._at = found.end()
        return found[1].decode(errors="replace").split()

    def _array(self, count: int, components: int, kind: str) -> _Array:
        if kind.lower() not in _TYPES:
            raise BadFile(f"holds an array of the type {kind[:40]!r}; save it as .vti")
        dtype, size = np.dtype(">" + _TYPES[kind.lower()]), count * components
        data, start = self._data, self._at
        if min(count, components) < 0 or start + size * (self._binary * dtype.itemsize or 1) > len(
            data
        ):
            raise damaged("its values end early")
        if self._binary:
            self._at += size * dtype.itemsize
            return _Array(components, dtype, lambda: np.frombuffer(data, dtype, size, start))
        for word in itertools.islice(_WORD.finditer(data, start), size):
            self._at = word.end()
        text = data[start : self._at]
        return _Array(components, dtype, lambda: blocks.from_words(text.split(), dtype, size))

    def _colours(self, count: int, components: int) -> _Array:
        """Bytes, which a text file holds as shares of 255."""
        if self._binary:
            return self._array(count, components, "unsigned_char")
        shares = self._array(count, components, "double").values
        return _Array(components, np.dtype("u1"), lambda: np.rint(255 * shares()).astype("u1"))


def read(path: Path, request: Request) -> Contents:
    with library_errors():
        file, arrays = _File(path.read_bytes()), {}
        for section, quoted, array in file.arrays():
            if section:
                name = unquote(quoted)
                arrays[f"{section}/{name}" if name in arrays else name] = section, array
        name = request.choose(dict.fromkeys(arrays, 3), "array")
        section, array = arrays[name]
        nx, ny, nz = map(int, file.geometry["dimensions"])
        shape = [max(1, n - 1) if section == "cell_data" else n for n in (nz, ny, nx)]
        shape = [*shape[nz == 1 :], array.components]
        channels = "colour" if array.dtype == np.uint8 else "vector"
        layout = request.layout(shape, array.dtype, "zyxc"[-len(shape) :], channels)
        if (values := array.values()).size != math.prod(shape):
            raise damaged("an array's length does not match its DIMENSIONS")
    spacing = Spacing(file.geometry.get("spacing", 1), "the file's SPACING")
    return Contents(layout, values, spacing, name)
