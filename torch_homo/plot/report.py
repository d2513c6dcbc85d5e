"""One HTML file with a cell that can be turned and cut, its constants and its settings."""

from __future__ import annotations

import base64
import io
import os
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
from .._core.atomic import replacing
from .._core.voigt import CASE_NAMES
from ..io.matrix import one_matrix
from ..io.mesh import solid_of
from ..materials import Isotropic
from ..properties._table import constants_table
from . import cell, charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The viewer casts its rays in JavaScript, which is too slow beyond this many voxels an edge.
_MOST_VOXELS = 256
#: Of the still picture that stands in for the viewer where scripts do not run.
_STILL_VOXELS, _STILL_PIXELS = 96, 320
_VOIGT = '<p class="hint">Voigt order, with engineering shear strain.</p>'


def save_report(
    path: str | os.PathLike[str],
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
    """Write a page that needs no other file, no network and no GPU.

    Args:
        path: the ``.html`` file.
        field: one cell, ``[x, y, z]``. Its voxels above 0.5 are shown.
        C: its stiffness, for the matrix, the constants and Young's modulus by direction.
        history: the objective at each step, for the convergence curve.
        stages: the name of each step's stage.
        settings: names and values to list.
        notes: anything that a reader should know; shown first.
        title: by default the file's name.
        material: the solid, to compare the bulk modulus with its bound.
        tensors: 3 x 3 tensors by their titles, such as a conductivity.
    """
    solid = solid_of(field)
    shown = cell.shrunk(solid, _MOST_VOXELS)
    volume = int(solid.count_nonzero()) / solid.numel()
    summary = f"{_size(solid)} voxels, {volume:.1%} solid"
    if shown.shape != solid.shape:
        summary += f"; shown averaged to {_size(shown)}"
    constants, sections = "", []
    if C is not None:
        matrix = one_matrix(C)
        rows = constants_table(matrix, volume, material)
        constants = _section("Constants", _table(rows)) + _section(
            "Stiffness", _matrix(matrix, CASE_NAMES) + _VOIGT
        )
        sections.append(_chart("Young's modulus by direction", charts.young_modulus_figure(matrix)))
    for name, tensor in (tensors or {}).items():
        if np.shape(tensor) != (3, 3):
            raise ValueError(f"{name} must be 3 x 3, but its shape is {tuple(np.shape(tensor))}")
        constants += _section(str(name), _matrix(tensor, ("x", "y", "z")))
    if len(history):
        sections.append(_chart("Convergence", charts.convergence_figure(history, stages)))
    if settings:
        sections.append(
            _section("Settings", f'<div class="flow">{_table(_flattened(settings))}</div>')
        )
    still = io.BytesIO()
    cell.render(cell.shrunk(shown, _STILL_VOXELS), _STILL_PIXELS).save(still, "jpeg", quality=85)
    page = string.Template(_asset("report.html")).substitute(
        title=escape(Path(path).stem if title is None else str(title)),
        summary=summary,
        notes="".join(
            f'<p class="note">{escape(str(note))}</p>'
            for note in ([notes] if isinstance(notes, str) else notes)
        ),
        shape=",".join(map(str, shown.shape)),
        voxels=_base64(zlib.compress(np.packbits(shown.cpu().numpy()).tobytes())),
        still=_base64(still.getvalue()),
        constants=constants,
        sections="\n".join(sections),
        style=_asset("report.css"),
        script=_asset("viewer.js"),
    )
    with replacing(path) as aside:
        Path(aside).write_text(page, "utf-8", "replace")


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
