"""A stiffness matrix as text, CSV, JSON, a material card, or homo3d's raw file."""

from __future__ import annotations

import io
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core.arguments import Field
from .._core.atomic import replacing
from .._core.voigt import CASE_NAMES
from ..properties import engineering_constants
from ..properties.forms import as_matrix
from . import _card, _matrix_text
from ._text import read_text

SUFFIXES = (".txt", ".csv", ".json", ".inp")
ORDER = f"rows and columns {', '.join(CASE_NAMES)}; engineering shear"

_RAW_NAME, _RAW_BYTES = "C", 36 * 4
_MOST_BYTES = 16 << 20
#: The most that C and its transpose may differ, as a share of the largest entry.
_ASYMMETRY = 1e-2


def as_json(C: Field, **extra: Any) -> str:
    """One JSON object: ``C``, its ``order``, its ``constants``, and the extra entries.

    A number that is not finite becomes null, since JSON has no other.
    """
    matrix = one_matrix(C)
    constants = {name: value.item() for name, value in engineering_constants(matrix).items()}
    return json_text({"C": matrix.tolist(), "order": CASE_NAMES, "constants": constants, **extra})


def json_text(entries: dict[str, Any]) -> str:
    """A JSON object with one entry a line."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    lines = (f"  {json.dumps(key)}: {json.dumps(finite(item))}" for key, item in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def one_matrix(C: Field) -> Tensor:
    """C on the CPU, checked to be one finite and symmetric matrix."""
    matrix = as_matrix(C).detach().cpu()
    if matrix.ndim != 2:
        raise ValueError(f"C must be one matrix, [6, 6], but its shape is {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError("C has NaN or an infinite entry")
    skew = (matrix - matrix.T).abs()
    if skew.max() > _ASYMMETRY * matrix.abs().max():
        i, j = divmod(int(skew.argmax()), 6)
        raise ValueError(
            f"C must be symmetric, but C{i + 1}{j + 1} is {matrix[i, j]:.6g} and "
            f"C{j + 1}{i + 1} is {matrix[j, i]:.6g}; fill in both triangles"
        )
    return matrix if matrix.dtype == torch.float64 else matrix.float()


def save_matrix(path: str | os.PathLike[str], C: Field, *, name: str | None = None) -> None:
    """Write C in the form that the path names.

    Args:
        path: ends in ``.txt``, ``.csv``, ``.json`` or ``.inp`` (an Abaqus and CalculiX material
            card). A file named ``C`` gets homo3d's 36 raw float32 values.
        C: ``[6, 6]``, in Voigt order.
        name: the material's name in a card; by default the file's.
    """
    path, matrix = Path(path), one_matrix(C).numpy()
    suffix, content = path.suffix.lower(), io.BytesIO()
    digits = 16 if matrix.dtype == np.float64 else 8
    if path.name == _RAW_NAME:
        content.write(matrix.astype("<f4").tobytes())
    elif suffix == ".txt":
        np.savetxt(content, matrix, fmt=f"% .{digits}e", header=f"stiffness; {ORDER}")
    elif suffix == ".csv":
        np.savetxt(content, matrix, f"%.{digits}e", ",", header=",".join(CASE_NAMES), comments="")
    elif suffix == ".json":
        content.write(f"{as_json(matrix)}\n".encode())
    elif suffix == ".inp":
        content.write(_card.format_card(matrix, path.stem if name is None else name).encode())
    else:
        raise ValueError(
            f"a matrix's name must end in {', '.join(SUFFIXES)}, or be {_RAW_NAME!r} for homo3d's "
            f"form, unlike {str(path)!r}"
        )
    with replacing(path) as aside:
        Path(aside).write_bytes(content.getvalue())


def load_matrix(path: str | os.PathLike[str]) -> Tensor:
    """C as float64 ``[6, 6]`` in Voigt order, from any form that :func:`save_matrix` writes.

    The content decides the form. Text may have any usual encoding and separator, decimal commas,
    titles, and labels on its rows and columns.
    """
    path = Path(path)
    try:
        return one_matrix(_read(path))
    except ValueError as error:
        raise ValueError(f"{path} holds no stiffness matrix: {error}") from None


def _read(path: Path) -> NDArray[np.float64]:
    size = path.stat().st_size
    if not 0 < size <= _MOST_BYTES:
        raise ValueError(f"it has {size:,} bytes" if size else "it is empty")
    try:
        return _parse(read_text(path))
    except ValueError:
        content = path.read_bytes()
        if content.isascii() and b"\0" not in content:
            raise
        if size == _RAW_BYTES:
            return np.frombuffer(content, "<f4").astype(np.float64).reshape(6, 6)
        if path.name == _RAW_NAME:
            raise ValueError(f"it has {size} bytes, and homo3d's form has {_RAW_BYTES}") from None
        raise


def _parse(text: str) -> NDArray[np.float64]:
    if not text.lstrip().startswith("{") or '"' not in text:
        C = _card.parse_card(text)
        return _matrix_text.parse_table(text) if C is None else C
    entries = json.loads(text)
    try:
        C = np.array(entries["C"], np.float64).reshape(6, 6)
    except (KeyError, TypeError, ValueError):
        raise ValueError('its JSON object needs an entry "C" with 6 rows of 6 numbers') from None
    return _matrix_text.in_voigt_order(C, entries.get("order", CASE_NAMES))
