"""The filters and the symmetry's mean on a cell that is cut into slabs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core.boundaries import MIRROR_ODD, PERIODIC
from ..._distributed.dtensor import from_slab, to_slab
from ..._distributed.slabs import Slabs
from ..._solver.symmetry import orbits
from ...geometry._slabs.orbits import SlabOrbits

Map = Callable[[Tensor], Tensor]


class Mapped(torch.autograd.Function):
    """``apply(field)``, whose gradient is ``back`` of the result's. Both may communicate."""

    @staticmethod
    def forward(ctx: Any, field: Tensor, apply: Map, back: Map) -> Tensor:
        ctx.maps = back, apply
        return apply(field)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return Mapped.apply(grad, *ctx.maps), None, None


def on_slab(field: Any, name: str, function: Callable[[Tensor, Slabs], Tensor]) -> Tensor:
    """The DTensor of ``function`` on each rank's slab of the DTensor ``field``."""
    local, slabs = to_slab(field, name)
    floats = local.to(torch.float64 if local.dtype == torch.float64 else torch.float32)
    return from_slab(function(floats, slabs), slabs, field.device_mesh)


def weighted_sums(
    field: Tensor, taps: Tensor, boundary: Sequence[int], slabs: Slabs, periodic: bool
) -> Tensor:
    """A slab's correlation with the taps; with void around the cell unless ``periodic``."""
    apply, back = (
        functools.partial(_correlated, weights, boundary, slabs, periodic)
        for weights in (taps, taps.flip(0, 1, 2))
    )
    return Mapped.apply(field, apply, back)  # type: ignore[no-any-return]


def _correlated(
    taps: Tensor, boundary: Sequence[int], slabs: Slabs, periodic: bool, field: Tensor
) -> Tensor:
    reach, *across = (n // 2 for n in taps.shape)
    y, z = (0, 0) if periodic else across
    padded = slabs.padded(field, reach, boundary[0])
    if not periodic:
        padded = torch.nn.functional.pad(padded, (z, 0, y, 0))
        planes = torch.arange(slabs.first - reach, slabs.stop + reach, device=field.device)
        period = slabs.planes * (1 if boundary[0] == PERIODIC else 2) - (boundary[0] == MIRROR_ODD)
        padded[..., (planes < 0) | (planes >= period), :, :] = 0
    if not field.numel():
        return field.clone()
    out, cells = torch.empty_like(padded), (-1, *padded.shape[-3:])
    ops_for(field.device).correlate(padded.view(cells), taps, out.view(cells), boundary)
    return out[..., reach : reach + field.shape[-3], y:, z:].contiguous()


def orbits_of(local: Tensor, slabs: Slabs, symmetry: str | None) -> SlabOrbits:
    """The orbits of a DTensor's slab."""
    shape = (slabs.planes, *local.shape[-2:])
    orbits.check_shape(symmetry, shape)
    return SlabOrbits(shape, symmetry, local.device, slabs, reduced=False)


def symmetrized(local: Tensor, slabs: Slabs, symmetry: str | None) -> Tensor:
    cell = orbits_of(local, slabs, symmetry)

    def mean(field: Tensor) -> Tensor:
        return cell.spread(cell.average(field)).clone()

    return Mapped.apply(local, mean, mean)  # type: ignore[no-any-return]


def check_values(local: Tensor, slabs: Slabs, check: Callable[[Tensor], object]) -> None:
    """Run a check of each rank's slab; if it raises on one, raise on all."""
    with slabs.ranks.together():
        if local.numel():
            check(local)


def check_promise(local: Tensor, cell: SlabOrbits, name: str) -> None:
    """Raise unless the densities are symmetric up to rounding."""
    gaps = torch.nn.functional.pad((cell.spread(cell.pick(local)) - local).abs_().flatten(), (0, 1))
    worst = cell.ranks.max(gaps.max()).item()
    if worst > (1e-10 if local.dtype == torch.float64 else 1e-5):
        raise ValueError(
            f"{name} does not have the promised symmetry {cell.symmetry!r}: a voxel and its image "
            f"differ by {worst:.2g}; pass symmetry=None, or apply "
            f"symmetrize(field, {cell.symmetry!r}) first"
        )
