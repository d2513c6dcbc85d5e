"""The method of moving asymptotes (MMA), as a torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import arguments
from ..._distributed.dtensor import is_sharded
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from . import _asymptotes
from ._base import DesignOptimizer, Parameters

#: The fields of ``_asymptotes.Memory`` that have one entry per variable. They are also keys of
#: saved state dicts.
_STATE_KEYS = ("change", "before", "reach")


class _Block(NamedTuple):
    """One parameter as a flat vector of independent variables, scaled to [0, 1]."""

    parameter: Tensor
    group: dict[str, Any]
    cell: Orbits | None  # None if the parameter has no symmetry
    lower: Tensor  # [variable]: the lower bounds
    span: Tensor  # [variable]: the upper bounds minus the lower
    x: Tensor  # [variable]: the scaled values
    sizes: Tensor  # [variable]: how many entries of the parameter each stands for

    def gradient(self, grad: Tensor | None) -> Tensor:
        """A gradient with respect to the parameter, converted to one with respect to ``x``."""
        return torch.zeros_like(self.x) if grad is None else _flat(grad, self.cell) * self.span


class MMA(DesignOptimizer):
    """Svanberg's method of moving asymptotes: minimize under bounds and several constraints.

    If the volume is the only constraint, use it like :class:`OC`. With other constraints, call
    :meth:`backward` in place of ``objective.backward()``::

        optimizer.zero_grad()
        optimizer.backward(objective, [first - limit, second - limit])  # each at most 0
        optimizer.step()

    A step does not depend on the units of the objective or of the constraints. If the constraints
    cannot all be met, it keeps the volume and reduces the violation of the others. :attr:`excess`
    has their values at the last step.

    Args:
        params: tensors of any shape, on one device. They are optimized together, as one problem.
        volume: if given, the upper limit on the mean of each cell. The parameters must then be
            fields ``[..., x, y, z]``.
        symmetry: a symmetry that such fields have. The steps keep it exactly.
        lower: the lower bound: a number, or a tensor that broadcasts to each parameter.
        upper: the upper bound, likewise. A variable whose two bounds are equal stays fixed.
        move: the move limit: the most that a variable changes in one step, as a fraction of its
            range.
    """

    #: Each constraint's value and its gradients, from :meth:`backward`. Like ``.grad``, they are
    #: not part of the state dict.
    _constraints: Sequence[tuple[Tensor, Sequence[Tensor]]] = ()

    def __init__(
        self,
        params: Parameters,
        volume: float | None = None,
        symmetry: str | None = None,
        *,
        lower: float | Tensor = 0.0,
        upper: float | Tensor = 1.0,
        move: float = 0.1,
    ) -> None:
        settings = {"volume": volume, "symmetry": symmetry, "lower": lower, "upper": upper}
        super().__init__(params, {**settings, "move": move})

    @property
    def excess(self) -> list[float]:
        """The constraints' values before the last step; a value above 0 is a violation.

        The constraints given to :meth:`backward` come first, then the volume of each cell.
        """
        return list(self._shared().get("excess", ()))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            for parameter in self.param_groups[-1]["params"]:
                self._block(parameter, self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._constraints = ()

    def backward(self, objective: Tensor, constraints: Tensor | Sequence[Tensor] = ()) -> None:
        """Compute the gradients of the objective and of the constraints, for the next step.

        Args:
            objective: the scalar to minimize. Its gradient accumulates in ``.grad`` as usual.
            constraints: tensors of any shape. Each entry is one constraint, which is met if the
                entry is at most 0.
        """
        listed = [constraints] if isinstance(constraints, Tensor) else list(constraints)
        if not all(isinstance(each, Tensor) and each.requires_grad for each in listed):
            raise TypeError(
                "each constraint must be a tensor computed from the parameters, which is to be at "
                "most 0; write value - limit, not value <= limit"
            )
        if not math.isfinite(value := objective.item()):
            raise ValueError(f"the objective is {value}; it must be finite")
        parameters = [parameter for parameter, _ in self._parameters()]
        found = []
        for entry in (entry for each in listed for entry in each.reshape(-1)):
            grad = torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True)
            found.append((entry.detach(), grad))
        objective.backward()
        self._constraints = found

    def _update(self) -> None:
        blocks = [self._block(*each) for each in self._parameters()]
        if all(block.parameter.grad is None for block in blocks):
            return
        if len({block.x.device for block in blocks}) > 1:
            raise ValueError("MMA optimizes its parameters together; move them to one device")
        sensitivities, excess = self._linearized(blocks)
        x, sizes = torch.cat([b.x for b in blocks]), torch.cat([b.sizes for b in blocks])
        move = torch.cat([torch.full_like(b.x, b.group["move"]) for b in blocks])
        volumes = len(excess) - len(self._constraints)
        memory = self._memory(blocks)
        x, memory = _asymptotes.update(x, sensitivities, excess, move, memory, sizes, volumes)
        lengths = [len(block.x) for block in blocks]
        parts = (each.split(lengths) for each in (x, *memory[:3]))
        for block, part, *state in zip(blocks, *parts, strict=True):
            values = block.lower + part * block.span
            if block.cell is not None:
                values = block.cell.whole(values.view(*block.parameter.shape[:-3], -1))
            block.parameter.copy_(values.view(block.parameter.shape))
            self.state[block.parameter].update(zip(_STATE_KEYS, state, strict=True))
        # These are lists because load_state_dict would round tensors to the parameter's dtype.
        self._shared().update(multipliers=memory.multipliers.tolist(), excess=excess.tolist())

    def _parameters(self) -> Iterator[tuple[Tensor, dict[str, Any]]]:
        for group in self.param_groups:
            yield from ((each, group) for each in group["params"] if each.requires_grad)

    def _shared(self) -> dict[str, Any]:
        """The state that belongs to no single parameter. It is stored with the first one."""
        return self.state[self.param_groups[0]["params"][0]]  # type: ignore[no-any-return]

    def _memory(self, blocks: Sequence[_Block]) -> _asymptotes.Memory | None:
        states = [self.state[block.parameter] for block in blocks]
        if not all("reach" in state for state in states):
            return None
        change, before, reach = (torch.cat([state[key] for state in states]) for key in _STATE_KEYS)
        multipliers = torch.tensor(self._shared()["multipliers"], dtype=torch.float64, device="cpu")
        return _asymptotes.Memory(change, before, reach, multipliers)

    def _block(self, parameter: Tensor, group: dict[str, Any]) -> _Block:
        """Check a parameter and its group's settings, and scale it to variables in [0, 1]."""
        if is_sharded(parameter):
            raise TypeError(
                "MMA takes no DTensor; use OC, or optimize(..., group=) for constraints"
            )
        arguments.check_dtype(parameter.dtype)
        arguments.positive(group["move"], "move")
        values, symmetry, cell = parameter.detach(), group["symmetry"], None
        lower, upper = (_bound(group[name], name, values) for name in ("lower", "upper"))
        if not (lower <= upper).all():
            raise ValueError("lower must be at most upper")
        slack = 1e-5 * (upper - lower + upper.abs())
        if not ((values >= lower - slack) & (values <= upper + slack)).all():
            raise ValueError(
                f"a parameter runs from {values.min():g} to {values.max():g}, which is not within "
                "its bounds; set lower and upper (0 and 1 by default), or clamp it"
            )
        if group["volume"] is not None:
            arguments.volume_fraction(group["volume"])
            arguments.describe(values, "a parameter with a volume")
        if symmetry is not None:
            shape = arguments.describe(values, "a parameter with a symmetry")[0][-3:]
            cell = self._cached(Orbits, shape, symmetry, values.device)
            for name, field in (("a parameter", values), ("lower", lower), ("upper", upper)):
                orbits.check_promise(field, symmetry, arguments.check_values(field, name), name)
        lower, span = _flat(lower, cell), _flat(upper - lower, cell)
        x = ((_flat(values, cell) - lower) / span.where(span > 0, 1)).clamp_(0, 1)
        sizes = torch.ones_like(x)
        if cell is not None:
            sizes = cell.sizes.to(x.dtype).repeat(len(x) // len(cell.sizes))
        return _Block(parameter, group, cell, lower, span, x, sizes)

    def _linearized(self, blocks: Sequence[_Block]) -> tuple[Tensor, Tensor]:
        """The sensitivities ``[1 + m, variable]`` and the values ``[m]`` of the m constraints.

        The rows are the objective, the constraints of :meth:`backward`, and each cell's volume.
        """
        gradients = [[b.parameter.grad for b in blocks], *(grads for _, grads in self._constraints)]
        rows = [torch.cat(list(map(_Block.gradient, blocks, grads))) for grads in gradients]
        excess, first = [value.to(rows[0]) for value, _ in self._constraints], 0
        for block in blocks:
            if (volume := block.group["volume"]) is not None:
                means = block.parameter.mean((-3, -2, -1)).flatten()
                voxels = block.parameter.numel() // len(means)
                for cell, span in enumerate(block.span.view(len(means), -1)):
                    rows.append(torch.zeros_like(rows[0]))
                    rows[-1].narrow(0, first + cell * len(span), len(span)).copy_(span / voxels)
                excess.extend((means - volume).to(rows[0]))
            first += len(block.x)
        sensitivities, values = torch.stack(rows), torch.stack(excess) if excess else rows[0][:0]
        finite = sensitivities.isfinite().all(1)
        finite[1:] &= values.isfinite()
        if not finite.all():
            row = int((~finite).nonzero()[0])
            what = f"constraint {row - 1} or its gradient" if row else "the objective's gradient"
            raise ValueError(f"{what} is NaN or infinite; it must be finite")
        return sensitivities, values


def _flat(field: Tensor, cell: Orbits | None) -> Tensor:
    """One value per independent variable: the mean of ``field`` over each orbit."""
    return (field if cell is None else cell.average(field)).reshape(-1)


def _bound(given: Any, name: str, like: Tensor) -> Tensor:
    bound = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
    if not bound.isfinite().all():
        raise ValueError(f"{name} must be finite: MMA needs a range for each variable")
    try:
        return bound.expand(like.shape)
    except RuntimeError as error:
        raise ValueError(
            f"{name} has the shape {tuple(bound.shape)}, which does not broadcast to a "
            f"parameter's, {tuple(like.shape)}"
        ) from error
