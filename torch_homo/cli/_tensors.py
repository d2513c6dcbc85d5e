"""How the commands print a stiffness matrix and a 3 x 3 tensor."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core.arguments import Field
from .._core.atomic import replacing
from ..io.matrix import ORDER, one_matrix
from ..materials import Isotropic
from ..properties._table import constants_table, figure_text

_AXES = "(rows and columns x, y, z)"


def describe(
    C: Field,
    volume: float,
    material: Isotropic | None = None,
    title: str = "stiffness",
    errors: Mapping[str, float] | None = None,
) -> str:
    """C and its engineering constants. Pass C in the dtype that it was solved in.

    With the solid's ``material``, the bulk modulus is compared with its bound for this ``volume``.
    """
    matrix = one_matrix(C)
    rows = ("".join(f"{value:z13.5g}" for value in row) for row in matrix.tolist())
    constants = (
        f"{name:22}{text}" for name, text in constants_table(matrix, volume, material, errors)
    )
    return "\n".join([f"{title} ({ORDER}):", *rows, *constants])


def describe_tensor(title: str, tensor: Tensor) -> str:
    """A symmetric 3 x 3 tensor and its principal values."""
    rows = ("".join(f"{value:z13.6g}" for value in row) for row in tensor.tolist())
    principal = torch.linalg.eigvalsh(tensor.cpu().double()).tolist()
    return "\n".join([f"{title} {_AXES}:", *rows, describe_row("principal values", principal)])


def describe_row(name: str, values: Sequence[float], errors: Sequence[float] | None = None) -> str:
    pairs = itertools.zip_longest(values, errors or ())
    return f"{name:22}{', '.join(figure_text(value, '.6g', error) for value, error in pairs)}"


def save_tensor(path: Path, title: str, tensor: Tensor) -> None:
    """Write a 3 x 3 tensor as CSV, or else as text for ``numpy.loadtxt``."""
    values, digits = tensor.cpu().numpy(), 16 if tensor.dtype == torch.float64 else 8
    with replacing(path) as aside:
        if path.suffix.lower() == ".csv":
            np.savetxt(aside, values, f"%.{digits}e", ",", header="x,y,z", comments="")
        else:
            np.savetxt(aside, values, f"% .{digits}e", header=f"{title} {_AXES}")
