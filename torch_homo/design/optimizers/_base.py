"""What OC and MMA have in common."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

#: What a torch optimizer takes: tensors, or parameter groups.
Parameters = Iterable[Tensor] | Iterable[dict[str, Any]]


class DesignOptimizer(torch.optim.Optimizer):
    """An optimizer that takes one gradient per step. A subclass defines :meth:`_update`."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters from their gradients. If this raises, none of them has changed.

        Args:
            closure: if given, it is called first to compute the gradients, and its result is
                returned.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            self._update()
        return loss

    def _update(self) -> None:
        raise NotImplementedError

    @functools.cached_property
    def _cached(self) -> Callable[..., Any]:
        """``_cached(f, *args)`` is ``f(*args)``, computed once. It keeps orbits between steps.

        Copies, pickles and the state dict leave this cache out.
        """
        return functools.cache(operator.call)
