"""Conversions between the conventions for writing a stiffness matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field

#: For each convention, the Voigt index (xx, yy, zz, yz, xz, xy) of each of its rows.
_ORDERS = {"voigt": [0, 1, 2, 3, 4, 5], "paper": [0, 1, 2, 5, 3, 4], "abaqus": [0, 1, 2, 5, 4, 3]}


def as_matrix(C: Field) -> Tensor:
    """C as a floating-point tensor ``[..., 6, 6]``."""
    matrix = arguments.as_tensor(C)
    if matrix.shape[-2:] != (6, 6):
        raise ValueError(f"C must have the shape [..., 6, 6], not {tuple(matrix.shape)}")
    return matrix if matrix.is_floating_point() else matrix.float()


def convert_stiffness(C: Field, form: str) -> Tensor:
    """Convert a stiffness matrix from Voigt order to another convention.

    Args:
        C: ``[..., 6, 6]``, in the order xx, yy, zz, yz, xz, xy.
        form: ``"paper"`` for the order xx, yy, zz, xy, yz, xz; ``"abaqus"`` for xx, yy, zz, xy, xz,
            yz; ``"mandel"`` to keep the order and multiply the shear rows and columns by the square
            root of 2; or ``"voigt"`` to change nothing.
    """
    matrix = as_matrix(C)
    if arguments.one_of(form, "form", (*_ORDERS, "mandel")) == "mandel":
        factors = (1 + torch.arange(6, device=matrix.device) // 3).to(matrix.dtype).sqrt()
        return matrix * factors * factors[:, None]
    return matrix[..., _ORDERS[form], :][..., _ORDERS[form]]
