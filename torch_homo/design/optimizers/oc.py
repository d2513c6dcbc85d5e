"""The optimality criteria (OC) method, as a torch optimizer and as a plain update."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._backend import ops_for
from ..._core import arguments
from ..._core.arrays import Array, wide_device
from ..._distributed.dtensor import is_sharded
from ..._distributed.ranks import ALONE, Ranks
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from .._slabs import fields as sharded
from ._base import DesignOptimizer, Parameters

#: The default lower bound on the densities. A density of 0 could never grow, since OC multiplies.
MIN_DENSITY = 1e-3

#: The number of multipliers that the op ``trial_volumes`` tries in one pass, and the number of
#: passes in a search.
_TRIALS, _PASSES = 16, 6
#: The search range of log2 of the multiplier. The gains that it multiplies are at most 1.
_RANGE = (-40.0, 80.0)


class OC(DesignOptimizer):
    """The optimality criteria method: minimize an objective of densities at a fixed volume.

    A step multiplies each density by ``(-gradient / lambda) ** damping``. It then clips the result
    to within ``move`` of the old value, and to ``[min_density, 1]``. The Lagrange multiplier lambda
    is chosen so that the mean density is ``volume``.

    A voxel with a positive gradient shrinks, unless the volume cannot be kept without it. A start
    whose mean is further than ``move`` from ``volume`` takes several steps to reach it.

    Args:
        params: densities ``[..., x, y, z]``, or DTensors of them that are sharded along x.
        volume: the mean density. It holds for each cell of each parameter separately.
        symmetry: a symmetry that the densities have. The steps keep it exactly.
        move: the move limit: the most that a density changes in one step.
        damping: the exponent of the update.
        min_density: the lower bound on the densities.
    """

    def __init__(
        self,
        params: Parameters,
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

    def _update(self) -> None:
        updates = [
            (rho, self._updated(rho, group["symmetry"], _limits_of(group)))
            for group in self.param_groups
            for rho in group["params"]
            if rho.grad is not None
        ]
        for rho, updated in updates:
            rho.copy_(updated)

    def _updated(self, rho: Any, symmetry: str | None, limits: Limits) -> Any:
        """The densities ``rho`` after one step."""
        step = functools.partial(update, settings=limits)
        if is_sharded(rho):
            return sharded.oc_step(rho, symmetry, _check_step, step, self._cached)
        grad = arguments.as_field(rho.grad, "its gradient")
        rho, shape = arguments.as_field(rho, "a density"), rho.shape[-3:]
        orbits.check_promise(rho, symmetry, _check_step(rho, grad), "a density")
        cell = self._cached(Orbits, shape, symmetry, rho.device)
        values = cell.pick(orbits.reduce(rho, symmetry))
        return cell.whole(step(values, cell.average(grad), cell.sizes))


def _check_step(rho: Tensor, grad: Tensor) -> Array:
    """Raise on invalid densities or gradients. Returns each cell's largest density."""
    peak = check_density(rho, "a density")
    arguments.check_values(grad, "the gradient of the objective")
    return peak


def check_density(rho: Tensor, name: str) -> Array:
    """Raise unless ``rho`` lies in [0, 1]. Returns each cell's largest value."""
    peak = arguments.check_values(rho, name, "densities lie between 0 and 1")
    if (most := peak.max()) > 1 + 1e-5:
        raise ValueError(f"{name} must lie between 0 and 1, but reaches {most:g}; rescale it")
    return peak


class Limits(NamedTuple):
    """The settings of the OC update; :class:`OC` describes them."""

    volume: float
    move: float
    damping: float
    min_density: float


def _limits_of(group: dict[str, Any]) -> Limits:
    """The settings of a parameter group, checked."""
    move, damping, least = (arguments.positive(group[name], name) for name in Limits._fields[1:])
    return Limits(arguments.volume_fraction(group["volume"], least), move, damping, least)


def update(
    rho: Tensor, grad: Tensor, sizes: Tensor | None, settings: Limits, ranks: Ranks = ALONE
) -> Tensor:
    """The densities after one OC step.

    Args:
        rho: densities ``[..., orbit]``. The last dimension may be empty on some ranks.
        grad: the objective's gradient with respect to one voxel of each orbit, ``[..., orbit]``.
        sizes: ``[orbit]``, each orbit's weight in the volume; None if all are 1.
        settings: the volume, the move limit, the damping and the minimum density.
        ranks: takes sums and maxima over the whole cell.
    """
    shape, (volume, move, damping, least) = rho.shape, settings
    rho, grad = (each.reshape(math.prod(shape[:-1]), shape[-1]) for each in (rho, grad))
    nonempty = grad if shape[-1] else grad.new_zeros(len(grad), 1)
    steepest = ranks.max(torch.maximum(nonempty.amax(1), -nonempty.amin(1)))[:, None]
    # The memory of a design step peaks here, so only three new fields are allocated, and reused.
    descent = grad / -steepest.clamp(min=torch.finfo(grad.dtype).tiny)
    gain = descent.clamp(min=0).pow_(damping)
    # The small term ranks the voxels with a positive gradient, in case the volume needs them.
    gain.add_(descent.add_(2), alpha=1e-12).mul_(torch.clamp(rho, min=least, out=descent))
    high = rho - move
    low = descent.copy_(grad > 0).mul_(rho).mul_(0.01**damping).clamp_(min=high).clamp_(least, 1)
    torch.add(rho, move, out=high).clamp_(least, 1)
    terms = (gain, low, high) if sizes is None else (gain * sizes, low * sizes, high * sizes)
    wide = wide_device(rho.device)
    if sizes is None:
        voxels = torch.full((), shape[-1], dtype=torch.float64, device=wide)
    else:
        voxels = sizes.to(wide).sum(dtype=torch.float64)
    multiplier = _search(*terms, volume * ranks.sum(voxels), ranks).to(rho.dtype).to(rho.device)
    return gain.mul_(multiplier).clamp_(low, high).view(shape)


def _search(gain: Tensor, low: Tensor, high: Tensor, target: Tensor, ranks: Ranks) -> Tensor:
    """``[cell, 1]``: the factor m for which ``clamp(m * gain, low, high)`` sums to ``target``.

    If no factor reaches the target, this is the one that comes closest. The sum is piecewise linear
    and increasing in m. A fixed number of passes brackets the solution, so the host never waits for
    a GPU, and linear interpolation within the last bracket gives the result.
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
