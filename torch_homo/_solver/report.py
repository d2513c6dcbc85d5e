"""The report of a solve, and the errors of one that fails."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


class ConvergenceError(RuntimeError):
    """A solve did not reach the accuracy or the tolerance that was asked for."""


class AccuracyWarning(UserWarning):
    """A result is returned, but its estimated error is above what was asked for or implied."""


class Stalled(ConvergenceError):
    """Rounding errors keep a solve from getting any closer."""


@dataclass(frozen=True, eq=False)
class Report:
    """The last solve. Arrays are ``[..., case]``: the batch dimensions, then one entry a load case.

    Attributes:
        cases: the load cases that were solved; symmetry gave the others.
        steps: CG steps.
        residuals: ``|r| / |f|``. NaN after a warm start with ``tol=None``, which needs no ``f``.
        errors: the estimated relative error of the diagonal entry of C; NaN if no step was taken.
        levels: the shape of each multigrid level.
        warm: whether the solve started from the previous solution.
        promoted: whether a float32 cell was finished in float64.
        offload: the memory plan; see :class:`Solver`.
        notes: anything that a reader of C should know, such as a direction without stiffness.
        seconds: wall time of the forward pass.
        ranks: how many ranks shared the cell.
        sent: the bytes that this rank sent to the others while it solved.
        failed: ``[...]``: the cells that ``on_failure="nan"`` has given a NaN result.
    """

    cases: tuple[str, ...]
    steps: NDArray[np.int64]
    residuals: NDArray[np.float64]
    errors: NDArray[np.float64]
    levels: tuple[tuple[int, ...], ...]
    warm: bool
    promoted: bool
    offload: str
    notes: tuple[str, ...]
    seconds: float
    ranks: int = 1
    sent: int = 0
    failed: NDArray[np.bool_] = field(default_factory=lambda: np.zeros((), bool))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A report may have been pickled without ``failed``."""
        vars(self).update({"failed": np.zeros(state["steps"].shape[:-1], bool)} | state)

    @property
    def iterations(self) -> int:
        """The most CG steps that any load case took."""
        return int(self.steps.max())

    @property
    def residual(self) -> float:
        """The largest relative residual."""
        return float(self.residuals.max())

    def __str__(self) -> str:
        start = "warm" if self.warm else "cold"
        lines = [
            f"{self.iterations} CG steps from a {start} start in {self.seconds:.3g} s"
            + (", finished in float64" if self.promoted else ""),
            f"load cases: {', '.join(self.cases)}",
            f"levels: {', '.join('x'.join(map(str, shape)) for shape in self.levels)}",
        ]
        if self.ranks > 1:
            lines.append(f"cut into {self.ranks} slabs; this rank sent {self.sent / 1e6:.3g} MB")
        return "\n".join([*lines, *self.notes])
