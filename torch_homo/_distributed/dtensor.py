"""Differentiable conversions between a ``DTensor`` that is sharded along x and a rank's slab."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor

from .ranks import Ranks
from .slabs import Slabs


def is_sharded(field: object) -> bool:
    """Whether ``field`` is a DTensor. This avoids the slow import of that class."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(field, module.DTensor)


def chunks(planes: int, ranks: Ranks) -> Slabs:
    """The slabs of a DTensor, which are those of ``torch.chunk``: the last ones may be empty."""
    length = -(-planes // ranks.size)
    return Slabs(ranks, tuple(min(r * length, planes) for r in range(ranks.size + 1)))


def to_slab(field: Any, name: str) -> tuple[Tensor, Slabs]:
    """This rank's part of the DTensor ``[..., x, y, z]``, and which rank has which planes."""
    mesh, placements = field.device_mesh, field.placements
    if (
        field.ndim < 3
        or mesh.ndim != 1
        or type(placements[0]).__name__ != "Shard"
        or placements[0].dim % field.ndim != field.ndim - 3
    ):
        raise ValueError(
            f"{name} is a DTensor of shape {tuple(field.shape)} with the placements {placements}; "
            "it must be [..., x, y, z] and sharded along x over a mesh of one dimension, as by "
            f"{name}.redistribute(placements=[Shard(-3)]). For cells that each rank has whole, "
            f"pass {name}.to_local()"
        )
    local, slabs = field.to_local(), chunks(field.shape[-3], Ranks(mesh.get_group()))
    slabs.ranks.agree(shape=tuple(field.shape), dtype=field.dtype)
    expected = (*field.shape[:-3], slabs.count, *field.shape[-2:])
    with slabs.ranks.together():
        if local.shape != expected:
            raise ValueError(
                f"{name} is a DTensor of shape {tuple(field.shape)}, so this rank's part must be "
                f"{expected}, but it is {tuple(local.shape)}; cut it as torch.chunk does, and give "
                "DTensor.from_local the whole shape and stride"
            )
    return local, slabs


def to_even_slab(field: Any, name: str) -> tuple[Tensor, Slabs]:
    """:func:`to_slab`, with the planes redistributed into the slabs of :meth:`Slabs.deal`."""
    local, source = to_slab(field, name)
    target = Slabs.deal(source.planes, source.ranks)
    return redistributed(local, source, target), target


def from_slab(local: Tensor, slabs: Slabs, mesh: Any = None) -> Tensor:
    """The DTensor of every rank's slab, over ``mesh`` or else a new one of the slabs' ranks."""
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard

    if mesh is None:
        mesh = DeviceMesh.from_group(slabs.ranks.group, local.device.type)
    whole = torch.empty(*local.shape[:-3], slabs.planes, *local.shape[-2:], device="meta")
    local = redistributed(local, slabs, chunks(slabs.planes, slabs.ranks)).contiguous()
    return DTensor.from_local(
        local, mesh, [Shard(local.ndim - 3)], shape=whole.shape, stride=whole.stride()
    )


def redistributed(local: Tensor, source: Slabs, target: Slabs) -> Tensor:
    """This rank's slab after the planes have moved from the slabs ``source`` to ``target``."""
    return local if source == target else _Redistribute.apply(local, source, target)


class _Redistribute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor, source: Slabs, target: Slabs) -> Tensor:
        ctx.back = target, source
        return source.take(local, target.spans)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return redistributed(grad, *ctx.back), None, None
