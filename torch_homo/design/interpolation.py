"""From densities to stiffness scales, and to solid and void."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._distributed.dtensor import is_sharded
from .._distributed.slabs import Slabs
from ._ranking import Ranking
from ._slabs import slab_maps
from .symmetry import symmetrize


def simp(rho: Field, penalty: float = 3.0, floor: float = 1e-9) -> Tensor:
    """``floor + (1 - floor) * rho ** penalty``: grey material is worth less than it costs."""
    return _floored(_fractions(rho) ** arguments.positive(penalty, "penalty"), floor)


def ramp(rho: Field, penalty: float = 8.0, floor: float = 1e-9) -> Tensor:
    """``floor + (1 - floor) * rho / (1 + penalty * (1 - rho))``.

    Unlike :func:`simp` it has a slope at 0, so void can grow back.
    """
    if arguments.real(penalty, "penalty") < 0:
        raise ValueError(f"penalty must not be negative, but is {penalty}")
    values = _fractions(rho)
    return _floored(values / (1 + penalty * (1 - values)), floor)


def project(rho: Field, beta: float = 8.0, eta: float = 0.5) -> Tensor:
    """A smooth step from 0 to 1 at ``rho = eta``, for a filtered density.

    It is ``tanh(beta * eta) + tanh(beta * (rho - eta))``, scaled so that 1 stays 1. The larger
    ``beta``, the sharper the step; with 0 it changes nothing. An ``eta`` above 0.5 erodes the
    solid, and one below dilates it.
    """
    beta, eta = arguments.real(beta, "beta"), arguments.real(eta, "eta")
    if beta < 0 or not 0 <= eta <= 1:
        raise ValueError(f"beta must be at least 0 and eta in [0, 1], not {beta:g} and {eta:g}")
    values = _fractions(rho)
    if beta == 0:
        return values
    low, high = math.tanh(beta * eta), math.tanh(beta * (1 - eta))
    step = (torch.tanh(beta * (values - eta)) + low) / (low + high)
    # Rounding must not leave [0, 1], and a clamp would cut the gradient at its ends.
    return step + (step.clamp(0, 1) - step).detach()


def _fractions(rho: Field) -> Tensor:
    """In float32 at least: in float16 a soft voxel would underflow to true void."""
    values = arguments.as_tensor(rho)
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _floored(share: Tensor, floor: float) -> Tensor:
    if not 0 <= arguments.real(floor, "floor") < 1:
        raise ValueError(f"floor is the stiffness of void and must lie in [0, 1), not {floor}")
    return torch.add(floor, share, alpha=1 - floor) if floor else share


def binarize(rho: Field, volume: float, symmetry: str | None = None) -> Tensor:
    """The densest voxels of each cell, as booleans, filling at most the fraction ``volume``.

    Unlike a threshold of 0.5 this keeps the volume. A density of 0 stays void. Equal densities
    are taken in whole orbits of the cube's symmetries, so an exactly symmetric field gives a
    symmetric solid, at most 47 voxels short. Pass ``symmetry`` for one that is so up to rounding,
    and for a DTensor.
    """
    volume = arguments.volume_fraction(volume)
    if is_sharded(rho):
        return slab_maps.on_slab(
            rho, "rho", lambda own, slabs: _densest_slab(own, slabs, volume, symmetry)
        )
    field = symmetrize(arguments.as_field(rho, "rho").detach(), symmetry)
    arguments.check_values(field, "rho")
    shape = field.shape[-3:]
    count = voxel_budget(volume, math.prod(shape))
    return torch.stack([_densest(cell, count) for cell in field.reshape(-1, *shape)]).view(
        field.shape
    )


def voxel_budget(volume: float, voxels: int) -> int:
    """The most voxels whose share of the cell is at most ``volume``."""
    count = round(volume * voxels)
    return count if count / voxels <= volume else count - 1


def _densest_slab(local: Tensor, slabs: Slabs, volume: float, symmetry: str | None) -> Tensor:
    slab_maps.check_values(local, slabs, lambda slab: arguments.check_values(slab, "rho"))
    cell = slab_maps.orbits_of(local, slabs, symmetry)
    means = cell.average(local.detach())
    solid, count = (
        torch.zeros_like(means, dtype=torch.bool),
        voxel_budget(volume, math.prod(cell.shape)),
    )
    for index in itertools.product(*map(range, means.shape[:-1])):
        solid[index][Ranking(cell, means[index], means[index] > 0).leading(count)] = True
    return cell.spread(solid)


def _densest(cell: Tensor, count: int) -> Tensor:
    if int((cell > 0).count_nonzero()) <= count:
        return cell > 0
    first_out = cell.flatten().kthvalue(cell.numel() - count).values
    solid, tied = cell > first_out, (cell == first_out).nonzero()
    sizes = torch.tensor(cell.shape, device=cell.device)
    depth = torch.minimum(tied, sizes - 1 - tied).sort(dim=1).values
    orbit = (depth[:, 0] * sizes.max() + depth[:, 1]) * sizes.max() + depth[:, 2]
    chosen = orbit < orbit.kthvalue(count - int(solid.count_nonzero()) + 1).values
    solid[tied[chosen].unbind(1)] = True
    return solid
