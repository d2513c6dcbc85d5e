"""The keyword arguments that every physics shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

from .._core import arguments
from .._solver.options import Solver
from .._solver.stopping import StoppingCriteria
from .._solver.symmetry import orbits

OnFailure = Literal["raise", "nan"]

_DEFAULT_OPTIONS = Solver()
#: With ``on_failure="nan"``, this takes the place of the default ``max_iterations``.
_STEPS_BEFORE_NAN = 500


class Settings(NamedTuple):
    """The keyword arguments of :func:`homogenize`."""

    symmetry: str | None = None
    cell_size: float | Sequence[float] | None = None
    tol: float | None = None
    solver: Solver | None = None
    on_failure: OnFailure = "raise"

    @property
    def options(self) -> Solver:
        return _DEFAULT_OPTIONS if self.solver is None else self.solver

    @property
    def may_fail(self) -> bool:
        return self.on_failure == "nan"

    def check(self) -> None:
        if not isinstance(self.options, Solver):
            raise TypeError(f"solver must be a Solver(...) or None, not {self.solver!r}")
        if self.tol is not None and arguments.positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is a relative residual and must be below 1, not {self.tol}")
        arguments.one_of(self.on_failure, "on_failure", ("raise", "nan"))
        orbits.check_name(self.symmetry)
        arguments.voxel_edges(self.cell_size, (1, 1, 1))

    def criteria(self, default_accuracy: float) -> StoppingCriteria:
        tol, steps = None if self.tol is None else float(self.tol), self.options.max_iterations
        if self.may_fail and steps == _DEFAULT_OPTIONS.max_iterations:
            steps = _STEPS_BEFORE_NAN
        accuracy = self.options.accuracy or default_accuracy
        return StoppingCriteria(tol, accuracy, steps, self.may_fail)
