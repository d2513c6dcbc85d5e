"""Filtering, symmetrizing, binarizing and the OC step for DTensors that are sharded along x.

The public function of each hands a DTensor over to this module. All ranks must make the same calls.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._backend.linear_maps import Correlation, LinearMap, correlate
from ..._core import arguments
from ..._core.boundaries import MIRROR_ODD, PERIODIC
from ..._distributed.dtensor import from_slab, to_slab
from ..._distributed.slabs import Slabs
from ...geometry._slabs.orbits import SlabOrbits
from .._ranking import Ranking


class SlabCorrelation(Correlation):
    """:func:`correlate` on this rank's slab, with ghost planes from the other ranks."""

    @staticmethod
    def forward(  # type: ignore[override]
        field: Tensor, taps: Tensor, boundary: Sequence[int], periodic: bool, slabs: Slabs
    ) -> Tensor:
        reach, kind = len(taps) // 2, boundary[0]
        padded = slabs.padded(field, reach, kind)
        if not field.numel():
            return field.clone()
        if not periodic:  # ghost planes outside the whole cell are void
            planes = torch.arange(slabs.first - reach, slabs.stop + reach, device=field.device)
            period = slabs.planes * (1 if kind == PERIODIC else 2) - (kind == MIRROR_ODD)
            padded[..., (planes < 0) | (planes >= period), :, :] = 0
        sums = correlate(padded, taps, boundary, periodic)
        return sums.narrow(-3, reach, slabs.count).contiguous()


class _OrbitMean(LinearMap):
    """Replaces each voxel of a slab by the mean over its orbit."""

    @staticmethod
    def forward(field: Tensor, cell: SlabOrbits) -> Tensor:
        return cell.spread(cell.average(field)).clone()


def _float_slab(field: Any, name: str) -> tuple[Tensor, Slabs]:
    """This rank's slab in float32, or in float64 if ``field`` is, and the division into slabs."""
    local, slabs = to_slab(field, name)
    return (local if local.dtype == torch.float64 else local.float()), slabs


def filtered(apply: Callable[..., Tensor], rho: Any, taps: Tensor, periodic: bool) -> Tensor:
    """Apply ``filter_density`` or ``filter_sensitivity`` to a DTensor."""
    local, slabs = _float_slab(rho, "rho")
    return from_slab(apply(local, taps, periodic=periodic, slabs=slabs), slabs, rho.device_mesh)


def symmetrize(field: Any, symmetry: str | None) -> Tensor:
    """Replace each voxel of a DTensor by the mean over its orbit."""
    local, slabs = _float_slab(field, "field")
    cell = SlabOrbits(field.shape[-3:], symmetry, local.device, slabs, octant=False)
    return from_slab(_OrbitMean.apply(local, cell), slabs, field.device_mesh)


def binarize(rho: Any, count: int, symmetry: str | None) -> Tensor:
    """The densest orbits of each cell of a DTensor, up to ``count`` voxels, as booleans."""
    local, slabs = _float_slab(rho, "rho")
    with slabs.ranks.together():
        if local.numel():
            arguments.check_values(local, "rho")
    cell = SlabOrbits(rho.shape[-3:], symmetry, local.device, slabs, octant=False)
    means = cell.average(local.detach())
    solid = torch.zeros_like(means, dtype=torch.bool)
    for index in itertools.product(*map(range, means.shape[:-1])):
        solid[index][Ranking(cell, means[index], means[index] > 0).leading(count)] = True
    return from_slab(cell.spread(solid), slabs, rho.device_mesh)


def oc_step(
    rho: Any,
    symmetry: str | None,
    check: Callable[..., Any],
    update: Callable[..., Tensor],
    cached: Callable[..., Any],
) -> Tensor:
    """The densities after one OC step on the DTensor ``rho``, which has a gradient.

    Args:
        rho: the densities.
        symmetry: the symmetry that they must have.
        check: ``check(rho, grad)`` raises if a slab has invalid values.
        update: the OC update, ``update(rho, grad, sizes, ranks=)``, on one value per orbit.
        cached: the optimizer's cache of calls, which keeps the orbits between steps.
    """
    local, slabs = to_slab(rho, "a density")
    grad, _ = to_slab(rho.grad.redistribute(placements=rho.placements), "its gradient")
    with slabs.ranks.together():
        if local.numel():
            check(local, grad)
    cell = cached(SlabOrbits, rho.shape[-3:], symmetry, local.device, slabs, octant=False)
    values = cell.pick(local)
    mismatch = cell.maximum((cell.spread(values) - local).abs_())
    if mismatch > (1e-10 if local.dtype == torch.float64 else 1e-5):
        raise ValueError(
            f"a density does not have the promised symmetry {symmetry!r}: a voxel and its image "
            f"differ by {mismatch:.2g}; pass symmetry=None, or apply "
            f"symmetrize(field, {symmetry!r}) first"
        )
    values = update(values, cell.average(grad), cell.sizes, ranks=cell.ranks)
    return from_slab(cell.spread(values), slabs, rho.device_mesh)
