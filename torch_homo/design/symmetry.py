"""Making a field symmetric."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._core import arguments, transforms
from .._core.arguments import Field
from .._distributed.dtensor import is_sharded
from .._solver.symmetry import orbits
from ._slabs import slab_maps


def symmetrize(field: Field, symmetry: str | None) -> Tensor:
    """Replace each voxel of ``[..., x, y, z]`` by the mean over its images under ``symmetry``.

    The result is symmetric bit for bit, and differentiable.
    """
    if is_sharded(field):
        return slab_maps.on_slab(
            field, "field", lambda own, slabs: slab_maps.symmetrized(own, slabs, symmetry)
        )
    values = arguments.as_field(field, "field")
    orbits.check_shape(symmetry, values.shape[-3:])
    return (
        values if symmetry is None else transforms.apply(__name__, "_Symmetrize", values, symmetry)
    )


class _Symmetrize(transforms.FieldMap):
    """An orthogonal projection, and so its own transpose."""

    @staticmethod
    def forward(field: Tensor, symmetry: str) -> Tensor:
        return orbits.unfold(orbits.fold(field, symmetry), field.shape[-3:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.symmetry = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Symmetrize.apply(grad, ctx.symmetry), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return _Symmetrize.apply(tangents[0], ctx.symmetry)  # type: ignore[no-any-return]
