"""The effective tensors of a solved cell as text, as JSON and in files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import plot
from .._core.atomic import replacing
from ..io import _card, matrix
from ..io._request import size_text
from . import summary
from .cell import Cell
from .options import note
from .solve import Result

#: The tensor that each physics is asked for.
_TENSORS = {"elasticity": "C", "conduction": "conductivity", "expansion": "thermal_expansion"}
_MOST_ROWS = 12
#: Entries off the diagonal that are below this share of the largest are not worth a note.
_NEGLIGIBLE = 1e-3


def as_json(result: Result) -> str:
    entries: dict[str, Any] = {name: tensor.tolist() for name, tensor in _thermal(result)}
    entries |= {**result.local, **result.settings, "notes": result.notes}
    if "C" in result.tensors:
        return summary.as_json(result.tensors["C"], **entries)
    return matrix.json_text(entries)


def as_text(cell: Cell, result: Result) -> str:
    settings = result.settings
    head = f"{settings['file']}: {size_text(settings['shape'])} voxels"
    lines = [f"{head}, of a solid with {result.solid}" if cell.labels is None else head]
    for label, phase in list(cell.phases.items())[:_MOST_ROWS]:
        lines.append(f"{f'label {label}':12}{cell.fractions[label]:8.2%}  {phase}")
    if len(cell.phases) > _MOST_ROWS:
        lines.append(f"and {len(cell.phases) - _MOST_ROWS} more, which --json lists")
    if (C := result.tensors.get("C")) is not None:
        lines.append(summary.describe(C, volume=settings["volume"], material=result.bounding))
    else:
        lines.append(f"{'volume':22}{settings['volume']:.4f}")
    lines += [summary.describe_tensor(*named) for named in _thermal(result)]
    lines += [
        summary.row(name.replace("_", " "), np.ravel(v).tolist())
        for name, v in result.local.items()
    ]
    return "\n".join([*lines, *(f"note: {text}" for text in result.notes)])


def check_matrix(target: str, physics: Sequence[str]) -> None:
    """Raise unless a file of this name can hold what the physics give."""
    path = Path(target)
    if path.name == "C" and set(physics) == {"conduction"}:
        raise ValueError(f"{target} would hold a stiffness; for a conductivity, end it in .txt")
    if path.suffix.lower() in (".txt", ".csv") and len(physics) > 1:
        raise ValueError(
            f"{target} can hold one tensor, and the physics is {' and '.join(physics)}; write "
            ".json or .inp, which hold all, or pass one --physics"
        )


def save_matrix(path: Path, result: Result, name: str | None) -> None:
    suffix, asked = path.suffix.lower(), _TENSORS[result.settings["physics"][0]]
    if suffix == ".json":
        text = f"{as_json(result)}\n"
    elif suffix == ".inp":
        text = "".join(_material_card(path, result, path.stem if name is None else name))
    elif asked == "C" or path.name == "C":
        matrix.save_matrix(path, result.tensors["C"])
        return
    else:
        text = summary.tensor_table(asked, result.tensors[asked], suffix)
    with replacing(path) as aside:
        aside.write_bytes(text.encode())


def save_report(path: Path, cell: Cell, result: Result) -> None:
    settings = {name: value for name, value in result.settings.items() if value is not None}
    notes = []
    shown = cell.solid
    if cell.labels is not None:
        settings.pop("material", None)
        del settings["labels"]
        for label, phase in cell.phases.items():
            settings[f"label {label}"] = f"{cell.fractions[label]:.2%}, {phase}"
        if result.solid is None and shown.all():  # a full block would show nothing
            commonest = max(cell.fractions, key=cell.fractions.__getitem__)
            shown = cell.labels != commonest
            notes.append(
                f"the cell has no void; the picture and its volume leave out label {commonest}"
            )
    plot.save_report(
        path,
        shown,
        result.tensors.get("C"),
        settings=settings,
        notes=[*notes, *result.notes],
        title=Path(settings["file"]).name,
        material=result.bounding,
        tensors={name.replace("_", " ").capitalize(): each for name, each in _thermal(result)},
    )


def _thermal(result: Result) -> list[tuple[str, Tensor]]:
    return [(name, tensor) for name, tensor in result.tensors.items() if name != "C"]


def _material_card(path: Path, result: Result, name: str) -> Iterator[str]:
    if (C := result.tensors.get("C")) is not None:
        yield _card.format_card(matrix.one_matrix(C).numpy(), name)
    else:
        yield "** Homogenized by torch_homo. Axes 1, 2, 3 are the cell's x, y, z.\n"
        yield f"*MATERIAL, NAME={_card.label(name)}\n"
    # The two programs read TYPE=ANISO of these keywords differently, and TYPE=ORTHO alike.
    for key, tensor in _thermal(result):
        yield f"*{key.removeprefix('thermal_').upper()}, TYPE=ORTHO\n"
        yield ",".join(f"{value:.8e}" for value in tensor.diagonal().tolist()) + "\n"
        if (left := tensor.triu(1).abs().max()) > _NEGLIGIBLE * tensor.abs().max():
            text = f"only the diagonal of the {key.replace('_', ' ')}; entries up to {left:.3g}"
            note(f"{path} has {text} are left out")
            yield f"** WARNING: this is {text} are left out.\n"
