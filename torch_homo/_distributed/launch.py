"""Joining the ranks of a job that ``torchrun`` started."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import torch

from .ranks import ALONE, RankError, Ranks

#: Seconds that a rank waits for another, unless ``TORCH_HOMO_TIMEOUT`` says otherwise.
TIMEOUT = 300.0

_joins = itertools.count()


def timeout_seconds() -> float:
    """How long a rank of a job that :func:`joined` starts waits for another."""
    text = os.environ.get("TORCH_HOMO_TIMEOUT") or str(TIMEOUT)
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ValueError(f"TORCH_HOMO_TIMEOUT is {text!r}; set it to a positive number of seconds")


def launched() -> bool:
    """Whether ``torchrun``, or a launcher with its variables, started this process among others."""
    named = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
    return named and os.environ["WORLD_SIZE"] != "1"


def local_device(device: torch.device | str) -> torch.device:
    """``device``, but under ``torchrun`` a bare ``"cuda"`` is the GPU of this local rank."""
    try:
        device = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"the device must be cpu, cuda or the like, not {device!r}") from error
    if device.type != "cuda" or not launched():
        return device
    index = int(os.environ.get("LOCAL_RANK", "0")) if device.index is None else device.index
    if index >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"each rank needs a GPU of its own, and this one would take cuda:{index}, but its "
            f"machine has {count}; lower torchrun's --nproc-per-node, or use the CPU"
        )
    return torch.device("cuda", index)


@contextlib.contextmanager
def joined(device: torch.device | str = "cpu", timeout: float | None = None) -> Iterator[Ranks]:
    """The ranks of the ``torchrun`` job, or :data:`ALONE` if there is none.

    A process group that exists is used and left as it is. Otherwise one lasts for the block: gloo
    for the CPU, or NCCL with the :func:`local_device` made current.
    """
    dist: Any = torch.distributed
    if dist.is_available() and dist.is_initialized():
        yield Ranks(dist.group.WORLD)
        return
    if not launched():
        yield ALONE
        return
    device = local_device(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    wait = datetime.timedelta(seconds=timeout_seconds() if timeout is None else timeout)
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=wait))
        # The launcher's store outlives a group, and has the addresses of the earlier ones.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        store = dist.PrefixStore(f"torch_homo/{attempt}/{next(_joins)}", store)
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=wait, store=store, rank=rank, world_size=size)
    except RuntimeError as error:
        raise RankError(f"the ranks of this job could not find each other: {error}") from error
    try:
        yield Ranks(dist.group.WORLD)
    finally:
        dist.destroy_process_group()
