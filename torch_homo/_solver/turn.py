"""Relabelling a cell's axes, so that its longest one lies along the CPU's SIMD vectors."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from .._backend.laws import LAME, Law, upper_places
from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX, VOIGT_PAIRS

_T = TypeVar("_T")

#: A cell is turned if that leaves at most this share of the work.
_WORTHWHILE = 0.75


@dataclass(frozen=True)
class Turn:
    """The solver's axis a is the user's ``axes[a]``.

    The methods take something in the user's axes, and give it in the solver's. Those of
    :attr:`back` do the opposite.
    """

    axes: tuple[int, ...] = (0, 1, 2)

    @staticmethod
    def best_for(shape: Sequence[int]) -> Turn:
        """Shortest axis first and longest last, if that pays."""
        turn = Turn(tuple(sorted(range(3), key=shape.__getitem__)))
        return turn if _work(*turn.triple(shape)) <= _WORTHWHILE * _work(*shape) else UNTURNED

    @functools.cached_property
    def back(self) -> Turn:
        return Turn(tuple(map(self.axes.index, range(3))))

    @functools.cached_property
    def voigt(self) -> list[int]:
        """For each of the solver's components of a symmetric tensor, the user's."""
        return [int(VOIGT_INDEX[self.axes[i], self.axes[j]]) for i, j in VOIGT_PAIRS]

    def order(self, count: int) -> list[int]:
        """The same for 3 axes, for 6 components, or for those and further entries that stay."""
        return list(self.axes) if count == 3 else [*self.voigt, *range(6, count)]

    def triple(self, values: Sequence[_T]) -> tuple[_T, ...]:
        return tuple(values[axis] for axis in self.axes)

    def field(self, field: Tensor) -> Tensor:
        """A view of ``[..., x, y, z]``."""
        return field.movedim([axis - 3 for axis in self.axes], [-3, -2, -1])

    def matrices(self, matrices: Array) -> Array:
        """A copy of ``[cell, row, column]``."""
        rows, columns = map(self.order, matrices.shape[1:])
        return matrices.take(rows, 1).take(columns, 2)

    def constants(self, law: Law, table: Array) -> Array:
        """``[..., constant]``: the law's, which may be followed by the six of a thermal stress."""
        columns = list(range(law.constants))
        if law is not LAME:
            order = self.order(size := len(law.components))
            turned = upper_places(size)[order][:, order][np.triu_indices(size)]
            columns[: len(turned)] = turned.tolist()
        if table.shape[-1] > law.constants:
            columns += [law.constants + component for component in self.voigt]
        return table.take(columns, -1)

    def displacements(self, law: Law, u: Tensor) -> Tensor:
        """``[cell, case, x, y, 3, z]``, for all of the law's unit cases."""
        if self == UNTURNED:
            return u
        cases = self.order(u.shape[1]) if law.systems_per_case == 1 else [0]
        return self.field(u.movedim(4, 2)[:, cases][:, :, list(self.axes)]).movedim(2, 4)


UNTURNED = Turn()


def _work(x: int, y: int, z: int) -> float:
    """The SIMD vectors that a pass computes, for 16 lanes; see ``csrc/cpu/march.h``."""
    return (x + (x > 1)) * (y + 1) * (math.ceil(z / 16) + 1)
