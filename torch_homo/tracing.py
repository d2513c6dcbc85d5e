"""What ``torch.compile`` sees of the package.

Only a call that is being compiled imports this module, because this imports the compiler. A solve
is one opaque op, and its gradient another. What the second needs from the first has a shape and a
device that depend on the data and on the free memory, so the graph carries only a ticket for it.
"""

from __future__ import annotations

import ast
import functools
import itertools
import sys
import weakref
from typing import Any

import torch
from torch import Tensor

from . import function, homogenization
from .materials import Isotropic
from .solver.options import Solver

_kept: dict[int, tuple[Any, ...]] = {}
_numbers = itertools.count()
_TAGS = (torch.Tag.cudagraph_unsafe,)  # a solve waits for the device


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def apply(module: str, name: str, *inputs: Any) -> Tensor:
    """Apply an autograd Function, whose rules for vmap and jvp the compiler cannot read itself."""
    return getattr(sys.modules[module], name).apply(*inputs)  # type: ignore[no-any-return]


@torch.library.custom_op("torch_homo_traced::checked", mutates_args=(), tags=_TAGS)
def checked(value: Tensor, valid: Tensor, message: str) -> Tensor:
    """``value``, or ValueError when the graph runs unless ``valid``."""
    if not valid:
        raise ValueError(message)
    return value.clone()


checked.register_fake(lambda value, valid, message: torch.empty_like(value))


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solved(field: Tensor, key: Tensor | None, *settings: Any) -> Tensor:
    """The result of the module with this ``key``, or of a new one with these ``settings``."""
    return function.solved(functools.partial(_traced, key, repr(_plain(settings))), field)


def _plain(value: Any) -> Any:
    """Settings as literals. Reading a symbolic number makes the graph depend on its value."""
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, torch.SymFloat | torch.SymInt):
        return float(value) if isinstance(value, torch.SymFloat) else int(value)
    return str(value) if isinstance(value, torch.dtype) else value


def _module(key: Tensor | None, settings: str) -> homogenization.Homogenizer:
    if key is not None:
        return homogenization.MODULES[int(key)]
    material, symmetry, cell_size, tol, listed = ast.literal_eval(settings)
    options = dict(listed)
    if options.get("stencil_dtype"):
        options["stencil_dtype"] = getattr(torch, options["stencil_dtype"].removeprefix("torch."))
    return homogenization.Homogenizer(
        Isotropic(*material),
        symmetry=symmetry,
        cell_size=cell_size,
        tol=tol,
        solver=Solver(**options),
    )


def _traced(key: Tensor | None, settings: str, field: Tensor, wanted: bool) -> tuple[Any, ...]:
    result, ticket = _solve(field.detach(), key, settings, wanted)

    def gradient(weights: Tensor, field: Tensor, ticket: Tensor) -> Tensor:
        return _gradient(weights.detach(), field.detach(), ticket, key, settings)  # type: ignore[no-any-return]

    return result, gradient, ticket


@torch.library.custom_op("torch_homo_traced::solve", mutates_args=(), tags=_TAGS)
def _solve(field: Tensor, key: Tensor | None, settings: str, wanted: bool) -> tuple[Tensor, Tensor]:
    result, *kept = _module(key, settings)._solve(field, wanted)
    number = next(_numbers)
    ticket = torch.full(result.shape[:-2], number, device="cpu")
    if wanted:
        _kept[number] = tuple(kept)
        weakref.finalize(ticket.untyped_storage(), _kept.pop, number)
    return result.contiguous(), ticket


@_solve.register_fake
def _(field: Tensor, key: Tensor | None, settings: str, wanted: bool) -> tuple[Tensor, Tensor]:
    batch = field.shape[:-3]
    return field.new_empty(*batch, 6, 6), torch.empty(batch, dtype=torch.int64, device="cpu")


@torch.library.custom_op("torch_homo_traced::gradient", mutates_args=(), tags=_TAGS)
def _gradient(
    weights: Tensor, field: Tensor, ticket: Tensor, key: Tensor | None, settings: str
) -> Tensor:
    # A hook that saved a copy of the ticket let the solution go; then it is solved again.
    kept = _kept.get(int(ticket.flatten()[0])) or _module(key, settings)._solve(field, True)[1:]
    return kept[0](weights, field, *kept[1:]).contiguous()  # type: ignore[no-any-return]


_gradient.register_fake(lambda weights, field, *_: field.new_empty(field.shape))
