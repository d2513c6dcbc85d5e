"""Filters of densities and of sensitivities."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._backend import ops_for
from .._core import arguments, memory, transforms
from .._core.arguments import Field
from .._core.boundaries import PERIODIC
from .._distributed.dtensor import is_sharded
from .._distributed.slabs import Slabs
from ._slabs import slab_maps

#: A name, a function of q = distance / radius on [0, 1), or the weights ``[x, y, z]`` themselves.
Kernel = str | Callable[[Tensor], Tensor] | Field

KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "spline4": lambda q: (1 - q) ** 3 * (1 + 3 * q),  # 1 - 6 q^2 + 8 q^3 - 3 q^4
    "linear": lambda q: 1 - q,
}

_WHOLE_CELL = (PERIODIC,) * 3
#: The sensitivity filter divides by the density, but by no less than the paper's least one.
_LEAST_DIVISOR = 1e-3


def density_filter(
    rho: Field, radius: float = 2.0, kernel: Kernel = "spline4", *, periodic: bool = True
) -> Tensor:
    """Each voxel's weighted mean over its neighbours, wrapping around the cell.

    This is ``conv3d`` with circular padding and weights that sum to 1.

    Args:
        rho: ``[..., x, y, z]``.
        radius: in voxels. A voxel at this distance or more has no weight, so 2 touches 27 voxels.
        kernel: ``"spline4"``, ``"linear"``, a function of ``q = distance / radius``, or an array
            of weights with an odd size along x, y and z, in which case ``radius`` is not used.
        periodic: if False the filter stops at the cell's faces, and its weights are renormalized
            over the voxels inside.
    """
    return _filtered(filter_density, rho, taps_of(radius, kernel), periodic)


def sensitivity_filter(
    rho: Field, radius: float = 2.0, kernel: Kernel = "linear", *, periodic: bool = True
) -> Tensor:
    """``rho`` itself; but a gradient s that flows back through it becomes ``filter(rho s) / rho``.

    The arguments are those of :func:`density_filter`.
    """
    return _filtered(filter_sensitivity, rho, taps_of(radius, kernel), periodic)


def _filtered(apply: Callable[..., Tensor], rho: Field, taps: Tensor, periodic: bool) -> Tensor:
    if is_sharded(rho):
        return slab_maps.on_slab(
            rho, "rho", lambda local, slabs: apply(local, taps, periodic=periodic, slabs=slabs)
        )
    return apply(arguments.as_field(rho, "rho"), taps, periodic=periodic)


def filter_density(
    rho: Tensor,
    taps: Tensor,
    boundary: Sequence[int] = _WHOLE_CELL,
    *,
    periodic: bool = True,
    slabs: Slabs | None = None,
) -> Tensor:
    """:func:`density_filter` on a reduced cell, whose mirrors the taps must share, or its slab."""
    taps = taps.to(rho.dtype).to(rho.device, non_blocking=True)
    sums = _weighted_sums(rho, taps, boundary, periodic, slabs)
    if periodic:
        return sums
    ones = torch.ones(rho.shape[-3:], dtype=rho.dtype, device=rho.device)  # one cell, in vmap too
    inside = _weighted_sums(ones, taps, boundary, periodic, slabs)
    message = "with periodic=False, the kernel's weights inside the cell must have a positive sum"
    return sums / arguments.checked(inside, (inside > 0).all(), message)


def _weighted_sums(
    rho: Tensor, taps: Tensor, boundary: Sequence[int], periodic: bool, slabs: Slabs | None
) -> Tensor:
    if slabs is not None and slabs.ranks.size > 1:
        return slab_maps.weighted_sums(rho, taps, boundary, slabs, periodic)
    if periodic:
        return transforms.apply(__name__, "_Correlate", rho, taps, boundary)
    # A margin of void at the low faces does it: the high ones wrap around to it, or mirror it.
    x, y, z = (n // 2 for n in taps.shape)
    padded = torch.nn.functional.pad(rho, (z, 0, y, 0, x, 0))
    return transforms.apply(__name__, "_Correlate", padded, taps, boundary)[..., x:, y:, z:]


def filter_sensitivity(
    rho: Tensor,
    taps: Tensor,
    boundary: Sequence[int] = _WHOLE_CELL,
    *,
    periodic: bool = True,
    slabs: Slabs | None = None,
) -> Tensor:
    """:func:`sensitivity_filter` on a reduced cell, or its slab."""
    if slabs is None or slabs.ranks.size == 1:
        return transforms.apply(__name__, "_FilterGradient", rho, taps, boundary, periodic)
    back = functools.partial(
        _filtered_gradient, rho.detach().clone(), taps, boundary, periodic, slabs
    )
    return slab_maps.Mapped.apply(rho, torch.clone, back)  # type: ignore[no-any-return]


def _filtered_gradient(
    rho: Tensor,
    taps: Tensor,
    boundary: Sequence[int],
    periodic: bool,
    slabs: Slabs | None,
    grad: Tensor,
) -> Tensor:
    filtered = filter_density(rho * grad, taps, boundary, periodic=periodic, slabs=slabs)
    return filtered / rho.clamp(min=_LEAST_DIVISOR)


def taps_of(radius: float, kernel: Kernel) -> Tensor:
    """The filter's weights ``[x, y, z]`` in float64, which sum to 1."""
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
    reach, cpu = math.ceil(radius) - 1, torch.device("cpu")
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
    taps = arguments.checked(
        taps, valid, "the kernel's weights must be finite, with a positive sum"
    )
    return (taps / taps.sum()).contiguous()


class _Correlate(transforms.FieldMap):
    """A linear map whose transpose is the same map with the taps reversed."""

    @staticmethod
    def forward(field: Tensor, taps: Tensor, boundary: Sequence[int]) -> Tensor:
        out = memory.empty_beside(field, field.shape)
        cells = (-1, *field.shape[-3:])
        ops_for(field.device).correlate(
            field.contiguous().view(cells), taps, out.view(cells), boundary
        )
        return out

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.taps, ctx.boundary = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Correlate.apply(grad, ctx.taps.flip(0, 1, 2), ctx.boundary), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return _Correlate.apply(tangents[0], ctx.taps, ctx.boundary)  # type: ignore[no-any-return]


class _FilterGradient(transforms.FieldMap):
    @staticmethod
    def forward(rho: Tensor, taps: Tensor, boundary: Sequence[int], periodic: bool) -> Tensor:
        return rho.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        rho, ctx.taps, ctx.boundary, ctx.periodic = inputs
        ctx.save_for_backward(rho)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (rho,) = ctx.saved_tensors
        filtered = _filtered_gradient(rho, ctx.taps, ctx.boundary, ctx.periodic, None, grad)
        return filtered, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        transforms.refuse_forward_mode("sensitivity_filter")
