"""What ``torch.compile`` sees of the package.

Only a call that is being compiled imports this module, because this imports the compiler. A solve
is one opaque op, and its gradient another. What the second needs from the first has a shape and a
device that depend on the data and on the free memory, so the graph carries only a ticket for it.
"""

from __future__ import annotations

import ast
import functools
import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

from .._core.compiled import TAGS
from .._solver.options import Solver
from . import _autograd, _module

_kept: dict[int, tuple[Any, ...]] = {}
_numbers = itertools.count()


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solved(
    field: Tensor, constants: Tensor, key: Tensor | None, kind: str, phased: bool, *settings: Any
) -> Tensor:
    """The result of the module with this ``key``, or of a new one with these ``settings``."""
    solve = functools.partial(_traced, key, kind, phased, repr(_plain(settings)))
    return _autograd.solved(solve, field, constants)


def _plain(value: Any) -> Any:
    """Settings as literals. Reading a symbolic number makes the graph depend on its value."""
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, Tensor):
        raise TypeError(
            "in a compiled call, cell_size and tol must be Python numbers; convert them, or give "
            "them to a module that is made outside it"
        )
    if isinstance(value, torch.SymFloat | torch.SymInt):
        return float(value) if isinstance(value, torch.SymFloat) else int(value)
    return str(value) if isinstance(value, torch.dtype) else value


def _module_for(key: Tensor | None, kind: str, settings: str) -> _module.CellModule:
    if key is not None:
        return _module.MODULES[int(key)]
    symmetry, cell_size, tol, listed = ast.literal_eval(settings)
    options = dict(listed)
    if options.get("stencil_dtype"):
        options["stencil_dtype"] = getattr(torch, options["stencil_dtype"].removeprefix("torch."))
    return _module.KINDS[kind]._bare(symmetry, cell_size, tol, Solver(**options))


def _traced(*inputs: Any) -> tuple[Any, ...]:
    """A :data:`_autograd.Solve`, once it has the first four arguments of :func:`_solve`."""
    *call, field, constants, wanted = inputs
    result, ticket = _solve(*call, field.detach(), constants.detach(), wanted)

    def gradient(which: int, *tensors: Tensor) -> Tensor:
        return _gradient(*call, which, *(each.detach() for each in tensors))  # type: ignore[no-any-return]

    return result, gradient, ticket


@torch.library.custom_op("torch_homo_traced::solve", mutates_args=(), tags=TAGS)
def _solve(
    key: Tensor | None, kind: str, phased: bool, settings: str,
    field: Tensor, constants: Tensor, wanted: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    result, *kept = _module_for(key, kind, settings)._solve(phased, field, constants, wanted)
    number = next(_numbers)
    ticket = torch.full(result.shape[:-2], number, device="cpu")
    if wanted:
        _kept[number] = tuple(kept)
        weakref.finalize(ticket.untyped_storage(), _kept.pop, number)
    return result.contiguous(), ticket


@_solve.register_fake
def _(key: Any, kind: str, phased: bool, settings: str, field: Tensor, *_: Any) -> Any:
    batch = field.shape[: -3 - phased]
    ticket = torch.empty(batch, dtype=torch.int64, device="cpu")
    return field.new_empty(*batch, *_module.KINDS[kind]._result_shape), ticket


@torch.library.custom_op("torch_homo_traced::gradient", mutates_args=(), tags=TAGS)
def _gradient(
    key: Tensor | None, kind: str, phased: bool, settings: str,
    which: int, weights: Tensor, field: Tensor, constants: Tensor, ticket: Tensor,
) -> Tensor:  # fmt: skip
    if (kept := _kept.get(int(ticket.flatten()[0]))) is None:
        # A hook saved a copy of the ticket, and so let the solution go.
        kept = _module_for(key, kind, settings)._solve(phased, field, constants, True)[1:]
    return kept[0](which, weights, field, constants, *kept[1:]).contiguous()  # type: ignore[no-any-return]


@_gradient.register_fake
def _(*inputs: Any) -> Any:
    which, _, field, constants, ticket = inputs[4:]
    if which == 0:
        return field.new_empty(field.shape)
    return constants.new_empty(*ticket.shape, *constants.shape)
