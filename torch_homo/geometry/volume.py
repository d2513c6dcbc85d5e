"""Maps logits to densities with a prescribed mean, so that any optimizer keeps the volume."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, transforms
from .._core.arguments import Field
from .._core.arrays import kth_least

#: One solid fraction, or one for each cell.
Volume = float | Sequence[float] | Field

#: The lower bound on the shifted logit of the marginal voxel, which is the last voxel that a binary
#: design of this volume would fill. Its density, 1e-26, is still a normal float32.
_LEAST_LOGIT = -60.0
#: Eight passes narrow the bracket on the shift to below 0.4. Five more, which converge
#: quadratically, narrow it to rounding.
_PASSES = 13


def exact_volume(logits: Field, volume: Volume, *, spread: float | None = None) -> Tensor:
    """Densities ``sigmoid(logits + shift)``, shifted so that each cell's mean is ``volume``.

    The mean is exact up to rounding, however large the logits. The gradients with respect to
    ``logits`` and ``volume`` include the change of the shift.

    Args:
        logits: ``[..., x, y, z]``. A logit of plus or minus infinity fixes its voxel as solid or
            void. A cell gives NaN if it contains a NaN, or if its fixed voxels rule out the volume.
        volume: the solid fraction: a number, or a tensor that broadcasts with ``[...]``. A value
            outside (0, 1] raises ValueError. In a tensor that is on a GPU or inside a transform it
            gives NaN instead, since the check would have to read the tensor back.
        spread: if given, each cell's logits are first scaled to this standard deviation, and must
            then be finite. This keeps training from saturating them early, or from flattening them
            to a uniform grey. Raise it from 2 to about 10 as the design settles.
    """
    field = arguments.as_field(logits, "logits")
    values = field.flatten(-3)
    voxels = values.shape[-1]
    if spread is not None:
        factor = arguments.positive(spread, "spread") / variance(values).sqrt()
        values = values * factor[..., None]
    if isinstance(volume, (Tensor, np.ndarray, list, tuple)):
        volumes = _volumes(volume, values)
        values, target = torch.broadcast_tensors(values, volumes[..., None])
        target = target[..., :1]
        solid_count = (target.detach() * voxels).ceil().long().clamp(1, voxels)
        marginal = values.detach().sort().values.gather(-1, voxels - solid_count)
    else:
        fraction = arguments.volume_fraction(volume)
        target = torch.full_like(values[..., :1], fraction)
        rank = voxels + 1 - math.ceil(fraction * voxels)
        marginal = kth_least(values.detach(), rank)
    density = transforms.apply(__name__, "_ShiftedSigmoid", values - marginal, target)
    return density.reshape(*density.shape[:-1], *field.shape[-3:])


class ExactVolume(torch.nn.Module):
    """:func:`exact_volume` as a layer, for the end of a ``torch.nn.Sequential``."""

    def __init__(self, volume: float = 0.3, *, spread: float | None = None) -> None:
        super().__init__()
        self.volume = arguments.volume_fraction(volume)
        self.spread = None if spread is None else arguments.positive(spread, "spread")

    def forward(self, logits: Field) -> Tensor:
        return exact_volume(logits, self.volume, spread=self.spread)

    def extra_repr(self) -> str:
        return f"volume={self.volume}, spread={self.spread}"


def variance(values: Tensor) -> Tensor:
    """The variance over the last dimension. Where it is 0 this returns 1, so it can divide."""
    # Subtracting the first value makes a constant field exactly 0; subtracting the mean may not.
    deviations = values - values[..., :1]
    squares = (deviations - deviations.mean(-1, keepdim=True)).square().mean(-1)
    return torch.where(squares == 0, 1, squares)


def _volumes(volume: Volume, values: Tensor) -> Tensor:
    """The volumes in the dtype and on the device of ``values``, with NaN for any outside (0, 1]."""
    volumes = volume if isinstance(volume, Tensor) else arguments.as_tensor(np.array(volume))
    cells = tuple(values.shape[:-1])
    if any(m != n and 1 not in (m, n) for m, n in zip(volumes.shape[::-1], cells[::-1])):  # noqa: B905
        raise ValueError(
            f"volume has the shape {tuple(volumes.shape)}, but the batch of cells has {cells}; "
            "give one number, or one for each cell"
        )
    valid = (volumes > 0) & (volumes <= 1)
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    if volumes.is_cpu and not traced and not valid.all():
        arguments.volume_fraction(volumes[~valid][0].item())
    return (volumes.to(values.dtype) * torch.where(valid, 1.0, torch.nan)).to(values)


def _search(logits: Tensor, target: Tensor) -> Tensor:
    """``[..., 1]``: the shift that gives the logits ``[..., voxel]`` the mean density ``target``.

    The logits must be 0 at the marginal voxel, which bounds the shift. The mean density is concave
    in exp(shift) and convex in exp(-shift), so a Newton step in each of the two variables gives a
    bound, one on either side. Each pass at least halves the bracket. The number of passes is fixed,
    so the host never waits for a GPU.
    """
    low = torch.full_like(target, _LEAST_LOGIT)
    high = torch.full_like(target, -math.log(2 * torch.finfo(logits.dtype).eps))
    for _ in range(_PASSES):
        shift = (low + high) / 2
        density = (logits + shift).sigmoid_()
        derivative = torch.addcmul(density, density, density, value=-1).mean(-1, keepdim=True)
        step = (target - density.mean(-1, keepdim=True)) / derivative
        low = (shift + step.clamp(min=-1).log1p()).clamp(low, high)
        high = (shift - (-step).clamp(min=-1).log1p()).clamp(low, high)
    return ((low + high) / 2).contiguous()


def _batched_search(info: Any, dims: Sequence[int | None], *inputs: Tensor) -> tuple[Tensor, int]:
    """The rule for ``vmap``: the mapped dimension becomes one more batch dimension."""
    batched = (
        each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
        for each, dim in zip(inputs, dims, strict=True)
    )
    return torch.ops.torch_homo_design.volume_shift(*batched), 0


# Registered as one op, the search is opaque to torch.compile, which would otherwise unroll it.
_OP = "torch_homo_design::volume_shift"
torch.library.define(_OP, "(Tensor logits, Tensor target) -> Tensor")
torch.library.impl(_OP, "default", _search)
torch.library.register_vmap(_OP, _batched_search)


class _ShiftedSigmoid(torch.autograd.Function):
    """The shifted sigmoid, differentiated by the implicit function theorem, not the search."""

    generate_vmap_rule = True

    @staticmethod
    def forward(logits: Tensor, target: Tensor) -> Tensor:
        shift: Tensor = torch.ops.torch_homo_design.volume_shift(logits, target)
        return (logits + shift).sigmoid()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        derivatives, shares = _derivatives(*ctx.saved_tensors)
        multiplier = (grad * shares).sum(-1, keepdim=True)
        return derivatives * (grad - multiplier), multiplier * derivatives.shape[-1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        derivatives, shares = _derivatives(*ctx.saved_tensors)
        change = derivatives * tangents[0]
        missing = tangents[1] * derivatives.shape[-1] - change.sum(-1, keepdim=True)
        return change + shares * missing


def _derivatives(density: Tensor) -> tuple[Tensor, Tensor]:
    """The sigmoid's derivative at each voxel, and each voxel's share of a change in volume."""
    # The sum is never 0: the search's bracket keeps the marginal voxel's density inside (0, 1).
    derivatives = density * (1 - density)
    return derivatives, derivatives / derivatives.sum(-1, keepdim=True)
