"""The optimality criteria update."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core import arguments
from ..._core.arrays import Array, wide_device
from ..._distributed.dtensor import from_slab, is_sharded, to_slab
from ..._distributed.ranks import ALONE, Ranks
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from .._slabs import slab_maps

MIN_DENSITY = 1e-3

#: Multipliers that ``trial_volumes`` tries in a pass, and passes in a search.
_TRIALS, _PASSES = 16, 6
#: The range of log2 of the multiplier, for gains of at most 1.
_RANGE = (-40.0, 80.0)


class OC(torch.optim.Optimizer):
    """Optimality criteria: minimize an objective of densities at a fixed mean.

    A step multiplies each density by ``(-gradient / lambda) ** damping`` and clips it to ``move``
    around its old value and to ``[min_density, 1]``, with lambda such that the mean is ``volume``.
    A voxel whose gradient is positive shrinks, unless the volume cannot be kept without it. A start
    that is further than ``move`` from ``volume`` takes several steps to get there.

    Args:
        params: densities ``[..., x, y, z]``, or DTensors of them that are sharded along x. Each
            cell of each has its own mean.
        volume: that mean.
        symmetry: a symmetry that the densities have, and keep exactly.
        move: the most that a density changes in a step.
        damping: the exponent above.
        min_density: the least density.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        volume: float = 0.3,
        symmetry: str | None = None,
        *,
        move: float = 0.05,
        damping: float = 0.5,
        min_density: float = MIN_DENSITY,
    ) -> None:
        settings = {"volume": volume, "symmetry": symmetry, "move": move, "damping": damping}
        super().__init__(params, {**settings, "min_density": min_density})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        _limits_of({**self.defaults, **param_group})
        super().add_param_group(param_group)
        for rho in self.param_groups[-1]["params"]:
            shape, _, _ = arguments.describe(rho, "a density")
            orbits.check_shape(self.param_groups[-1]["symmetry"], shape[-3:])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the densities. If this raises, none has changed."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        updates = [
            (rho, self._updated(rho, rho.grad, group))
            for group in self.param_groups
            for rho in group["params"]
            if rho.grad is not None
        ]
        for rho, updated in updates:
            rho.copy_(updated)
        return loss

    def _updated(self, rho: Tensor, grad: Tensor, group: dict[str, Any]) -> Tensor:
        if is_sharded(rho):
            return self._updated_slabs(rho, grad, group)
        rho, grad = arguments.as_field(rho, "a density"), arguments.as_field(grad, "its gradient")
        symmetry, shape = group["symmetry"], rho.shape[-3:]
        peak = check_density(rho, "a density")
        arguments.check_values(grad, "the gradient of the objective")
        orbits.check_promise(rho.reshape(-1, *shape), symmetry, peak, "a density")
        cells = self.__dict__.setdefault("_cells", {})  # a cache, which copies and state_dict omit
        if (key := (shape, symmetry, rho.device)) not in cells:
            cells[key] = Orbits(*key)
        cell: Orbits = cells[key]
        values, slopes = (
            cell.pick(orbits.reduce(rho, symmetry)),
            cell.pick(orbits.fold(grad, symmetry)),
        )
        return cell.whole(update(values, slopes, cell.sizes, _limits_of(group)))

    def _updated_slabs(self, rho: Any, grad: Any, group: dict[str, Any]) -> Tensor:
        local, slabs = to_slab(rho, "a density")
        slopes, _ = to_slab(grad.redistribute(placements=rho.placements), "its gradient")
        slab_maps.check_values(local, slabs, lambda slab: check_density(slab, "a density"))
        name = "the gradient of the objective"
        slab_maps.check_values(slopes, slabs, lambda slab: arguments.check_values(slab, name))
        cells = self.__dict__.setdefault("_cells", {})
        if (key := (rho.shape, group["symmetry"], local.device, slabs)) not in cells:
            cells[key] = slab_maps.orbits_of(local, slabs, group["symmetry"])
        slab_maps.check_promise(local, cell := cells[key], "a density")
        values = update(
            cell.pick(local), cell.average(slopes), cell.sizes, _limits_of(group), cell.ranks
        )
        return from_slab(cell.spread(values), slabs, rho.device_mesh)


def check_density(rho: Tensor, name: str) -> Array:
    """Raise unless ``rho`` lies in [0, 1]. Returns each cell's largest value."""
    peak = arguments.check_values(rho, name, "densities lie between 0 and 1")
    if (most := peak.max()) > 1 + 1e-5:
        raise ValueError(f"{name} must lie between 0 and 1, but reaches {most:g}; rescale it")
    return peak


class Limits(NamedTuple):
    volume: float
    move: float
    damping: float
    min_density: float


def limits(volume: float, move: float, damping: float, min_density: float) -> Limits:
    """The update's settings, checked."""
    least = arguments.positive(min_density, "min_density")
    volume = arguments.volume_fraction(volume, least)
    return Limits(
        volume, arguments.positive(move, "move"), arguments.positive(damping, "damping"), least
    )


def _limits_of(group: dict[str, Any]) -> Limits:
    return limits(*(group[name] for name in Limits._fields))


def update(
    rho: Tensor, grad: Tensor, sizes: Tensor | None, settings: Limits, ranks: Ranks = ALONE
) -> Tensor:
    """One OC step on this rank's ``[..., value]``, where each value stands for ``sizes`` voxels."""
    shape, (volume, move, damping, least) = rho.shape, settings
    rho, grad = (each.reshape(math.prod(shape[:-1]), shape[-1]) for each in (rho, grad))
    some = grad if shape[-1] else grad.new_zeros(len(grad), 1)
    steepest = ranks.max(torch.maximum(some.amax(1, keepdim=True), -some.amin(1, keepdim=True)))
    # Three new fields in all, each used in turn: a step's memory peaks here.
    descent = grad / -steepest.clamp(min=torch.finfo(grad.dtype).tiny)
    gain = descent.clamp(min=0).pow_(damping)
    # The small term ranks the unwanted voxels, for when the volume needs them.
    gain.add_(descent.add_(2), alpha=1e-12).mul_(torch.clamp(rho, min=least, out=descent))
    high = rho - move
    low = descent.copy_(grad > 0).mul_(rho).mul_(0.01**damping).clamp_(min=high).clamp_(least, 1)
    torch.add(rho, move, out=high).clamp_(least, 1)
    terms = (gain, low, high) if sizes is None else (gain * sizes, low * sizes, high * sizes)
    wide = wide_device(rho.device)
    voxels = (
        torch.full((), shape[-1], dtype=torch.float64, device=wide)
        if sizes is None
        else sizes.to(wide).sum(dtype=torch.float64)
    )
    multiplier = _search(*terms, volume * ranks.sum(voxels), ranks).to(rho.dtype).to(rho.device)
    return gain.mul_(multiplier).clamp_(low, high).view(shape)


def _search(gain: Tensor, low: Tensor, high: Tensor, target: Tensor, ranks: Ranks) -> Tensor:
    """``[cell, 1]``: the multiplier whose clipped products sum to ``target``, or come closest.

    The sum rises piecewise linearly. A fixed number of passes brackets it, so a GPU is never waited
    for, and interpolation finishes the job.
    """
    ops, device = ops_for(gain.device), wide_device(gain.device)
    own = torch.zeros(len(gain), _TRIALS, dtype=torch.float64, device=device)
    steps = torch.arange(_TRIALS, dtype=torch.float64, device=device)
    first, width = own.new_full((len(gain), 1), _RANGE[0]), _RANGE[1] - _RANGE[0]
    for _ in range(_PASSES):
        width /= _TRIALS - 1
        trials = torch.add(first, steps, alpha=width).exp2_()
        if gain.numel():
            ops.trial_volumes(gain, low, high, trials, own)
        sums = ranks.sum(own)
        below = (sums[:, 1:-1] < target).sum(1, keepdim=True)
        first = first + width * below.double()
    under, over = sums.gather(1, below), sums.gather(1, below + 1)
    share = ((target - under) / (over - under)).nan_to_num(0).clamp(0, 1)
    return torch.lerp(trials.gather(1, below), trials.gather(1, below + 1), share)
