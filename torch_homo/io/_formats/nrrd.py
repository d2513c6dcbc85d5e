"""NRRD, with its header in the same file or in a ``.nhdr``. The first axis is x, the fastest."""

from __future__ import annotations

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import write_file
from .._contents import Contents
from .._errors import BadFile, library, library_errors
from .._request import Request
from .._spacing import Spacing, in_unit
from ..volume import DType, Volume
from . import blocks

SIGNATURE = rb"NRRD000\d"

_CODECS = {"raw": None, "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"}
_CODECS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_BITS = {"char": 8, "short": 16, "longlong": 64, "int": 32}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
#: For each patient's space, the signs of its axes against left, posterior and superior.
_SPACES = {"rightanterior|ras": (-1, -1, 1), "leftanterior|las": (1, -1, 1)}


def data_file(text: str) -> str | None:
    """The name of the file of values in a header's text."""
    found = re.search(r"(?m)^data ?file: *(.*)", text)
    return found[1].strip().removeprefix("./") if found else None


def read(path: Path, request: Request) -> Contents:
    pynrrd = library("nrrd", "pynrrd", "an NRRD file")
    with path.open("rb") as file, library_errors():
        lines = []
        while (line := file.readline(1 << 20)).strip():
            lines.append(line.decode(errors="replace"))
        if name := data_file("".join(lines)):
            path = blocks.beside(path, name)
        start = 0 if name else file.tell()
        # Some fields may be spelled without their space.
        header = {key.replace(" ", ""): value for key, value in pynrrd.read_header(lines).items()}
        sizes, encoding = header["sizes"].tolist(), header["encoding"].lower()
        if encoding not in _CODECS:
            raise BadFile(f"has the encoding {encoding[:20]!r}; save it as raw or gzip")
        spatial = _spatial_axes(header)
        order = "".join(
            "xyz"[spatial.index(axis)] if axis in spatial else "c" for axis in range(len(sizes))
        )
        layout = request.layout(sizes[::-1], _dtype(header), order[::-1])
        with path.open("rb") as data:
            data.seek(start)
            for _ in zip(range(header.get("lineskip", 0)), data, strict=False):
                pass
            start = data.tell()
        stored = blocks.read(path, start, layout, _CODECS[encoding], header.get("byteskip", 0))
        return Contents(layout, stored, _spacing(header, spatial))


def write(path: Path, volume: Volume) -> None:
    values, dtype = blocks.bytes_of(volume.values)
    kind = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    lines = ["NRRD0004", f"type: {kind}", "dimension: 3", "endian: little", "encoding: gzip"]
    lines += [f"sizes: {' '.join(map(str, volume.values.shape))}", "kinds: domain domain domain"]
    if volume.voxel_size:
        edges, unit = in_unit(volume, "mm")  # which ITK assumes, whatever the header says
        steps = np.array(volume.directions or np.eye(3)) * np.array(edges)[:, None]
        vectors = (f"({','.join(map(str, row))})" for row in steps.tolist())
        lines += ["space: left-posterior-superior", f"space directions: {' '.join(vectors)}"]
        lines += ['space units: "mm" "mm" "mm"'] * bool(unit)
    write_file(path, "\n".join([*lines, "", ""]).encode() + gzip.compress(values, 1, mtime=0))


def _dtype(header: dict[str, Any]) -> DType:
    name = header["type"].lower().replace(" ", "")
    if name in ("float", "double"):
        code = "f4" if name == "float" else "f8"
    elif found := re.search(r"8|16|32|64|char|short|longlong|int$", name):
        code = f"{'iu'[name[0] == 'u']}{int(_BITS.get(found[0], found[0])) // 8}"
    else:
        raise BadFile(f"holds values of the type {name[:40]!r}; a field needs real numbers")
    binary = _CODECS[header["encoding"].lower()] != "text"
    if binary and code[1] != "1" and header.get("endian") not in ("little", "big"):
        raise BadFile(
            "does not state its byte order; add the line 'endian: little' or 'endian: big'"
        )
    return np.dtype("<>"[header.get("endian") == "big"] + code)


def _spatial_axes(header: dict[str, Any]) -> list[int]:
    """Which of the file's axes are x, y and z. The others hold components or times."""
    axes = list(range(len(header["sizes"])))
    if "spacedirections" in header:
        axes = [axis for axis in axes if _is_vector(header["spacedirections"][axis])]
    elif "kinds" in header:
        axes = [axis for axis in axes if header["kinds"][axis].lower() in _SPATIAL_KINDS]
    return axes[:3]


def _is_vector(step: Any) -> bool:
    return step is not None and not np.isnan(step).all()


def _spacing(header: dict[str, Any], axes: list[int]) -> Spacing | None:
    if "spacedirections" in header:
        steps = np.array([header["spacedirections"][axis][:3] for axis in axes])
        units = header.get("spaceunits", [None])
        if len(set(units[:3])) > 1:
            raise BadFile("has a space with mixed units; save it with the same unit for all axes")
        if steps.shape == (2, 3):  # one slice in space
            return Spacing(np.hypot.reduce(steps, 1), "the space directions", units[0])
        spacing = Spacing.of_steps(steps, "the space directions", units[0])
        space = re.sub(r"[\W_]", "", header.get("space", "").lower())
        signs = [signs for names, signs in _SPACES.items() if re.match(names, space)]
        return spacing.in_lps(signs[0]) if signs else spacing
    if "spacings" not in header:
        return None
    units = [header["units"][axis] for axis in axes] if "units" in header else None
    return Spacing([header["spacings"][axis] for axis in axes], "the spacings", units)
