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
_YIELD = (
    '<p class="hint">The mean stress at which the solid first yields. It may buckle sooner.</p>'
)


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
    strength: Mapping[str, Sequence[float]] | None = None,
    colour: Field | None = None,
    label: str = "",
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
        strength: rows of a table by their titles. Each has the :func:`yield_strength` under the six
            stresses xx, yy, zz, yz, xz and xy.
        colour: values ``[x, y, z]`` of 0 or more, such as a stress, that the viewer can show.
        label: the title of their legend.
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
    if strength:
        if any(np.shape(row) != (6,) for row in strength.values()):
            raise ValueError("each row of strength must have six numbers, for xx to xy")
        rows = np.array([list(map(float, row)) for row in strength.values()])
        constants += _section("Yield strength", _matrix(rows, VOIGT_NAMES, list(strength)) + _YIELD)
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
        legend="" if colour is None else _legend(colour, label, solid, shown),
        still=_still_picture(shown),
        constants=constants,
        sections="\n".join(sections),
        style=_asset("report.css"),
        script=_asset("viewer.js"),
    )
    write_file(path, page)


def _legend(colour: Field, label: str, solid: Tensor, shown: Tensor) -> str:
    """The viewer's switch for the colours. It carries each voxel's level, and the palette."""
    levels, largest = cell.levels_of(colour, solid, _MAX_VOXELS)
    packed = _base64(zlib.compress((levels * shown.cpu().numpy()).tobytes()))
    colours = cell.palette().tolist()
    stops = ",".join(f"rgb({r},{g},{b})" for r, g, b in colours)
    return (
        '<label class="legend"><input id="coloured" type="checkbox" checked '
        f'data-levels="{packed}" data-palette="{colours}">{escape(str(label))}</label>\n'
        '<div class="legend">0'
        f'<span style="background: linear-gradient(to right,{stops})"></span>{largest:.3g}</div>'
    )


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


def _matrix(values: Field, names: Sequence[str], titles: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{name}</th>" for name in ("", *names))
    rows = (
        f"<tr><th>{escape(str(name))}</th>{''.join(f'<td>{x:z.4g}</td>' for x in row)}</tr>"
        for name, row in zip(titles or names, values.tolist(), strict=True)
    )
    kind = "matrix titled" if titles else "matrix"
    return f'<table class="{kind}"><tr>{head}</tr>{"".join(rows)}</table>'
