"""The results of solving one cell, by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.arrays import moved


@dataclass(frozen=True, eq=False)
class Response:
    """The effective properties of a cell. A quantity that was not solved for is None.

    Attributes:
        stiffness: C, 6 x 6 in Voigt order.
        conductivity: k, 3 x 3.
        expansion: the thermal expansion tensor, 3 x 3.
        strength: the yield strengths under the six stresses xx to xy.
        cell: no property, but the cell itself in a form that its user knows. Only a design has one.
    """

    stiffness: Tensor | None = None
    conductivity: Tensor | None = None
    expansion: Tensor | None = None
    strength: Tensor | None = None
    cell: Any = None

    @property
    def solved(self) -> dict[str, Tensor]:
        """The quantities that are not None, by name and in the order above."""
        return {name: x for name, x in vars(self).items() if x is not None and name != "cell"}

    def map(self, function: Callable[[Tensor], Tensor]) -> Response:
        """A response with ``function`` applied to each solved quantity."""
        return Response(
            **{name: function(value) for name, value in self.solved.items()}, cell=self.cell
        )

    def to(self, device: torch.device) -> Response:
        return self.map(lambda value: moved(value, device))
