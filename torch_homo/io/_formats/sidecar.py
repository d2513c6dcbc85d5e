"""chfem's ``.nf`` sidecar, which gives the size, type and materials of the raw file beside it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import BadFile, listing
from .._text import read_text
from ..volume import DType, Volume

#: For each value of ``%type_of_analysis``: its name, and the number of constants of a material.
_ANALYSES = {0: ("conduction", 1), 1: ("elasticity", 2), 2: ("permeability", 0)}
_KEYWORD = re.compile(r"[\s\"']*%\s*([a-z_]+)\b[\s\"':=,;|]*(.*)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_KNOWN_KEYWORDS = (
    "type_of_analysis",
    "voxel_size",
    "image_dimensions",
    "refinement",
    "number_of_materials",
    "properties_of_materials",
    "data_type",
    "thermal_expansion",
)
#: Keywords that only steer chfem's solver, or repeat what the values say.
_HARMLESS_KEYWORDS = (
    "type_of_solver",
    "type_of_rhs",
    "solver_tolerance",
    "number_of_iterations",
    "volume_fraction",
    "xreduce_scale_factor",
)
_TYPE_NAMES = {"float": "float32", "single": "float32", "double": "float64"}
#: The lines under each keyword of a sidecar.
_Sections = dict[str, list[str]]


@dataclass(frozen=True)
class Sidecar:
    shape: tuple[int, ...]  # x, y and, unless the image is 2D, z
    dtype: DType
    voxel_size: float | None
    analysis: str | None
    materials: dict[int, tuple[float, ...]]
    expansion: dict[int, float] | None
    notes: list[str]


def read(path: Path) -> Sidecar:
    try:
        return _parse(_sections(read_text(path)))
    except ValueError as error:
        raise BadFile(f"cannot be read with its sidecar {path.name}: {error}") from error


def text_of(volume: Volume, dtype: DType) -> str:
    """The sidecar for ``volume`` stored as ``dtype``. The format allows only cubic voxels."""
    sections: dict[str, object] = {}
    for code, (name, _) in _ANALYSES.items():
        if name == volume.analysis:
            sections["type_of_analysis"] = code
    if volume.voxel_size is not None:
        sections["voxel_size"] = volume.voxel_size[0]
    sections["image_dimensions"] = " ".join(map(str, volume.values.shape))
    if volume.materials:
        sections["number_of_materials"] = len(volume.materials)
        sections["properties_of_materials"] = "\n".join(
            " ".join(map(str, (label, *numbers))) for label, numbers in volume.materials.items()
        )
        if volume.expansion:
            alphas = (volume.expansion.get(label, 0.0) for label in volume.materials)
            sections["thermal_expansion"] = "\n".join(map(str, alphas))
    sections["data_type"] = dtype.name
    return "".join(f"%{keyword}\n{value}\n\n" for keyword, value in sections.items())


def _sections(text: str) -> _Sections:
    """Split the text at each ``%keyword``. Lines before the first keyword are ignored."""
    sections: _Sections = {}
    lines: list[str] = []
    for line in text.split("\n"):
        keyword = _KEYWORD.fullmatch(line)
        # A line that starts with % but has no such keyword is a comment.
        if keyword and ("_" in keyword[1] or keyword[1].lower() in _KNOWN_KEYWORDS):
            name, line = keyword[1].lower(), keyword[2]
            if name in sections and name in _KNOWN_KEYWORDS:
                raise ValueError(f"%{name} stands twice; remove one")
            lines = sections[name] = []
        if line := re.sub(r"[\"']|[#%].*", "", line).strip().strip(",;| \t"):
            lines.append(line)
    return sections


def _numbers(sections: _Sections, keyword: str, *counts: int) -> list[list[float]]:
    """The numbers on each line under ``keyword``. Their total must be in ``counts``, if given."""
    rows = []
    for line in sections.get(keyword, []):
        words = re.split(r"[\s;|]+", line.lower().replace("\N{MINUS SIGN}", "-"))
        # A comma is a decimal mark if something else separates the numbers, or if only one number
        # is expected.
        if "." not in line and not re.search(r",\s", line) and (len(words) > 1 or counts == (1,)):
            words = [word.replace(",", ".") for word in words]
        words = [part for word in words for part in re.split("[,x\xd7]", word) if part]
        if not all(_NUMBER.fullmatch(word) and math.isfinite(float(word)) for word in words):
            raise ValueError(f"%{keyword} needs numbers, not {line[:60]!r}")
        rows.append([float(word) for word in words])
    if counts and keyword in sections and sum(map(len, rows)) not in counts:
        raise ValueError(
            f"%{keyword} needs {counts[0]} number{'s' * (counts[0] > 1)}, "
            f"not {' '.join(sections[keyword])[:60]!r}"
        )
    return rows


def _integers(sections: _Sections, keyword: str, *counts: int) -> list[int]:
    values = [value for row in _numbers(sections, keyword, *counts) for value in row]
    if not all(value.is_integer() and value >= 0 for value in values):
        raise ValueError(f"%{keyword} needs whole numbers, not {sections[keyword][0][:60]!r}")
    return [int(value) for value in values]


def _parse(sections: _Sections) -> Sidecar:
    shape = _integers(sections, "image_dimensions", 3, 2)
    if not shape:
        raise ValueError("it has no %image_dimensions; add that line, and the three sizes below it")
    name = " ".join(sections.get("data_type", ["uint8"])).lower()
    name = _TYPE_NAMES.get(name, name)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)", name):
        raise ValueError(f"%data_type must be such as uint8, uint16 or float32, not {name[:60]!r}")
    size = next((row[0] for row in _numbers(sections, "voxel_size", 1) if row), None)
    if size is not None and size <= 0:
        raise ValueError(f"%voxel_size must be positive, not {size:g}")
    code = next(iter(_integers(sections, "type_of_analysis", 1)), -1)
    analysis, width = _ANALYSES.get(code, (None, 0))
    materials, notes = _materials(sections, width), []
    alphas = [x for row in _numbers(sections, "thermal_expansion", len(materials)) for x in row]
    if alphas and analysis != "elasticity":
        alphas, notes = [], ["the sidecar's %thermal_expansion needs a %type_of_analysis of 1"]
    if (refinement := next(iter(_integers(sections, "refinement", 1)), 1)) > 1:
        notes += [
            f"the sidecar's refinement of {refinement} is not applied: a voxel is one element"
        ]
    if unknown := [f"%{k}" for k in sections if k not in _KNOWN_KEYWORDS + _HARMLESS_KEYWORDS]:
        notes += [f"not understood in the sidecar, and left out: {listing(unknown)}"]
    return Sidecar(
        shape=tuple(shape[:2] if shape[2:] == [0] else shape),
        dtype=np.dtype(name).newbyteorder("<"),
        voxel_size=size,
        analysis=analysis,
        materials=materials,
        expansion=dict(zip(materials, alphas, strict=False)) or None,
        notes=notes,
    )


def _materials(sections: _Sections, width: int) -> dict[int, tuple[float, ...]]:
    """The ``width`` constants of each material, by its label."""
    keyword, materials = "properties_of_materials", {}
    for line, row in zip(sections.get(keyword, []), _numbers(sections, keyword), strict=True):
        if not row or not row[0].is_integer() or (width and len(row) != 1 + width):
            raise ValueError(
                f"each line of %{keyword} needs a label and {width} numbers, not {line[:60]!r}"
            )
        if row[0] in materials:
            raise ValueError(f"%{keyword} has the label {row[0]:g} twice; remove one")
        materials[int(row[0])] = tuple(row[1:])
    for count in _integers(sections, "number_of_materials", 1):
        if keyword in sections and count != len(materials):
            raise ValueError(f"%number_of_materials is {count}, but {len(materials)} are listed")
    return materials
