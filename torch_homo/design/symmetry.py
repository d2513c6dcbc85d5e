"""Makes a field symmetric."""

from __future__ import annotations

from torch import Tensor

from .._backend.linear_maps import LinearMap
from .._core import arguments, transforms
from .._core.arguments import Field
from .._distributed.dtensor import is_sharded
from .._solver.symmetry import orbits
from ._slabs import fields as sharded


def symmetrize(field: Field, symmetry: str | None) -> Tensor:
    """Replace each voxel by the mean over its images under ``symmetry``.

    The result is symmetric bit for bit, and differentiable.

    Args:
        field: ``[..., x, y, z]``, or a DTensor of that shape that is sharded along x.
        symmetry: ``"reflect3"``, ``"reflect6"``, ``"rotate3"``, or None to change nothing.
    """
    if is_sharded(field):
        return sharded.symmetrize(field, symmetry)
    values = arguments.as_field(field, "field")
    orbits.check_shape(symmetry, values.shape[-3:])
    if symmetry is None:
        return values
    return transforms.apply(__name__, "_Symmetrize", values, symmetry)


class _Symmetrize(LinearMap):
    """The mean over each orbit. It is an orthogonal projection, and so its own transpose."""

    @staticmethod
    def forward(field: Tensor, symmetry: str) -> Tensor:
        return orbits.unfold(orbits.fold(field, symmetry), field.shape[-3:])
