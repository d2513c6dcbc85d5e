"""What the autograd Functions of the package share, for ``torch.func`` and ``torch.compile``."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

NO_MAPPED_CONSTANTS = "vmap cannot map over a material's constants; call once for each material"


def apply(module: str, name: str, *inputs: Any) -> Tensor:
    """Apply the autograd Function ``name`` of ``module``, in a compiled graph too.

    It is given by name because the compiler cannot pass a class to an opaque call.
    """
    if torch.compiler.is_compiling():
        from . import compiled

        return compiled.apply(module, name, *inputs)  # type: ignore[no-any-return]
    return getattr(sys.modules[module], name).apply(*inputs)  # type: ignore[no-any-return]


class FieldMap(torch.autograd.Function):
    """Gives a ``vmap`` rule to a Function that maps each cell of its first input on its own.

    That input is ``[..., x, y, z]``, and the other inputs are constants.
    """

    @classmethod
    def vmap(cls, info: Any, dims: Sequence[Any], *inputs: Any) -> tuple[Tensor, int]:
        return cls.apply(inputs[0].movedim(dims[0], 0), *inputs[1:]), 0


def refuse_forward_mode(what: str) -> NoReturn:
    raise NotImplementedError(
        f"{what} has no forward-mode derivative (jvp, jacfwd, hessian); "
        "use backward, torch.func.grad, vjp or jacrev"
    )
