"""Small float64 arrays on the host, and their way to and from a device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


def wide_device(device: torch.device) -> torch.device:
    """Where the float64 sums of fields on ``device`` live: MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def kth_least(values: Tensor, k: int) -> Tensor:
    """``[..., 1]``: the ``k``-th least along the last dimension, counted from 1."""
    if values.device.type == "cpu":
        return values.kthvalue(k, keepdim=True).values
    return values.sort().values[..., k - 1 : k]  # a GPU gives kthvalue one block for each row


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one dtype and device on the host, in one wait for the device."""
    if len(tensors) < 2 or tensors[0].is_cpu:
        return [each.cpu() for each in tensors]
    joined = torch.cat([each.flatten() for each in tensors]).cpu()
    parts = joined.split([each.numel() for each in tensors])
    return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]


def download(*tensors: Tensor) -> list[Array]:
    """Small tensors of one device as float64 arrays, in one wait for it."""
    wide = [each.to(wide_device(each.device)).double() for each in tensors]
    return [each.numpy() for each in fetched(wide)]


def moved(values: Tensor, device: torch.device) -> Tensor:
    """``values`` on ``device``. From the host, that needs no wait for the device's queued work."""
    return values.to(device, non_blocking=values.is_cpu)


def upload(values: NDArray[Any], device: torch.device) -> Tensor:
    """Copy a small array to :func:`wide_device`, without waiting for the device's queued work."""
    return torch.from_numpy(values).to(wide_device(device), non_blocking=True)
