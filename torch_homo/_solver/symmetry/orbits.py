"""The symmetries of a cell, as operations on fields ``[..., x, y, z]``.

Mirrors and rotations are about the cell's centre. An *octant* is the low corner of a field with
three mirrors; along an odd axis it includes the middle voxel. An *orbit* is a voxel together with
its images under the symmetry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core import arguments, memory
from ..._core.arrays import Array
from ..._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC

SYMMETRIES = (None, "reflect3", "reflect6", "rotate3")
#: The symmetries, from the one that saves the most work to the one that saves the least.
BY_SAVING = ("reflect6", "reflect3", "rotate3")

_DIMS = (-3, -2, -1)

#: For each operation that generates a symmetry: its name, a part of a field, and that part's image.
Images = Iterator[tuple[str, Tensor, Tensor]]


def has_mirrors(symmetry: str | None) -> bool:
    return symmetry in ("reflect3", "reflect6")


def is_cubic(symmetry: str | None) -> bool:
    return symmetry in ("reflect6", "rotate3")


def check_name(symmetry: str | None) -> None:
    arguments.one_of(symmetry, "symmetry", SYMMETRIES)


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


def reduce(field: Tensor, symmetry: str | None) -> Tensor:
    """A view of the part of a symmetric field that the solver works on: the *reduced cell*."""
    x, y, z = reduced_shape(symmetry, field.shape[-3:])
    return field[..., :x, :y, :z]


def unfold(octant: Tensor, shape: Sequence[int], signs: Sequence[int] = (1, 1, 1)) -> Tensor:
    """The whole field from its octant; ``signs`` is -1 for each mirror that negates it."""
    if tuple(octant.shape[-3:]) == tuple(shape):
        return octant
    whole = memory.empty_beside(octant, (*octant.shape[:-3], *shape))
    x, y, z = octant.shape[-3:]
    whole[..., :x, :y, :z] = octant
    for dim, part in ((-1, whole[..., :x, :y, :]), (-2, whole[..., :x, :, :]), (-3, whole)):
        if (n := shape[dim]) == octant.shape[dim]:
            continue
        image = part.narrow(dim, 0, n // 2).flip(dim)
        part.narrow(dim, n - n // 2, n // 2).copy_(image if signs[dim] > 0 else image.neg_())
    return whole


def cycled(field: Tensor) -> Tensor:
    """A view of the field with x turned to y, y to z and z to x."""
    return field.movedim(-1, -3)


def _mean_of_cycles(a: Tensor) -> Tensor:
    """The mean of a field and its two cycles.

    The three terms are sorted first, so that every voxel of an orbit gets the same bits.
    """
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
    field: Tensor,
    symmetry: str | None,
    mirrors: str = "xyz",
    exchange_x: Callable[[Tensor, int], Tensor] = lambda field, other: field.transpose(-3, other),
) -> Images:
    """The pairs that must be equal if the field has the symmetry.

    Each covers only what the earlier pairs have not settled. A caller whose field is cut along x
    handles that mirror itself, and says how to exchange x with another dimension.
    """
    for axis in mirrors * has_mirrors(symmetry):
        if (n := field.shape[dim := "xyz".index(axis) - 3]) > 1:
            image = field.narrow(dim, n - n // 2, n // 2).flip(dim)
            yield f"the mirror normal to {axis}", field.narrow(dim, 0, n // 2), image
        field = field.narrow(dim, 0, (n + 1) // 2)
    if symmetry == "reflect6":
        yield "the exchange of x and y", field, exchange_x(field, -2)
        yield "the exchange of y and z", field, field.transpose(-2, -1)
    if symmetry == "rotate3":
        yield "a quarter turn about z", field, exchange_x(field.flip(-2), -2)
        yield "a quarter turn about x", field, field.rot90(1, (-2, -1))


def check_promise(field: Tensor, symmetry: str | None, peak: Array, name: str) -> None:
    """Raise unless each cell of ``[..., x, y, z]`` has the symmetry, up to rounding.

    ``peak`` is each cell's largest magnitude, and ``name`` is what the message calls the field.
    """
    cells = field.reshape(-1, *field.shape[-3:])
    gaps = mismatches(images(cells, symmetry), lambda gaps: gaps[None])
    if broken := broken_promises(gaps, symmetry, peak, field.dtype, name):
        raise ValueError(next(iter(broken.values())))


def mismatches(pairs: Images, stack: Callable[[Tensor], Tensor]) -> dict[str, Array]:
    """For each operation, each cell's largest change. ``stack`` is :meth:`Domain.stack`."""
    gaps = {what: (part - image).abs_().amax(_DIMS) for what, part, image in pairs}
    found = stack(torch.stack(list(gaps.values()))).cpu().double().numpy().max(0) if gaps else ()
    return dict(zip(gaps, found, strict=True))


def broken_promises(
    gaps: dict[str, Array], symmetry: str | None, peak: Array, dtype: torch.dtype, name: str
) -> dict[int, str]:
    """A message for each cell whose :func:`mismatches` are more than rounding, the worst first."""
    messages: dict[int, str] = {}
    for what, gap in gaps.items():
        share = gap / np.where(peak > 0, peak, 1)
        broken = np.flatnonzero(share > (1e-10 if dtype == torch.float64 else 1e-5))
        for cell in broken[np.argsort(-share[broken])].tolist():
            messages.setdefault(
                cell,
                f"{name} does not have the promised symmetry {symmetry!r}: {what} changes it by "
                f"{share[cell]:.2g} of its largest value; pass symmetry=None, or apply "
                f"symmetrize(field, {symmetry!r}) first",
            )
    return messages
