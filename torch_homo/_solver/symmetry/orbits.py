"""The symmetries of a cell, as operations on fields ``[..., x, y, z]``.

Mirrors and rotations are about the cell's centre. An *octant* is the low corner of a field with
three mirrors; along an odd axis it includes the middle voxel.

Given ``slabs``, a function takes this rank's slab of a field that is dealt so, and communicates. A
result with another number of planes is dealt by :meth:`Slabs.deal`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core import memory
from ..._core.arrays import Array
from ..._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC
from ..._distributed.ranks import ALONE
from ..._distributed.slabs import Slabs

SYMMETRIES = (None, "reflect3", "reflect6", "rotate3")

_DIMS = (-3, -2, -1)


def has_mirrors(symmetry: str | None) -> bool:
    return symmetry in ("reflect3", "reflect6")


def is_cubic(symmetry: str | None) -> bool:
    return symmetry in ("reflect6", "rotate3")


def check_name(symmetry: str | None) -> None:
    if not (symmetry is None or (isinstance(symmetry, str) and symmetry in SYMMETRIES)):
        raise ValueError(f"symmetry must be one of {SYMMETRIES}, not {symmetry!r}")


def check_shape(symmetry: str | None, shape: Sequence[int]) -> None:
    """Raise unless ``symmetry`` is known, and possible on a grid of this shape."""
    check_name(symmetry)
    if is_cubic(symmetry) and len(set(shape)) > 1:
        raise ValueError(
            f"symmetry {symmetry!r} exchanges the axes and needs a cubic grid, but the shape is "
            f"{tuple(shape)}; use 'reflect3' or None"
        )


def reduced_shape(symmetry: str | None, shape: Sequence[int]) -> tuple[int, ...]:
    return tuple((n + 1) // 2 if has_mirrors(symmetry) else n for n in shape)


def reduced_boundary(symmetry: str | None, shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(
        (MIRROR_ODD if n % 2 else MIRROR) if has_mirrors(symmetry) else PERIODIC for n in shape
    )


def reduce(field: Tensor, symmetry: str | None, slabs: Slabs | None = None) -> Tensor:
    """The part of a symmetric field that the solver works on: a view, unless it is cut."""
    x, y, z = reduced_shape(symmetry, field.shape[-3:])
    if slabs and slabs.cut and has_mirrors(symmetry):
        return slabs.take(field[..., :y, :z], _half(slabs).spans)
    return field[..., :x, :y, :z]


def _half(slabs: Slabs) -> Slabs:
    return Slabs.deal((slabs.planes + 1) // 2, slabs.ranks)


def unfold(
    octant: Tensor,
    shape: Sequence[int],
    signs: Sequence[int] = (1, 1, 1),
    slabs: Slabs | None = None,
) -> Tensor:
    """The whole field from its octant; ``signs`` is -1 for each mirror that negates it."""
    if slabs and slabs.cut:
        if slabs.planes < (n := shape[0]):
            target = Slabs.deal(n, slabs.ranks)
            octant = slabs.take(
                octant, [[min(i, n - 1 - i) for i in span] for span in target.spans]
            )
            if signs[0] < 0:
                octant[..., max(0, slabs.planes - target.first) :, :, :].neg_()
        shape = (octant.shape[-3], *shape[1:])
    if tuple(octant.shape[-3:]) == tuple(shape):
        return octant
    whole = memory.empty_beside(octant, (*octant.shape[:-3], *shape))
    x, y, z = octant.shape[-3:]
    whole[..., :x, :y, :z] = octant
    for dim, part in zip(
        (-1, -2, -3), (whole[..., :x, :y, :], whole[..., :x, :, :], whole), strict=True
    ):
        if (n := shape[dim]) == octant.shape[dim]:
            continue
        image = part.narrow(dim, 0, n // 2).flip(dim)
        part.narrow(dim, n - n // 2, n // 2).copy_(image if signs[dim] > 0 else image.neg_())
    return whole


def exchanged(field: Tensor, other: int, slabs: Slabs | None = None) -> Tensor:
    """The field with x and the dimension ``other`` exchanged."""
    return slabs.transposed(field, other) if slabs else field.transpose(-3, other)


def cycled(field: Tensor, slabs: Slabs | None = None) -> Tensor:
    """The field with x turned to y, y to z and z to x."""
    return exchanged(field, -1, slabs).transpose(-2, -1)


def _mean_of_cycles(a: Tensor) -> Tensor:
    """Sorting the three terms makes their sum the same, bit for bit, wherever the cycle starts."""
    b = cycled(a).contiguous()
    c = cycled(b).contiguous()
    low, high = torch.minimum(a, b), torch.maximum(a, b)
    least, most, middle = torch.minimum(low, c), torch.maximum(high, c), torch.clamp(c, low, high)
    return middle + ((least - middle) + (most - middle)) / 3


def fold(field: Tensor, symmetry: str | None) -> Tensor:
    """The mean over each orbit, on the reduced cell. It is exactly symmetric."""
    if has_mirrors(symmetry):
        for dim in _DIMS:
            n = field.shape[dim]
            half = (n + 1) // 2
            field = (field.narrow(dim, 0, half) + field.narrow(dim, n - half, half).flip(dim)) * 0.5
    if symmetry == "reflect6":
        return _mean_of_cycles((field + field.transpose(-3, -2)) * 0.5)
    if symmetry == "rotate3":
        for dims in ((-3, -2), (-2, -1)):
            field = (field + field.flip(dims)) * 0.5
        return _mean_of_cycles((field + field.rot90(1, (-3, -2))) * 0.5)
    return field


def images(
    field: Tensor, symmetry: str | None, slabs: Slabs | None = None
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """For each generator of the symmetry: its name, a part of the field and that part's image.

    Each pair is compared only where the earlier ones have not already settled it.
    """
    if has_mirrors(symmetry):
        for dim, axis in zip(_DIMS, "xyz", strict=True):
            if dim == -3 and slabs and slabs.cut:
                whole, slabs = slabs, _half(slabs)
                image = whole.take(field, [[whole.planes - 1 - i for i in s] for s in slabs.spans])
                field = whole.take(field, slabs.spans)
                yield "the mirror normal to x", field, image
                continue
            if (n := field.shape[dim]) > 1:
                image = field.narrow(dim, n - n // 2, n // 2).flip(dim)
                yield f"the mirror normal to {axis}", field.narrow(dim, 0, n // 2), image
            field = field.narrow(dim, 0, (n + 1) // 2)
    if symmetry == "reflect6":
        yield "the exchange of x and y", field, exchanged(field, -2, slabs)
        yield "the exchange of y and z", field, field.transpose(-2, -1)
    if symmetry == "rotate3":
        yield "a quarter turn about z", field, exchanged(field.flip(-2), -2, slabs)
        yield "a quarter turn about x", field, field.rot90(1, (-2, -1))


def check_promise(
    field: Tensor, symmetry: str | None, peak: Array, name: str, slabs: Slabs | None = None
) -> Array:
    """Raise unless each cell of ``[cell, x, y, z]`` is symmetric up to rounding.

    ``peak`` is each cell's largest magnitude. Returns each cell's largest mismatch.
    """
    gaps = {
        what: (part - image).abs_().amax(_DIMS)
        for what, part, image in images(field, symmetry, slabs)
    }
    if not gaps:
        return np.zeros_like(peak)
    stacked = torch.stack(list(gaps.values()))
    found = (slabs.ranks.max(stacked) if slabs else stacked).cpu().double().numpy()
    for what, worst in zip(gaps, (found / np.where(peak > 0, peak, 1)).max(1), strict=True):
        if worst > (1e-10 if field.dtype == torch.float64 else 1e-5):
            raise ValueError(
                f"{name} does not have the promised symmetry {symmetry!r}: {what} changes it by "
                f"{worst:.2g} of its largest value; pass symmetry=None, or apply "
                f"symmetrize(field, {symmetry!r}) first"
            )
    return np.asarray(found.max(0))


def holds_voxelwise(
    field: Tensor, symmetry: str | None, tolerance: float, slabs: Slabs | None = None
) -> bool:
    """Whether every voxel equals its images to ``tolerance`` of its own value, however small."""
    ranks = slabs.ranks if slabs else ALONE
    return not any(
        ranks.any(not ((part - image).abs_() <= tolerance * part).all())
        for _, part, image in images(field, symmetry, slabs)
    )
