"""A solve as ``torch.compile`` sees it: one opaque op, and another for its gradient.

Only a call that is being compiled imports this module, because this imports the compiler.

The gradient needs the solution, whose shape and device depend on the data and on the free memory. A
graph cannot carry such a tensor. So it is kept here, and the graph carries a *ticket*: its number.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import itertools
import weakref
from typing import Any

import torch
from torch import Tensor

from .._backend.laws import LAWS
from .._core.compiled import TAGS
from .._solver.options import Solver
from ..materials import Constants
from ._autograd import Derivatives, solved
from ._physics import PHYSICS, Physics
from ._problem import MODULES, CellProblem
from ._settings import Settings

#: For each live ticket: the solve's derivatives, and the tensors that they need.
_kept: dict[int, tuple[Any, ...]] = {}
_numbers = itertools.count()
_OPTIONS = tuple(option.name for option in dataclasses.fields(Solver))


def solve_in_module(
    physics: type[Physics], field: Tensor, constants: Constants, key: Tensor
) -> Tensor:
    """The result of the module with this key. Its settings are read when the graph runs."""
    law, table, has_phase_axis, _ = constants
    return _traced(field, table, key, physics.name, law.code, has_phase_axis)  # type: ignore[no-any-return]


def solve_once(
    physics: type[Physics], field: Tensor, constants: Constants, settings: Settings
) -> Tensor:
    """The result from a cold start. The settings become constants of the graph."""
    (law, table, has_phase_axis, _), solver = constants, settings.solver
    rest = settings.symmetry, settings.cell_size, settings.tol, None, settings.on_failure
    options = [] if solver is None else [(name, getattr(solver, name)) for name in _OPTIONS]
    return _traced(field, table, None, physics.name, law.code, has_phase_axis, *rest, options)  # type: ignore[no-any-return]


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _traced(field: Tensor, table: Tensor, key: Tensor | None, *call: Any) -> Tensor:
    """An op takes only tensors and simple values, so the rest of the call becomes one string."""
    return solved(functools.partial(_forward, key, repr(_literal(call))), field, table)[0]  # type: ignore[no-any-return]


def _literal(value: Any) -> Any:
    """Settings as literals. Reading a symbolic number makes the graph depend on its value."""
    if isinstance(value, tuple | list):
        return [_literal(each) for each in value]
    if isinstance(value, Tensor):
        raise TypeError(
            "in a compiled call, cell_size and tol must be Python numbers; convert them, or give "
            "them to a module that is made outside it"
        )
    if isinstance(value, torch.SymFloat | torch.SymInt):
        return float(value) if isinstance(value, torch.SymFloat) else int(value)
    return str(value) if isinstance(value, torch.dtype) else value


def _forward(
    key: Tensor | None, call: str, field: Tensor, table: Tensor, needs_grad: bool
) -> tuple[Any, ...]:
    """With ``key`` and ``call`` bound, an :data:`_autograd.Solve`."""
    result, ticket = _solve(key, call, field.detach(), table.detach(), needs_grad)

    def gradient(which: int, *tensors: Tensor) -> Tensor:
        return _gradient(key, call, which, *(each.detach() for each in tensors))  # type: ignore[no-any-return]

    return result, Derivatives(gradient, "a compiled solve"), ticket


def _run(
    key: Tensor | None, call: str, field: Tensor, table: Tensor, needs_grad: bool
) -> tuple[Any, ...]:
    """The eager solve that ``call`` spells out."""
    name, law, has_phase_axis, *settings = ast.literal_eval(call)
    if key is not None:
        problem: CellProblem = MODULES[int(key)]()()
    else:
        options = dict(settings.pop())
        if dtype := options.get("stencil_dtype"):
            options["stencil_dtype"] = getattr(torch, dtype.removeprefix("torch."))
        problem = CellProblem(PHYSICS[name], Settings(*settings)._replace(solver=Solver(**options)))
    return problem.forward(Constants(LAWS[law], table, has_phase_axis), field, table, needs_grad)


@torch.library.custom_op("torch_homo_traced::solve", mutates_args=(), tags=TAGS)
def _solve(
    key: Tensor | None, call: str, field: Tensor, table: Tensor, needs_grad: bool
) -> tuple[Tensor, Tensor]:
    result, *kept = _run(key, call, field, table, needs_grad)
    number = next(_numbers)
    ticket = torch.full(result.shape[:-2], number, device="cpu")
    if needs_grad:
        _kept[number] = tuple(kept)
        weakref.finalize(ticket.untyped_storage(), _kept.pop, number)
    return result.contiguous(), ticket


@_solve.register_fake
def _(key: Any, call: str, field: Tensor, *_: Any) -> Any:
    name, _, has_phase_axis, *_ = ast.literal_eval(call)
    batch = field.shape[: -3 - has_phase_axis]
    ticket = torch.empty(batch, dtype=torch.int64, device="cpu")
    return field.new_empty(*batch, *PHYSICS[name].result_shape), ticket


@torch.library.custom_op("torch_homo_traced::gradient", mutates_args=(), tags=TAGS)
def _gradient(
    key: Tensor | None, call: str, which: int,
    by_value: Tensor, field: Tensor, table: Tensor, ticket: Tensor,
) -> Tensor:  # fmt: skip
    if (kept := _kept.get(int(ticket.flatten()[0]))) is None:
        # A saved-tensor hook kept a copy of the ticket, which let the solution go. Solve again.
        kept = _run(key, call, field, table, True)[1:]
    return kept[0].gradient(which, by_value, field, table, *kept[1:]).contiguous()  # type: ignore[no-any-return]


@_gradient.register_fake
def _(key: Any, call: str, which: int, by_value: Any, field: Any, table: Any, ticket: Any) -> Any:
    return table.new_empty(*ticket.shape, *table.shape) if which else field.new_empty(field.shape)
