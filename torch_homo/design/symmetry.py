"""Making a field symmetric, and keeping it so by storing one value an orbit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import arguments, function
from ..arguments import Field
from ..backend import stencil
from ..solver import orbits


def symmetrize(field: Field, symmetry: str | None) -> Tensor:
    """Replace each voxel of ``[..., x, y, z]`` by the mean over its images under ``symmetry``.

    The result is symmetric bit for bit, and differentiable.
    """
    values = arguments.as_field(field, "field")
    orbits.check_shape(symmetry, values.shape[-3:])
    return values if symmetry is None else function.apply(__name__, "_Symmetrize", values, symmetry)


class _Symmetrize(function.FieldMap):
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


class Orbits:
    """The independent voxels of a symmetric cell of ``shape``.

    Rounding errors grow under OC until a design loses its symmetry. A design that is stored as one
    value an orbit cannot, and it is updated for a 48th of the cost.
    """

    def __init__(self, shape: Sequence[int], symmetry: str | None, device: torch.device) -> None:
        self.shape, self.symmetry = tuple(shape), symmetry
        self.reduced_shape = orbits.reduced_shape(symmetry, shape)
        self.boundary = orbits.reduced_boundary(symmetry, shape)
        self._members: Tensor | None = None
        self._orbit_of: Tensor | None = None
        #: The number of voxels of the whole cell in each orbit; None if it is always 1.
        self.sizes: Tensor | None = None
        if symmetry is None:
            return
        like = torch.empty((), dtype=torch.float32, device=device).expand(self.reduced_shape)
        sizes = stencil.element_shares(like, self.boundary).flatten()
        self.sizes = sizes * 8 if orbits.has_mirrors(symmetry) else sizes
        if orbits.is_cubic(symmetry):
            own = torch.arange(
                like.numel(), dtype=torch.int32 if like.numel() < 2**31 else None, device=device
            )
            first = _first_of_orbit(own.view(self.reduced_shape), symmetry).flatten()
            self._members = own[first == own]
            self._orbit_of = ((first == own).cumsum(0, dtype=own.dtype) - 1).index_select(0, first)
            self.sizes = self.pick(self.sizes.view(self.reduced_shape)) * self._orbit_of.bincount()

    def pick(self, reduced: Tensor) -> Tensor:
        """``[..., orbit]`` from a symmetric reduced cell."""
        flat = reduced.flatten(-3)
        return flat if self._members is None else flat.index_select(-1, self._members)

    def spread(self, values: Tensor) -> Tensor:
        """The reduced cell from ``[..., orbit]``."""
        flat = values if self._orbit_of is None else values.index_select(-1, self._orbit_of)
        return flat.unflatten(-1, self.reduced_shape)  # type: ignore[no-any-return]

    def whole(self, values: Tensor) -> Tensor:
        """The whole cell from ``[..., orbit]``."""
        return orbits.unfold(self.spread(values), self.shape)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the whole cell."""
        return (
            values.mean(-1)
            if self.sizes is None
            else (values * self.sizes).sum(-1) / self.sizes.sum()
        )


def _first_of_orbit(index: Tensor, symmetry: str | None) -> Tensor:
    if symmetry == "rotate3":
        for dims in ((0, 1), (1, 2)):
            index = torch.minimum(index, index.flip(dims))
    index = torch.minimum(
        index, index.rot90(1, (0, 1)) if symmetry == "rotate3" else index.transpose(0, 1)
    )
    turned = orbits.cycled(index)
    return torch.minimum(torch.minimum(index, turned), orbits.cycled(turned))
