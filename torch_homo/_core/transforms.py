"""What the autograd Functions of the package share, for ``torch.func`` and ``torch.compile``."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_R = TypeVar("_R")

NO_MAPPED_CONSTANTS = "vmap cannot map over a material's constants; call once for each material"


def apply(module: str, name: str, *inputs: Any) -> Tensor:
    """Apply the autograd Function ``name`` of ``module``, in a compiled graph too.

    It is given by name because the compiler cannot pass a class to an opaque call.
    """
    if torch.compiler.is_compiling():
        from . import compiled

        return compiled.apply(module, name, *inputs)  # type: ignore[no-any-return]
    return getattr(sys.modules[module], name).apply(*inputs)  # type: ignore[no-any-return]


class Function(torch.autograd.Function):
    """Keeps the signature of ``forward``, which ``apply`` would otherwise work out on each call."""

    def __init_subclass__(cls) -> None:
        if isinstance(forward := vars(cls).get("forward"), staticmethod):
            vars(forward.__func__)["__signature__"] = inspect.signature(forward.__func__)


class FieldMap(Function):
    """Gives a ``vmap`` rule to a Function that maps each cell of its first input on its own.

    That input is ``[..., x, y, z]``, and the other inputs are constants.
    """

    @classmethod
    def vmap(cls, info: Any, dims: Sequence[Any], *inputs: Any) -> tuple[Tensor, int]:
        return cls.apply(inputs[0].movedim(dims[0], 0), *inputs[1:]), 0


class Looped(Function):
    """Gives any Function of one result a ``vmap`` rule, which calls it once for each entry."""

    @classmethod
    def vmap(cls, info: Any, dims: Sequence[Any], *inputs: Any) -> tuple[Tensor, int]:
        columns = (
            each.unbind(dim) if isinstance(dim, int) else [each] * info.batch_size
            for each, dim in zip(inputs, dims, strict=True)
        )
        return torch.stack([cls.apply(*row) for row in zip(*columns, strict=True)]), 0


def may_vary(tensor: Tensor) -> bool:
    """Whether a derivative by a tensor may be asked for. Under ``torch.func`` nobody can tell."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def row_by_row(function: Callable[[Tensor], _R], grad: Tensor) -> _R:
    """``function(grad)``, also for the batch of gradients in ``jacobian(vectorize=True)``.

    That batch comes from torch's older vmap, which ignores a Function's ``vmap`` rule. The result
    is a tensor, or a tuple of tensors and None.
    """
    if not torch._C._functorch.is_legacy_batchedtensor(grad):
        return function(grad)
    level = 1
    while not len(rows := torch._remove_batch_dim(grad, level, 0, 0)):  # none if not at this level
        level += 1

    def joined(*parts: Any) -> Any:
        if isinstance(parts[0], tuple):
            return tuple(map(joined, *parts))
        return None if parts[0] is None else torch._add_batch_dim(torch.stack(parts), 0, level)

    return joined(*(row_by_row(function, row) for row in rows))  # type: ignore[no-any-return]


def refuse_forward_mode(what: str) -> NoReturn:
    raise NotImplementedError(
        f"{what} has no forward-mode derivative (jvp, jacfwd, hessian); "
        "use backward, torch.func.grad, vjp or jacrev"
    )


def refuse_nested_forward_mode() -> None:
    """Torch does not differentiate a Function's ``jvp`` forwards, and would silently give 0."""
    if torch._functorch.eager_transforms.JVP_NESTING > 1:
        raise NotImplementedError(
            "a solve cannot be differentiated in forward mode twice; make one of the two a "
            "reverse mode, as torch.func.hessian does"
        )
