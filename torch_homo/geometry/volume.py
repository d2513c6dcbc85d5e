"""From logits to densities of an exact volume, so that any optimizer keeps the volume."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, transforms
from .._core.arguments import Field

#: One solid fraction, or one for each cell.
Volume = float | Sequence[float] | Field

#: The least logit of the marginal voxel. Its density, 1e-26, is still a normal float32.
_LEAST_LOGIT = -60.0
#: Eight passes bring the search's bracket below 0.4, and five more square that down to rounding.
_PASSES = 13


def exact_volume(logits: Field, volume: Volume, *, spread: float | None = None) -> Tensor:
    """``sigmoid(logits + shift)``, with each cell's shift such that its mean is ``volume``.

    The mean is right to rounding, however large the logits. The gradient, in ``logits`` and in
    ``volume``, includes the change of the shift.

    Args:
        logits: ``[..., x, y, z]``. Plus or minus infinity holds a voxel solid or void. A cell with
            a NaN, or whose held voxels leave no way to the volume, gives NaN.
        volume: one solid fraction, or a tensor of them that broadcasts with ``[...]``. A tensor
            is not read back from a GPU or a transform: there, a value outside (0, 1] gives NaN.
        spread: if given, each cell's logits are first scaled to this standard deviation, so they
            must be finite. Training then cannot saturate them early, or fade them to a uniform
            grey. Raise it from 2 to 10 or so as the design settles.
    """
    field = arguments.as_field(logits, "logits")
    values = field.flatten(-3)
    voxels = values.shape[-1]
    if spread is not None:
        values = (
            values * (arguments.positive(spread, "spread") / variance(values).sqrt())[..., None]
        )
    if isinstance(volume, (Tensor, np.ndarray, list, tuple)):
        volumes = _volumes(volume, values)
        values, target = torch.broadcast_tensors(values, volumes[..., None])
        target = target[..., :1]
        taken = (target.detach() * voxels).ceil().long().clamp(1, voxels)
        marginal = values.detach().sort().values.gather(-1, voxels - taken)
    else:
        fraction = arguments.volume_fraction(volume)
        target = torch.full_like(values[..., :1], fraction)
        rank = voxels + 1 - math.ceil(fraction * voxels)
        marginal = values.detach().kthvalue(rank, keepdim=True).values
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
    """Over the last dimension, as a divisor: it is 1 where the values are all equal."""
    deviations = values - values[..., :1]  # exactly 0 for a constant, unlike those from the mean
    squares = (deviations - deviations.mean(-1, keepdim=True)).square().mean(-1)
    return torch.where(squares == 0, 1, squares)


def _volumes(volume: Volume, values: Tensor) -> Tensor:
    """The volumes beside ``values``, ``[..., voxel]``, with NaN for any that is out of range."""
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
    """``[..., 1]``: the shift, for logits that are 0 at the last voxel of a binary design.

    That centring bounds the shift. The mean density is concave in exp(shift) and convex in
    exp(-shift), so Newton's step in each gives a bound, one on either side. Each pass at least
    halves the bracket, and a fixed number of them means that a GPU is never waited for.
    """
    low = torch.full_like(target, _LEAST_LOGIT)
    high = torch.full_like(target, -math.log(2 * torch.finfo(logits.dtype).eps))
    for _ in range(_PASSES):
        shift = (low + high) / 2
        density = (logits + shift).sigmoid_()
        slope = torch.addcmul(density, density, density, value=-1).mean(-1, keepdim=True)
        step = (target - density.mean(-1, keepdim=True)) / slope
        low = (shift + step.clamp(min=-1).log1p()).clamp(low, high)
        high = (shift - (-step).clamp(min=-1).log1p()).clamp(low, high)
    return ((low + high) / 2).contiguous()


def _batched_search(info: Any, dims: Sequence[int | None], *inputs: Tensor) -> tuple[Tensor, int]:
    batched = (
        each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
        for each, dim in zip(inputs, dims, strict=True)
    )
    return torch.ops.torch_homo_design.volume_shift(*batched), 0


# As one op, the search is opaque to torch.compile, which would otherwise unroll its passes.
_OP = "torch_homo_design::volume_shift"
torch.library.define(_OP, "(Tensor logits, Tensor target) -> Tensor")
torch.library.impl(_OP, "default", _search)
torch.library.register_vmap(_OP, _batched_search)


class _ShiftedSigmoid(torch.autograd.Function):
    """The search is not differentiated: the implicit function theorem gives the shift's change."""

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
        slopes, shares = _slopes(*ctx.saved_tensors)
        price = (grad * shares).sum(-1, keepdim=True)
        return slopes * (grad - price), price * slopes.shape[-1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        slopes, shares = _slopes(*ctx.saved_tensors)
        change = slopes * tangents[0]
        return change + shares * (tangents[1] * slopes.shape[-1] - change.sum(-1, keepdim=True))


def _slopes(density: Tensor) -> tuple[Tensor, Tensor]:
    """The sigmoid's slopes, and each voxel's share of a change of volume."""
    slopes = density * (1 - density)  # the search's bracket keeps the marginal voxel's above 0
    return slopes, slopes / slopes.sum(-1, keepdim=True)
