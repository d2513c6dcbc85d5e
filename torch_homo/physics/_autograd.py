"""The autograd nodes around a solve, with their rules for ``torch.func``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core.transforms import NO_MAPPED_CONSTANTS, Function, row_by_row
from ._adjoint import Adjoint
from ._elements import tangent
from ._second_order import SecondOrder

#: ``gradient(which, by_value, field, constants, *saved)``, where ``by_value`` is the loss's
#: gradient by the result. For ``which = 0`` it gives the gradient by the field, and for 1 that by
#: the constants, separately for each cell.
Gradient = Callable[..., Tensor]
#: ``solve(field, constants, needs_grad)`` gives the result, its :class:`Derivatives`, and the
#: tensors to save for those. All tensors but the constants have the batch dimensions first.
Solve = Callable[[Tensor, Tensor, bool], tuple[Any, ...]]


@dataclass(frozen=True)
class Derivatives:
    """How a result is differentiated.

    Attributes:
        gradient: the first derivative in reverse mode, which needs no further solve.
        adjoint: what all other derivatives need, or else the words for a result that has none.
    """

    gradient: Gradient
    adjoint: Adjoint | str

    def second_order(self, *arguments: Any, **options: Any) -> SecondOrder:
        if isinstance(self.adjoint, str):
            raise NotImplementedError(
                f"{self.adjoint} has no second derivative and no forward-mode derivative; use "
                "backward, torch.func.grad, vjp or jacrev, and finite differences of that gradient"
            )
        return SecondOrder(self.adjoint, *arguments, **options)


def solved(solve: Solve, field: Tensor, constants: Tensor) -> tuple[Any, ...]:
    """What ``solve`` gives, with the result joined to its inputs for autograd and torch.func."""
    return _Solved.apply(solve, _needs_gradient(field, constants), field, constants)  # type: ignore[no-any-return]


def _needs_gradient(field: Tensor, constants: Tensor) -> bool:
    if any(forward_ad.unpack_dual(each).tangent is not None for each in (field, constants)):
        return True
    return (field.requires_grad or constants.requires_grad) and torch.is_grad_enabled()


class _Solved(Function):
    """The problem is self-adjoint, so the backward pass needs the solution and no further solve."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Any, ...]:  # `apply` is slower with named parameters
        solve, needs_grad, field, constants = inputs
        return solve(field, constants, needs_grad)  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        _, ctx.derivatives, *saved = output
        ctx.mark_non_differentiable(*saved)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:], *saved)
        ctx.save_for_forward(*inputs[2:], *saved)

    @staticmethod
    def backward(ctx: Any, by_value: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors

        def gradient(which: int, row: Tensor) -> Tensor:
            found: Tensor = _Sensitivity.apply((ctx.derivatives, which), row, *saved)
            return found.sum_to_size(saved[1].shape) if which else found

        by_field, by_constants = (
            row_by_row(functools.partial(gradient, which), by_value)
            if needed and by_value is not None
            else None
            for which, needed in enumerate(ctx.needs_input_grad[2:])
        )
        return None, None, by_field, by_constants

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, along = ctx.saved_tensors, ctx.derivatives.second_order
        rules = (
            lambda d: along(saved, d, None).of_result(),
            lambda d: along(saved, None, d).of_result(),
        )
        return tangent(rules, changes[2:]), *[None] * (len(saved) - 1)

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
    """The gradient of a loss, as a function of the loss's gradient by the result and of the inputs.

    A Hessian is symmetric, so its product with a gradient that arrives is the change along that.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        (derivatives, which), *tensors = inputs
        return derivatives.gradient(which, *tensors)  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.derivatives, ctx.which = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        (by_value, *saved), (_, *needed) = ctx.saved_tensors, ctx.needs_input_grad
        if grad is None:
            return (None,) * (2 + len(saved))

        def changes(row: Tensor) -> tuple[Tensor | None, ...]:
            along = (None, row) if ctx.which else (row, None)
            change = ctx.derivatives.second_order(saved, *along, by_table=needed[2])
            by_field, by_table = change.of_gradient(by_value) if any(needed[1:]) else (None, None)
            by_table = None if by_table is None else by_table.sum_to_size(saved[1].shape)
            return change.of_result() if needed[0] else None, by_field, by_table

        return None, *row_by_row(changes, grad), *[None] * (len(saved) - 2)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Tensor | None) -> Tensor:
        by_value, *saved = ctx.saved_tensors

        def rule(place: int, d: Tensor) -> Tensor:
            d_value, *along = (d if each == place else None for each in range(3))
            change = ctx.derivatives.second_order(saved, *along, by_table=bool(ctx.which))
            return change.of_gradient(by_value, d_value)[ctx.which]  # type: ignore[no-any-return]

        return tangent([functools.partial(rule, place) for place in range(3)], changes[:3])

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[Any], gradient: Any, by_value: Tensor, *saved: Tensor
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
