"""The ops: native kernels where they can be had, their plain torch twins elsewhere."""

from __future__ import annotations

import inspect
import os
import threading
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch

from .._core.precision import exact_products
from . import build, cuda
from .build import BuildError as BuildError
from .reference import hierarchy_twins, packed_twins, paper_twins, phase_twins, twins

#: The ops by name: either the twins, or the native ones.
Ops = SimpleNamespace

#: For each module of twins, the native library that has the same ops.
_LIBRARIES = {
    twins: "main",
    phase_twins: "phases",
    paper_twins: "paper",
    packed_twins: "packed",
    hierarchy_twins: "packed",
}

TWINS = Ops(
    **{
        name: exact_products(function)
        for module in _LIBRARIES
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }
)
OP_NAMES = tuple(vars(TWINS))
#: The ops that run on the host for every device.
HOST_OPS = tuple(
    name for name in OP_NAMES if inspect.getmodule(vars(TWINS)[name]) is hierarchy_twins
)

_chosen: dict[tuple[torch.device, str], Ops] = {}
_lock = threading.Lock()


class SlowPathWarning(UserWarning):
    """There are no native kernels for a device, so plain torch code runs in their place."""


class _NativeOps(Ops):
    """Finds each op on its first use, after building and loading the library that has it."""

    def __init__(self, load: Callable[[str], object]) -> None:
        load("main")
        self._load, self._loaded = load, {"main"}

    def __getattr__(self, name: str) -> Any:
        if name not in OP_NAMES:
            raise AttributeError(name)
        part = _LIBRARIES[inspect.getmodule(getattr(TWINS, name)) or twins]
        if part not in self._loaded:
            with _lock:
                self._load(part)
            self._loaded.add(part)
        setattr(self, name, getattr(torch.ops.torch_homo, name).default)
        return getattr(self, name)


def native_ops(device: torch.device) -> Ops:
    """The native ops, compiled if need be. Raises :class:`BuildError` if there are none."""
    if device.type not in ("cpu", "cuda") or (device.type == "cuda" and torch.version.hip):
        raise BuildError("kernels exist for CPUs and NVIDIA GPUs only")
    return _NativeOps(build.build_cpu if device.type == "cpu" else cuda.build_cuda)


def ops_for(device: torch.device) -> Ops:
    """The fastest ops for ``device``. Falling back to the twins warns once."""
    choice = os.environ.get("TORCH_HOMO_BACKEND") or "auto"
    if choice == "torch":
        return TWINS
    if choice not in ("auto", "native"):
        raise ValueError(f"TORCH_HOMO_BACKEND is {choice!r}; set it to auto, native or torch")
    with _lock:
        if (device, choice) not in _chosen:
            try:
                _chosen[device, choice] = native_ops(device)
            except BuildError as error:
                if choice == "native":
                    raise
                _chosen[device, choice] = TWINS
                warnings.warn(
                    f"torch_homo has no native kernels for {device}, and will use plain torch "
                    f"code that is far slower: {error}",
                    SlowPathWarning,
                    stacklevel=2,
                )
        return _chosen[device, choice]
