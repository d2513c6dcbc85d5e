"""Writes and reads a stiffness matrix as text, CSV, JSON, a material card or homo3d's raw file."""

from __future__ import annotations

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arguments import Field
from .._core.arrays import Array
from .._core.atomic import PathLike, write_file
from .._core.voigt import VOIGT_NAMES
from ..properties import engineering_constants
from ..properties.forms import as_matrix
from . import _card, _matrix_text
from ._text import read_text

SUFFIXES = (".txt", ".csv", ".json", ".inp")
ORDER = f"rows and columns {', '.join(VOIGT_NAMES)}; engineering shear"

_RAW_NAME, _RAW_BYTES = "C", 36 * 4
_MAX_BYTES = 16 << 20
#: The largest accepted difference between C and its transpose, relative to the largest entry.
_MAX_ASYMMETRY = 1e-2


def as_json(C: Field, **extra: Any) -> str:
    """A JSON object with ``C``, its ``order``, its engineering ``constants`` and ``extra``."""
    matrix = one_matrix(C)
    constants = {name: value.item() for name, value in engineering_constants(matrix).items()}
    return json_text({"C": matrix.tolist(), "order": VOIGT_NAMES, "constants": constants, **extra})


def json_text(entries: dict[str, Any]) -> str:
    """A JSON object with one entry per line. NaN and infinity, which JSON lacks, become null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    lines = (f"  {json.dumps(key)}: {json.dumps(finite(item))}" for key, item in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def one_matrix(C: Field) -> Tensor:
    """C as a tensor ``[6, 6]`` on the CPU. Raises unless it is finite and symmetric."""
    matrix = as_matrix(C).detach().cpu()
    if matrix.ndim != 2:
        raise ValueError(f"C must be one matrix, [6, 6], but its shape is {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError("C has NaN or an infinite entry")
    skew = (matrix - matrix.T).abs()
    if skew.max() > _MAX_ASYMMETRY * matrix.abs().max():
        i, j = divmod(int(skew.argmax()), 6)
        raise ValueError(
            f"C must be symmetric, but C{i + 1}{j + 1} is {matrix[i, j]:.6g} and "
            f"C{j + 1}{i + 1} is {matrix[j, i]:.6g}; fill in both triangles"
        )
    return matrix if matrix.dtype == torch.float64 else matrix.float()


def save_matrix(path: PathLike, C: Field, *, name: str | None = None) -> None:
    """Write one stiffness matrix, in the format that the file's name selects.

    Args:
        path: a name that ends in ``.txt``, ``.csv``, ``.json`` or ``.inp`` (a material card for
            Abaqus and CalculiX). A file named just ``C`` gets homo3d's format, 36 raw float32
            values.
        C: the matrix, ``[6, 6]``, in Voigt order.
        name: the material's name in a card. By default it is the file's name.
    """
    path, matrix = Path(path), one_matrix(C).numpy()
    suffix, content = path.suffix.lower(), io.BytesIO()
    digits = 16 if matrix.dtype == np.float64 else 8
    if path.name == _RAW_NAME:
        content.write(matrix.astype("<f4").tobytes())
    elif suffix == ".txt":
        np.savetxt(content, matrix, fmt=f"% .{digits}e", header=f"stiffness; {ORDER}")
    elif suffix == ".csv":
        np.savetxt(content, matrix, f"%.{digits}e", ",", header=",".join(VOIGT_NAMES), comments="")
    elif suffix == ".json":
        content.write(f"{as_json(matrix)}\n".encode())
    elif suffix == ".inp":
        content.write(_card.format_card(matrix, path.stem if name is None else name).encode())
    else:
        raise ValueError(
            f"a matrix's name must end in {', '.join(SUFFIXES)}, or be {_RAW_NAME!r} for homo3d's "
            f"form, unlike {str(path)!r}"
        )
    write_file(path, content.getvalue())


def load_matrix(path: PathLike) -> Tensor:
    """Read a stiffness matrix, as float64 ``[6, 6]`` in Voigt order.

    The format is detected from the contents, and may be any that :func:`save_matrix` writes. Text
    may have any usual encoding and separator, decimal commas, titles, a common factor, and labels
    on its rows and columns. A line that could change the meaning, and is not understood, raises.
    """
    path = Path(path)
    try:
        return one_matrix(_read(path))
    except ValueError as error:
        raise ValueError(f"{path} holds no stiffness matrix: {error}") from None


def _read(path: Path) -> Array:
    """Parse the file as text. If that fails and the file is binary, try homo3d's raw format."""
    size = path.stat().st_size
    if not 0 < size <= _MAX_BYTES:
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


def _parse(text: str) -> Array:
    if not text.lstrip().startswith("{") or '"' not in text:
        C = _card.parse_card(text)
        return _matrix_text.parse_table(text) if C is None else C
    entries = json.loads(text)
    try:
        C = np.array(entries["C"], np.float64).reshape(6, 6)
    except (KeyError, TypeError, ValueError):
        raise ValueError('its JSON object needs an entry "C" with 6 rows of 6 numbers') from None
    for key in entries.keys() & {"scale", "factor", "multiplier", "notation", "shear", "ordering"}:
        if str(entries[key]).lower() not in ("1", "1.0", "voigt", "engineering"):
            raise ValueError(
                f'its entry "{key}" may change what "C" means; apply it, and remove it'
            )
    return _matrix_text.in_voigt_order(C, entries.get("order", VOIGT_NAMES))
