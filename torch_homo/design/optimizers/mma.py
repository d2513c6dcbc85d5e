"""The method of moving asymptotes, as a torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import arguments
from ..._distributed.dtensor import is_sharded
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from . import _asymptotes

_FIELDS = ("change", "before", "reach")


class _Block(NamedTuple):
    """A parameter as independent variables in [0, 1]."""

    parameter: Tensor
    group: dict[str, Any]
    cell: Orbits | None
    lower: Tensor
    span: Tensor
    x: Tensor
    sizes: Tensor

    def flat(self, field: Tensor) -> Tensor:
        """The mean of a field like the parameter over each variable's voxels."""
        return _flat(field, self.cell)


class MMA(torch.optim.Optimizer):
    """Svanberg's method of moving asymptotes: minimize under bounds and several constraints.

    Without constraints on anything but the volume, use it like :class:`OC`. With them, let it take
    the gradients::

        optimizer.zero_grad()
        optimizer.backward(objective, [first - limit, second - limit])  # each at most 0
        optimizer.step()

    A step does not depend on the unit of the objective or of a constraint. Where the constraints
    cannot all be met, it keeps the volume and reduces their excess; :attr:`excess` tells how the
    last step found them.

    Args:
        params: tensors of any shape, on one device. All are optimized together.
        volume: if given, the most that the mean of each cell of ``[..., x, y, z]`` may be.
        symmetry: a symmetry that such fields have, and keep exactly.
        lower: the least value: a number, or a tensor that broadcasts to each parameter.
        upper: the greatest. Where the two are equal, the variable is held.
        move: the most that a variable changes in a step, as a share of its range.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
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
        """Each constraint's value before the last step, the volumes' last. Above 0 it is unmet."""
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
        self.__dict__.pop("_constraints", None)

    def backward(self, objective: Tensor, constraints: Tensor | Sequence[Tensor] = ()) -> None:
        """``objective.backward()``, and the gradients of ``constraints`` for the next step.

        Every entry of every constraint is to be at most 0.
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
        entries = [entry for each in listed for entry in each.reshape(-1)]
        gradients = [
            torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True)
            for entry in entries
        ]
        objective.backward()
        # Like .grad, this is no part of the state.
        self.__dict__["_constraints"] = [entry.detach() for entry in entries], gradients

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters. If this raises, none has changed."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        blocks = [self._block(*each) for each in self._parameters()]
        if all(block.parameter.grad is None for block in blocks):
            return loss
        if len({block.x.device for block in blocks}) > 1:
            raise ValueError("MMA optimizes its parameters together; move them to one device")
        slopes, excess = self._linearized(blocks)
        x, sizes = (torch.cat([getattr(b, name) for b in blocks]) for name in ("x", "sizes"))
        move = torch.cat([torch.full_like(b.x, b.group["move"]) for b in blocks])
        volumes = len(excess) - len(self.__dict__.get("_constraints", [()])[0])
        x, memory = _asymptotes.update(
            x, slopes, excess, move, self._memory(blocks), sizes, volumes
        )
        lengths = [len(block.x) for block in blocks]
        parts = (each.split(lengths) for each in (x, *memory[:3]))
        for block, part, *remembered in zip(blocks, *parts, strict=True):
            values = block.lower + part * block.span
            if block.cell is not None:
                values = block.cell.whole(values.view(*block.parameter.shape[:-3], -1))
            block.parameter.copy_(values.view(block.parameter.shape))
            self.state[block.parameter].update(zip(_FIELDS, remembered, strict=True))
        # As lists, which load_state_dict does not round to the parameter's dtype.
        self._shared().update(multipliers=memory.multipliers.tolist(), excess=excess.tolist())
        return loss

    def _parameters(self) -> Iterator[tuple[Tensor, dict[str, Any]]]:
        for group in self.param_groups:
            yield from ((each, group) for each in group["params"] if each.requires_grad)

    def _shared(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]  # type: ignore[no-any-return]

    def _memory(self, blocks: Sequence[_Block]) -> _asymptotes.Memory | None:
        states = [self.state[block.parameter] for block in blocks]
        if not all("reach" in state for state in states):
            return None
        change, before, reach = (torch.cat([state[name] for state in states]) for name in _FIELDS)
        multipliers = torch.tensor(self._shared()["multipliers"], dtype=torch.float64, device="cpu")
        return _asymptotes.Memory(change, before, reach, multipliers)

    def _block(self, parameter: Tensor, group: dict[str, Any]) -> _Block:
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
            orbits.check_shape(symmetry, shape)
            for name, field in (("a parameter", values), ("lower", lower), ("upper", upper)):
                peak = arguments.check_values(field, name)
                orbits.check_promise(field.reshape(-1, *shape), symmetry, peak, name)
            cells = self.__dict__.setdefault("_cells", {})  # a cache, which copies omit
            if (key := (shape, symmetry, values.device)) not in cells:
                cells[key] = Orbits(*key)
            cell = cells[key]
        lower, span = _flat(lower, cell), _flat(upper - lower, cell)
        x = ((_flat(values, cell) - lower) / span.where(span > 0, 1)).clamp_(0, 1)
        sizes = torch.ones_like(x)
        if cell is not None and cell.sizes is not None:
            sizes = cell.sizes.to(x.dtype).repeat(len(x) // len(cell.sizes))
        return _Block(parameter, group, cell, lower, span, x, sizes)

    def _linearized(self, blocks: Sequence[_Block]) -> tuple[Tensor, Tensor]:
        """The slopes of the objective, the constraints and the volumes; and the latter's values."""
        given, gradients = self.__dict__.get("_constraints", ([], []))
        rows = [
            torch.cat(
                [
                    torch.zeros_like(b.x) if grad is None else b.flat(grad) * b.span
                    for b, grad in zip(blocks, grads, strict=True)
                ]
            )
            for grads in ([block.parameter.grad for block in blocks], *gradients)
        ]
        excess, first = [value.to(rows[0]) for value in given], 0
        for block in blocks:
            if (volume := block.group["volume"]) is not None:
                means = block.parameter.mean((-3, -2, -1)).flatten()
                voxels = block.parameter.numel() // len(means)
                for cell, span in enumerate(block.span.view(len(means), -1)):
                    rows.append(torch.zeros_like(rows[0]))
                    rows[-1].narrow(0, first + cell * len(span), len(span)).copy_(span / voxels)
                excess.extend((means - volume).to(rows[0]))
            first += len(block.x)
        slopes, values = torch.stack(rows), torch.stack(excess) if excess else rows[0][:0]
        sound = slopes.isfinite().all(1)
        sound[1:] &= values.isfinite()
        if not sound.all():
            row = int((~sound).nonzero()[0])
            what = f"constraint {row - 1} or its gradient" if row else "the objective's gradient"
            raise ValueError(f"{what} is NaN or infinite; it must be finite")
        return slopes, values


def _flat(field: Tensor, cell: Orbits | None) -> Tensor:
    return (field if cell is None else cell.pick(orbits.fold(field, cell.symmetry))).reshape(-1)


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
