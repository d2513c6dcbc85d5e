"""The density filter and the sensitivity filter of topology optimization.

A filter's *taps* are its discrete weights, ``[x, y, z]``, with an odd size along each axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._backend.linear_maps import correlate
from .._core import arguments, memory, transforms
from .._core.arguments import Field
from .._core.boundaries import PERIODIC
from .._distributed.dtensor import is_sharded
from .._distributed.slabs import Slabs
from ._slabs import fields as sharded

#: A filter kernel: a name, a function of q = distance / radius on [0, 1), or the weights.
Kernel = str | Callable[[Tensor], Tensor] | Field

KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "spline4": lambda q: (1 - q) ** 3 * (1 + 3 * q),  # 1 - 6 q^2 + 8 q^3 - 3 q^4
    "linear": lambda q: 1 - q,
}

_WHOLE_CELL = (PERIODIC,) * 3
#: The sensitivity filter divides by the density, clamped from below to the paper's minimum density.
_LEAST_DIVISOR = 1e-3


def density_filter(
    rho: Field, radius: float = 2.0, kernel: Kernel = "spline4", *, periodic: bool = True
) -> Tensor:
    """Replace each voxel by the weighted mean over its neighbours, wrapping around the cell.

    This equals ``conv3d`` with circular padding and weights that sum to 1. It is differentiable.

    Args:
        rho: densities ``[..., x, y, z]``, or a DTensor of them that is sharded along x.
        radius: the filter's radius in voxels. Voxels at this distance or beyond have no weight, so
            a radius of 2 covers 27 voxels.
        kernel: the weights: ``"spline4"``, ``"linear"``, a function of ``q = distance / radius``,
            or an array ``[x, y, z]`` of three odd sizes. With an array, ``radius`` is not used.
        periodic: if False, the filter stops at the cell's faces, and its weights are renormalized
            over the voxels inside.
    """
    return _filtered(filter_density, rho, taps_of(radius, kernel), periodic)


def sensitivity_filter(
    rho: Field, radius: float = 2.0, kernel: Kernel = "linear", *, periodic: bool = True
) -> Tensor:
    """Return a copy of ``rho``, ``[..., x, y, z]``, whose gradient is filtered on the way back.

    A sensitivity s of the result becomes ``density_filter(rho * s) / rho``. The arguments are those
    of :func:`density_filter`.
    """
    return _filtered(filter_sensitivity, rho, taps_of(radius, kernel), periodic)


def _filtered(apply: Callable[..., Tensor], rho: Field, taps: Tensor, periodic: bool) -> Tensor:
    if is_sharded(rho):
        return sharded.filtered(apply, rho, taps, periodic)
    return apply(arguments.as_field(rho, "rho"), taps, periodic=periodic)


def filter_density(
    rho: Tensor,
    taps: Tensor,
    boundary: Sequence[int] = _WHOLE_CELL,
    *,
    periodic: bool = True,
    slabs: Slabs | None = None,
) -> Tensor:
    """:func:`density_filter` with given taps, on a reduced cell or on this rank's slab of it.

    The taps must be symmetric under the mirrors in ``boundary``.
    """
    taps = taps.to(rho.dtype).to(rho.device, non_blocking=True)

    def weighted_sums(field: Tensor) -> Tensor:
        if slabs and slabs.cut:
            return sharded.SlabCorrelation.apply(field, taps, boundary, periodic, slabs)  # type: ignore[no-any-return]
        return correlate(field, taps, boundary, periodic)

    sums = weighted_sums(rho)
    if periodic:
        return sums
    # The ones are built from the shape, since ``ones_like`` would be batched under vmap.
    inside = weighted_sums(torch.ones(rho.shape[-3:], dtype=rho.dtype, device=rho.device))
    message = "with periodic=False, the kernel's weights inside the cell must have a positive sum"
    return sums / arguments.checked(inside, (inside > 0).all(), message)


def filter_sensitivity(
    rho: Tensor,
    taps: Tensor,
    boundary: Sequence[int] = _WHOLE_CELL,
    *,
    periodic: bool = True,
    slabs: Slabs | None = None,
) -> Tensor:
    """:func:`sensitivity_filter` with the arguments of :func:`filter_density`."""
    return transforms.apply(__name__, "_FilterGradient", rho, taps, boundary, periodic, slabs)


def taps_of(radius: float, kernel: Kernel) -> Tensor:
    """The filter's weights ``[x, y, z]``, in float64 on the CPU and normalized to a sum of 1."""
    if isinstance(kernel, (Tensor, np.ndarray)):
        taps = arguments.as_field(kernel, "kernel")
        if taps.ndim != 3 or taps.numel() % 2 == 0:
            raise ValueError(
                f"kernel must have three odd sizes, but its shape is {tuple(taps.shape)}"
            )
        return _normalized(taps)
    radius = arguments.positive(radius, "radius")
    if callable(kernel):
        return _radial_taps(radius, kernel)
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise ValueError(
            f"kernel must be {' or '.join(map(repr, KERNELS))}, a function or an array, "
            f"not {kernel!r}"
        )
    if torch.compiler.is_compiling():
        return _radial_taps(radius, KERNELS[kernel])
    return _named_taps(radius, kernel)


@functools.lru_cache(maxsize=16)
def _named_taps(radius: float, name: str) -> Tensor:
    with torch.inference_mode(False):  # a cached tensor may later be saved for backward
        return _radial_taps(radius, KERNELS[name])


def _radial_taps(radius: float, profile: Callable[[Tensor], Tensor]) -> Tensor:
    reach, cpu = math.ceil(radius) - 1, memory.HOST
    if not torch.compiler.is_compiling():
        what = f"a filter of radius {radius:g}"
        memory.require(40 * (2 * reach + 1) ** 3, cpu, what, "the radius is in voxels")
    squares = torch.arange(-reach, reach + 1, dtype=torch.float64, device=cpu) ** 2
    q = (squares[:, None, None] + squares[:, None] + squares).sqrt() / radius
    return _normalized(torch.where(q < 1, torch.as_tensor(profile(q.clamp(max=1)), device=cpu), 0))


def _normalized(taps: Tensor) -> Tensor:
    if taps.requires_grad:
        raise TypeError(
            "kernel is a constant and gets no gradient; detach it, or learn it with conv3d"
        )
    taps = taps.cpu().double()
    valid = taps.isfinite().all() & (taps.sum() > 0)
    message = "the kernel's weights must be finite, with a positive sum"
    taps = arguments.checked(taps, valid, message)
    return (taps / taps.sum()).contiguous()


class _FilterGradient(transforms.FieldMap):
    """The identity, whose backward pass applies the sensitivity filter."""

    @staticmethod
    def forward(rho: Tensor, *settings: Any) -> Tensor:
        return rho.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        rho, *ctx.settings = inputs
        ctx.save_for_backward(rho)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (rho,), (taps, boundary, periodic, slabs) = ctx.saved_tensors, ctx.settings
        filtered = transforms.row_by_row(
            lambda row: filter_density(rho * row, taps, boundary, periodic=periodic, slabs=slabs),
            grad,
        )
        return filtered / rho.clamp(min=_LEAST_DIVISOR), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        transforms.refuse_forward_mode("sensitivity_filter")
