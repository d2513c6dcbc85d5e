"""Helpers for code under ``torch.compile``.

Importing this module imports the compiler, which is slow, so only a call that is being compiled
does so.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

#: An op with these tags waits for the device, so a CUDA graph cannot capture it.
TAGS = (torch.Tag.cudagraph_unsafe,)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def apply(module: str, name: str, *inputs: Any) -> Tensor:
    """Apply an autograd Function, whose rules for vmap and jvp the compiler cannot read itself."""
    return getattr(sys.modules[module], name).apply(*inputs)  # type: ignore[no-any-return]


@torch.compiler.disable  # type: ignore[untyped-decorator]
def untraced(call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Break the graph, and make the call as if nothing were being compiled."""
    return call(*arguments, **options)


@torch.library.custom_op("torch_homo_traced::checked", mutates_args=(), tags=TAGS)
def checked(value: Tensor, valid: Tensor, message: str) -> Tensor:
    """``value``, or ValueError when the graph runs unless ``valid``."""
    if not valid:
        raise ValueError(message)
    return value.clone()


checked.register_fake(lambda value, valid, message: torch.empty_like(value))
