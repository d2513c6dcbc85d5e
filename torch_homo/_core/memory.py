"""Checking that a request fits in memory before it is allocated, and allocating large fields."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

HOST = torch.device("cpu")

#: Requests below this are not worth the system calls.
_TRIVIAL_BYTES = 64 << 20
_HUGE_PAGE_BYTES = 4 << 20


def _cgroup_room() -> Iterator[int]:
    """What each control group around this process (a container, a batch job) has left."""
    try:
        entries = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (entry.split(":", 2) for entry in entries):
        if controllers == "":
            root, names = Path("/sys/fs/cgroup"), ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root = Path("/sys/fs/cgroup/memory")
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        relative = Path(group.lstrip("/"))
        for folder in (root / part for part in (relative, *relative.parents)):
            try:
                limit, used = (int((folder / name).read_text()) for name in names[:2])
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group here, or a limit of "max"
                continue
            yield limit - used + int(stats.get(names[2], 0))


def available_bytes(device: torch.device) -> float:
    """How much more this process can allocate on ``device``; infinite if that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return math.inf
    import psutil

    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return float(min(room))


def fits(needed: float, device: torch.device) -> bool:
    """Whether ``needed`` more bytes fit on ``device``."""
    return needed < _TRIVIAL_BYTES or needed <= available_bytes(device)


def require(
    needed: float, device: torch.device, what: str, remedy: str = "use a coarser grid"
) -> None:
    """Raise MemoryError, naming ``what`` and the ``remedy``, unless ``needed`` bytes fit."""
    if not fits(needed, device):
        available = available_bytes(device)
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory on {device}, but "
            f"{available / 1e9:,.1f} GB is available; {remedy}"
        )


def empty_beside(like: Tensor, shape: Sequence[int]) -> Tensor:
    """:func:`empty` with the dtype and device of ``like``. It also works on a traced tensor."""
    return empty(shape, like.dtype, like.device) if type(like) is Tensor else like.new_empty(shape)


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """``torch.empty``, on huge pages where the system offers them.

    NumPy asks Linux for huge pages and torch does not. First touching a large field is several
    times faster with them, which is a good part of a cold solve.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_PAGE_BYTES:
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    block = np.empty(size + 64, np.uint8)
    start = -block.ctypes.data % 64
    values = block[start : start + size].view(str(dtype).removeprefix("torch."))
    return torch.from_numpy(values.reshape(shape))
