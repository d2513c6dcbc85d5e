"""The autograd nodes around a solve, with their rules for ``torch.func``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._core.transforms import NO_MAPPED_CONSTANTS, Function, refuse_forward_mode, row_by_row

#: ``gradient(which, by_value, field, constants, *saved)``, where ``by_value`` is the loss's
#: gradient by the result. For ``which = 0`` it gives the gradient by the field, and for 1 that by
#: the constants, separately for each cell.
Gradient = Callable[..., Tensor]
#: ``solve(field, constants, needs_grad)`` gives the result, its :data:`Gradient`, and the tensors
#: to save for that. All tensors but the constants have the batch dimensions first.
Solve = Callable[[Tensor, Tensor, bool], tuple[Any, ...]]

_NO_SECOND_DERIVATIVE = (
    "torch_homo has no second derivative: a solve cannot be differentiated twice. "
    "Take finite differences of the gradient, or use a quasi-Newton method such as L-BFGS"
)


def solved(solve: Solve, field: Tensor, constants: Tensor) -> Tensor:
    """The result of ``solve``, joined to its inputs for autograd and for ``torch.func``."""
    return _Solved.apply(solve, _needs_gradient(field, constants), field, constants)[0]  # type: ignore[no-any-return]


def _needs_gradient(field: Tensor, constants: Tensor) -> bool:
    return (field.requires_grad or constants.requires_grad) and torch.is_grad_enabled()


class _Solved(Function):
    """The problem is self-adjoint, so the backward pass needs the solution and no further solve."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Any, ...]:  # `apply` is slower with named parameters
        solve, needs_grad, field, constants = inputs
        return solve(field, constants, needs_grad)  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        _, ctx.gradient, *saved = output
        ctx.mark_non_differentiable(*saved)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:], *saved)

    @staticmethod
    def backward(ctx: Any, by_value: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors

        def gradient(which: int, row: Tensor) -> Tensor:
            found: Tensor = _Sensitivity.apply(functools.partial(ctx.gradient, which), row, *saved)
            return found.sum_to_size(saved[1].shape) if which else found

        by_field, by_constants = (
            row_by_row(functools.partial(gradient, which), by_value)
            if needed and by_value is not None
            else None
            for which, needed in enumerate(ctx.needs_input_grad[2:])
        )
        return None, None, by_field, by_constants

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        refuse_forward_mode("a solve of torch_homo")

    @staticmethod
    def vmap(
        info: Any,
        dims: Sequence[Any],
        solve: Solve,
        needs_grad: bool,
        field: Tensor,
        constants: Tensor,
    ) -> tuple[Any, ...]:
        """One solve of the whole batch. Only the unwrapped field shows if it needs a gradient."""
        if dims[3] is not None:
            raise NotImplementedError(NO_MAPPED_CONSTANTS)
        field = field.movedim(dims[2], 0)
        output = _Solved.apply(
            solve, needs_grad or _needs_gradient(field, constants), field, constants
        )
        return output, tuple(0 if isinstance(each, Tensor) else None for each in output)


class _Sensitivity(Function):
    """The gradient, as a function of the inputs that refuses to be differentiated.

    ``once_differentiable`` is not enough: with it, a second derivative by the field is silently 0.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        gradient, *tensors = inputs
        return gradient(*tensors)  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[Any], gradient: Gradient, by_value: Tensor, *saved: Tensor
    ) -> tuple[Tensor, int]:
        if dims[1] is None:
            by_value = by_value.expand(info.batch_size, *by_value.shape)
        else:
            by_value = by_value.movedim(dims[1], 0)
        if dims[2] is None:  # the rows of one solve's Jacobian
            return torch.stack([_Sensitivity.apply(gradient, row, *saved) for row in by_value]), 0
        batched = (
            each if dim is None else each.movedim(dim, 0)
            for each, dim in zip(saved, dims[2:], strict=True)
        )
        return _Sensitivity.apply(gradient, by_value, *batched), 0
