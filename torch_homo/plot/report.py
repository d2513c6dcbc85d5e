"""Writes a self-contained HTML report: an interactive view of a cell, and its properties."""

from __future__ import annotations

import base64
import io
import string
import zlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._core.arguments import Field
from .._core.atomic import PathLike, write_file
from .._core.voigt import VOIGT_NAMES
from ..io.matrix import one_matrix
from ..io.mesh import solid_of
from ..materials import Isotropic
from ..properties._table import constants_table
from . import cell, charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The viewer casts rays in JavaScript, which is too slow beyond this many voxels per edge.
_MAX_VOXELS = 256
#: The resolution of the still picture: the voxels per edge, and the height in pixels.
_STILL_VOXELS, _STILL_PIXELS = 96, 320
_VOIGT = '<p class="hint">Voigt order, with engineering shear strain.</p>'


def save_report(
    path: PathLike,
    field: Field,
    C: Field | None = None,
    *,
    history: Sequence[float] | Field = (),
    stages: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    title: str | None = None,
    material: Isotropic | None = None,
    tensors: Mapping[str, Field] | None = None,
) -> None:
    """Write a report on one cell as a single HTML file, which needs no network and no GPU.

    The page shows the cell in a viewer that can rotate and cut it, and has a section for each
    optional argument that is given.

    Args:
        path: the ``.html`` file.
        field: one cell, ``[x, y, z]``. Its voxels above 0.5 are shown.
        C: the cell's stiffness, ``[6, 6]``. The page then shows the matrix, the engineering
            constants and Young's modulus by direction.
        history: the objective at each step, ``[step]``, for the convergence curve.
        stages: the name of each step's stage.
        settings: names and values to list in a table. Nested mappings are flattened.
        notes: warnings or remarks, which are shown at the top.
        title: the page's title. By default it is the file's name.
        material: the solid's material. The bulk modulus is then compared with its Hashin-Shtrikman
            bound.
        tensors: further tensors ``[3, 3]`` by their titles, such as a conductivity.
    """
    solid = solid_of(field)
    shown = cell.downsampled(solid, _MAX_VOXELS)
    volume = int(solid.count_nonzero()) / solid.numel()
    summary = f"{_size(solid)} voxels, {volume:.1%} solid"
    if shown.shape != solid.shape:
        summary += f"; shown averaged to {_size(shown)}"
    constants, sections = "", []
    if C is not None:
        matrix = one_matrix(C)
        constants += _section("Constants", _table(constants_table(matrix, volume, material)))
        constants += _section("Stiffness", _matrix(matrix, VOIGT_NAMES) + _VOIGT)
        sections.append(_chart("Young's modulus by direction", charts.young_modulus_figure(matrix)))
    for name, tensor in (tensors or {}).items():
        if np.shape(tensor) != (3, 3):
            raise ValueError(f"{name} must be 3 x 3, but its shape is {tuple(np.shape(tensor))}")
        constants += _section(str(name), _matrix(tensor, ("x", "y", "z")))
    if len(history):
        sections.append(_chart("Convergence", charts.convergence_figure(history, stages)))
    if settings:
        table = _table(_flattened(settings))
        sections.append(_section("Settings", f'<div class="flow">{table}</div>'))

    notes = [notes] if isinstance(notes, str) else notes
    page = string.Template(_asset("report.html")).substitute(
        title=escape(Path(path).stem if title is None else str(title)),
        summary=summary,
        notes="".join(f'<p class="note">{escape(str(note))}</p>' for note in notes),
        shape=",".join(map(str, shown.shape)),
        voxels=_base64(zlib.compress(np.packbits(shown.cpu().numpy()).tobytes())),
        still=_still_picture(shown),
        constants=constants,
        sections="\n".join(sections),
        style=_asset("report.css"),
        script=_asset("viewer.js"),
    )
    write_file(path, page)


def _still_picture(solid: Tensor) -> str:
    """A JPEG in base64, which replaces the viewer where scripts do not run."""
    jpeg, coarse = io.BytesIO(), cell.downsampled(solid, _STILL_VOXELS)
    cell.render(coarse, _STILL_PIXELS).save(jpeg, "jpeg", quality=85)
    return _base64(jpeg.getvalue())


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _size(solid: Tensor) -> str:
    return " &times; ".join(map(str, solid.shape))


def _section(heading: str, body: str) -> str:
    return f"<section><h2>{escape(heading)}</h2>\n{body}</section>"


def _chart(heading: str, figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=charts.DPI, metadata={"Software": None})
    source = f"data:image/png;base64,{_base64(picture.getvalue())}"
    return _section(heading, f'<img alt="{escape(heading)}" src="{source}">')


def _table(rows: Iterable[tuple[str, str]]) -> str:
    lines = (f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in rows)
    return "<table>" + "\n".join(lines) + "</table>"


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", "none" if value is None else str(value)


def _matrix(values: Field, names: Sequence[str]) -> str:
    head = "".join(f"<th>{name}</th>" for name in ("", *names))
    rows = (
        f"<tr><th>{name}</th>{''.join(f'<td>{value:z.4g}</td>' for value in row)}</tr>"
        for name, row in zip(names, values.tolist(), strict=True)
    )
    return f'<table class="matrix"><tr>{head}</tr>{"".join(rows)}</table>'
