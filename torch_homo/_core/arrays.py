"""Small float64 arrays on the host, and their way to and from a device."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


def wide_device(device: torch.device) -> torch.device:
    """Where the float64 sums of fields on ``device`` live: MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def upload(values: NDArray[Any], device: torch.device) -> Tensor:
    """Copy a small array to :func:`wide_device`, without waiting for the device's queued work."""
    return torch.from_numpy(values).to(wide_device(device), non_blocking=True)
