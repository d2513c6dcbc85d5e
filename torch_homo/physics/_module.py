"""The two ways to call a physics: once from a cold start, or through a module with a warm start."""

from __future__ import annotations

import itertools
import weakref
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .. import materials
from .._core import arguments
from .._core.arguments import Field
from .._distributed.dtensor import is_sharded
from .._distributed.slabs import Slabs
from .._solver.cell import CellSolver
from .._solver.report import Report
from ..materials import Constants
from ._deviations import oriented
from ._physics import Physics
from ._problem import MODULES, CellProblem
from ._settings import OnFailure, Settings
from ._slabs.problem import solve_on_slabs
from .orientation import Orientation

_keys = itertools.count()


def solve_once(
    physics: type[Physics], scale: Field, constants: Constants, settings: Settings,
    orientation: Orientation | None = None,
) -> Tensor:  # fmt: skip
    """The result of a physics, from a cold start."""
    if orientation is not None or is_sharded(scale):
        return _untraced(CellProblem(physics, settings), scale, constants, orientation, None)
    if torch.compiler.is_compiling():
        from . import _compile

        return _compile.solve_once(physics, arguments.as_field(scale, "scale"), constants, settings)
    return CellProblem(physics, settings)(scale, constants)


def _untraced(
    problem: CellProblem, scale: Field, constants: Constants, orientation: Orientation | None,
    slabs: Slabs | None,
) -> Tensor:  # fmt: skip
    """A compiled graph cannot hold messages between ranks, or fields whose number may vary."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_untraced)(problem, scale, constants, orientation, slabs)  # type: ignore[no-any-return]
    fields = oriented(scale, constants, orientation, problem.settings.symmetry)
    return solve_on_slabs(problem, *fields, slabs)


class CellModule(torch.nn.Module):
    """The materials and settings of a physics, and a solver that starts from its last solution.

    The materials' constants that are parameters are parameters of the module.
    """

    physics: ClassVar[type[Physics]]
    #: The attributes that hold what the physics needs.
    _properties: ClassVar[tuple[str, ...]] = ("material",)
    material: Any
    on_failure: OnFailure = "raise"  # a module that was saved without one
    _slabs: Slabs | None = None

    def __init__(self, settings: Settings, *properties: Any) -> None:
        super().__init__()
        settings.check()
        self.symmetry, self.cell_size, self.tol, _, self.on_failure = settings
        self.solver = settings.options
        for name, value in zip(self._properties, properties, strict=True):
            setattr(self, name, value)
        self._constants()  # so that a bad material is refused now
        self._start_solver()

    @property
    def report(self) -> Report | None:
        """The :class:`Report` of the last solve, or None if there was none or it failed."""
        return self._cell_solver.report

    @report.setter
    def report(self, report: Report | None) -> None:
        self._cell_solver.report = report

    def on_slabs(self, slabs: Slabs) -> Self:
        """From now on, treat a plain tensor as this rank's part of ``slabs``."""
        self._slabs = slabs if slabs.cut else None
        return self

    def reset(self) -> None:
        """Free the workspace and forget the warm start."""
        self._cell_solver.reset()

    def extra_repr(self) -> str:
        return f"{self.material}, symmetry={self.symmetry!r}, tol={self.tol}"

    def _result(self, scale: Field, orientation: Orientation | None) -> Tensor:
        constants = self._constants()
        if orientation is not None or self._slabs or is_sharded(scale):
            return _untraced(self._problem(), scale, constants, orientation, self._slabs)
        if torch.compiler.is_compiling():
            from . import _compile

            field = arguments.as_field(scale, "scale")
            return _compile.solve_in_module(self.physics, field, constants, self._key)
        return self._problem()(scale, constants)

    def _problem(self) -> CellProblem:
        settings = Settings(self.symmetry, self.cell_size, self.tol, self.solver, self.on_failure)
        return CellProblem(self.physics, settings, self._cell_solver)

    def _constants(self) -> Constants:
        properties = {name: getattr(self, name) for name in self._properties}
        if self._parameters:  # functional_call replaces them here, and not inside the materials
            for name, value in properties.items():
                properties[name] = materials.with_parameters(value, name, self._parameters)
        return self.physics.constants(*properties.values())

    def _start_solver(self) -> None:
        self._cell_solver, key = CellSolver(), next(_keys)
        MODULES[key] = weakref.WeakMethod(self._problem, lambda _: MODULES.pop(key))
        with torch.inference_mode(False):  # a tensor, so that all modules share one compiled graph
            self._key = torch.tensor(key, device="cpu")

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a saved module has the settings, and gets a solver of its own."""
        return {**super().__getstate__(), "_cell_solver": None, "_key": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_solver()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._properties:
            for stale in [key for key in self._parameters if key.startswith(f"{name}_")]:
                delattr(self, stale)
            for key, parameter in materials.parameters_in(value, name):
                self.register_parameter(key, parameter)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Moving or casting the module frees a workspace on the old device, or of the old dtype."""
        if (plan := self._cell_solver.plan) is not None:
            moved = fn(torch.empty(0, dtype=plan.dtype, device=plan.device))
            if (moved.dtype, moved.device) != (plan.dtype, plan.device):
                self.reset()
        return super()._apply(fn, recurse)
