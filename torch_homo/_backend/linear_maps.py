"""Linear maps of fields as autograd Functions, and the correlation behind the filters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import memory, transforms
from . import ops_for


class LinearMap(transforms.FieldMap):
    """A Function whose ``forward(field, *constants)`` is linear in ``field``.

    Its derivatives of every order are the map itself or its transpose. A subclass defines
    ``forward``, and also :meth:`transposed` unless the map is symmetric.
    """

    @staticmethod
    def transposed(*constants: Any) -> tuple[Any, ...]:
        """The constants with which ``forward`` applies the transpose."""
        return constants

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.constants = inputs[1:]

    @classmethod
    def backward(cls, ctx: Any, grad: Tensor) -> Any:
        transposed = cls.transposed(*ctx.constants)
        found = transforms.row_by_row(lambda row: cls.apply(row, *transposed), grad)
        return found, *[None] * len(ctx.constants)

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Any:
        return transforms.row_by_row(lambda row: cls.apply(row, *ctx.constants), tangents[0])


class Correlation(LinearMap):
    """Correlation with the weights ``taps``. Its transpose correlates with the taps reversed."""

    @staticmethod
    def forward(field: Tensor, taps: Tensor, boundary: Sequence[int]) -> Tensor:
        out, cells = memory.empty_beside(field, field.shape), (-1, *field.shape[-3:])
        ops = ops_for(field.device)
        ops.correlate(field.contiguous().view(cells), taps, out.view(cells), boundary)
        return out

    @staticmethod
    def transposed(*constants: Any) -> tuple[Any, ...]:
        return constants[0].flip(0, 1, 2), *constants[1:]


def correlate(field: Tensor, taps: Tensor, boundary: Sequence[int], periodic: bool) -> Tensor:
    """Each voxel's weighted sum over its neighbours; with void outside, unless ``periodic``."""
    if periodic:
        return transforms.apply(__name__, "Correlation", field, taps, boundary)
    # Padding the low faces is enough: the high faces wrap around to that margin, or mirror it.
    x, y, z = (n // 2 for n in taps.shape)
    padded = torch.nn.functional.pad(field, (z, 0, y, 0, x, 0))
    return correlate(padded, taps, boundary, periodic=True)[..., x:, y:, z:]
