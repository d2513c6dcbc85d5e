"""How the commands print a stiffness matrix, and a 3 x 3 tensor."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.arguments import Field
from ..io.matrix import ORDER, as_json, one_matrix
from ..materials import Isotropic
from ..properties._table import constants_table

__all__ = ["as_json", "describe", "describe_tensor", "row", "tensor_table"]


def describe(
    C: Field,
    *,
    volume: float | None = None,
    material: Isotropic | None = None,
    notes: Sequence[str] = (),
    title: str = "stiffness",
) -> str:
    """C with its order, its constants and the notes. Pass C in the dtype that it was solved in.

    With the solid's ``volume`` and ``material``, the bulk modulus is compared with its bound.
    """
    matrix = one_matrix(C)
    return "\n".join(
        [
            f"{title} ({ORDER}):",
            *("".join(f"{value + 0.0:13.5g}" for value in row) for row in matrix.tolist()),
            *(f"{name:22}{text}" for name, text in constants_table(matrix, volume, material)),
            *(f"note: {note}" for note in notes),
        ]
    )


def describe_tensor(name: str, tensor: Tensor) -> str:
    """A symmetric 3 x 3 tensor and its principal values."""
    lines = ["".join(f"{value:z13.6g}" for value in each) for each in tensor.tolist()]
    principal = torch.linalg.eigvalsh(tensor.cpu().double()).tolist()
    return "\n".join([f"{_title(name)}:", *lines, row("principal values", principal)])


def tensor_table(name: str, tensor: Tensor, suffix: str = ".txt") -> str:
    """The same as the text of a file."""
    text, values = io.StringIO(), tensor.cpu().numpy()
    digits = 16 if tensor.dtype == torch.float64 else 8
    if suffix == ".csv":
        np.savetxt(text, values, f"%.{digits}e", ",", header="x,y,z", comments="")
    else:
        np.savetxt(text, values, f"% .{digits}e", header=_title(name))
    return text.getvalue()


def row(name: str, values: Sequence[float]) -> str:
    return f"{name:22}{', '.join(f'{value:z.6g}' for value in values)}"


def _title(name: str) -> str:
    return f"{name.replace('_', ' ')} (rows and columns x, y, z)"
