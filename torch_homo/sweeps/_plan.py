"""The checked arguments of a sweep, and whether the runs in a folder had the same ones."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import arguments
from .._distributed.launch import local_device
from .._solver.report import ConvergenceError
from .._solver.symmetry import orbits
from ..design._driver.evaluation import Evaluation, evaluate
from ..design._driver.problem import LATER, Problem, differences, plain
from ..design._driver.recipes import as_keywords
from ..design.objectives import NAMES, Objective
from ..design.optimize import optimize
from ..design.optimizers import oc
from ..design.options import Recipe
from ..design.result import Design
from ..io.matrix import json_text
from ..physics._response import Response
from .runs import Job, SweepRun

Objectives = str | Iterable[str] | Mapping[str, Objective | str]

#: The arguments of ``optimize`` that the sweep sets itself.
_RESERVED = ("objective", "volume", "seed", "checkpoint", "resume", "progress", "group")
#: The arguments that do not change a design, and so may differ between calls on one folder.
_NOT_STORED = ("device", "callback", "checkpoint_interval")
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(optimize).parameters.items()
    if name not in _RESERVED
}
_HINTS = {name: f"; pass {name}s" for name in Job._fields} | {
    "group": "; each run is one rank's, and torchrun's ranks share the runs without it"
}
_START_OVER = "repeat those, or choose another folder"


class _TrialPassedError(Exception):
    """Ends the trial run after its first step."""


class Plan:
    """The jobs of a sweep, and the arguments of ``optimize`` that they share.

    Attributes:
        objectives: the objectives by their names.
        shared: the shared arguments. A recipe that was given as a group is here as keywords.
        settings: the shared arguments that determine the designs, as ``sweep.json`` has them.
    """

    def __init__(
        self,
        objectives: Objectives,
        volumes: float | Iterable[float],
        seeds: int | Iterable[int],
        shared: Mapping[str, Any],
    ) -> None:
        for name in shared.keys() - _DEFAULTS.keys():
            raise TypeError(f"sweep does not take the argument {name!r}{_HINTS.get(name, '')}")
        self.shared = _DEFAULTS | dict(shared)
        if isinstance(self.shared["recipe"], Recipe):
            self.shared = as_keywords(self.shared)
        if str(self.shared["device"]) == "cuda":
            self.shared["device"] = local_device("cuda")
        self.objectives = _objectives(objectives, self.shared["target"] is not None)
        for objective in self.objectives.values():
            self.shared["resolution"] = self._problem(objective).shape  # checks the arguments
        self.settings = _as_json(self.shared)
        fractions = [_volume(volume) for volume in _listed(volumes, "volumes")]
        if not _is_many(seeds):
            seeds = range(arguments.whole_number(seeds, "seeds"))
        numbers = [arguments.whole_number(seed, "a seed", 0) for seed in _listed(seeds, "seeds")]
        # Seed by seed, so that a sweep that is stopped early has each objective and volume.
        jobs = (Job(o, v, s) for s in numbers for o in self.objectives for v in fractions)
        self.jobs = list(dict.fromkeys(jobs))

    def arguments(self, job: Job) -> dict[str, Any]:
        """The arguments of ``optimize`` for one job. They name the recipe, so it does not warn."""
        own = job._asdict() | {"objective": self.objectives[job.objective], "progress": False}
        if callable(start := self.shared["start"]):
            own["start"] = start(job.volume, job.seed)
        return as_keywords(self.shared) | own

    def try_a_step(self) -> None:
        """Take one design step, to raise now on a mistake that would make every run fail."""

        def stop(_: object) -> None:
            raise _TrialPassedError

        trial = self.arguments(max(self.jobs, key=lambda job: job.volume))
        trial["callback"] = stop
        if callable(trial["objective"]):  # an error in that function fails only its own runs
            trial["objective"] = _placeholder
        with contextlib.suppress(_TrialPassedError, ConvergenceError):
            optimize(**trial)

    def _problem(self, objective: Objective | str) -> Problem:
        """The problem of this objective, with harmless values for what differs between jobs."""
        return Problem(dict(self.shared, objective=objective, volume=1, seed=0, start=None))

    def evaluate(self, name: str, design: Design) -> Evaluation:
        """The objective of this name and the constraints, at a finished design.

        The step is always the last one allowed, so that the values of all runs are comparable.
        """
        objective = self.objectives.get(name, name if name in NAMES else _placeholder)
        with torch.inference_mode(False), torch.enable_grad():
            problem = self._problem(objective)
            response = Response(design.C, design.conductivity).map(lambda x: x.to(problem.device))
            if problem.formulation.sees_cell:
                solid = orbits.reduce(design.solid, problem.symmetry).to(
                    problem.device, problem.dtype
                )
                response = dataclasses.replace(
                    response, cell=problem.source_of(solid, problem.shape)
                )
            return evaluate(problem.formulation, [response], problem.max_iterations - 1)

    def check_settings(self, stored: Mapping[str, Any], folder: Path) -> None:
        """Raise if the folder's runs had other settings. How a recipe was given is ignored."""
        before = _as_json(_DEFAULTS) | dict(stored)  # an earlier version had fewer arguments
        if before != self.settings and (
            changes := differences(as_keywords(before), as_keywords(self.settings))
        ):
            raise ValueError(
                f"{folder} holds a sweep with other settings: {changes}; {_START_OVER}"
            )

    def check_functions(self, runs: Sequence[SweepRun], folder: Path) -> None:
        """Raise unless the user's functions reproduce one stored run of each objective."""
        for name, run in {run.objective: run for run in runs if run.status != "failed"}.items():
            if not (callable(self.objectives.get(name)) or self.shared["constraints"]):
                continue
            now = self.evaluate(name, run.design())
            # If this call does not have the run's objective, only its constraints can be compared.
            value = run.value if name in self.objectives else now.objective
            if not now.reproduces([value, *run.constraints]):
                raise ValueError(
                    f"{folder} holds a sweep with another objective named {name!r}, or with "
                    f"other constraints; {_START_OVER}"
                )


def _placeholder(matrix: Tensor, *_: object) -> Tensor:
    """An objective that suits any physics, for when only the constraints matter."""
    return -matrix.trace()


def _is_many(values: object) -> bool:
    scalar = isinstance(values, str) or getattr(values, "ndim", None) == 0
    return isinstance(values, Iterable) and not scalar


def _listed(values: Any, name: str) -> list[Any]:
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    if not (listed := list(values) if _is_many(values) else [values]):
        raise ValueError(f"{name} is empty; give at least one")
    return listed


def _volume(volume: object) -> float:
    """A volume rounded to six digits, so that 0.1 + 0.2 and a float32 0.3 both name the run 0.3."""
    return float(f"{arguments.volume_fraction(volume, oc.MIN_DENSITY):.6g}")


def _objectives(given: Objectives, has_target: bool) -> dict[str, Objective | str]:
    """Each objective by its name. The names become parts of file names."""
    names = _listed(given, "objectives")
    if not all(isinstance(name, str) for name in names):
        raise TypeError("objectives need names; pass functions in a dict, {'name': function}")
    found = dict(given) if isinstance(given, Mapping) else {name: name for name in names}
    for name, objective in found.items():
        if objective != name and (
            isinstance(objective, str)
            or name in (*NAMES, "target")
            or not re.fullmatch(r"[a-z][a-z0-9_-]{0,63}", name)
        ):
            raise ValueError(
                f"{name!r} cannot name this objective: a built-in one keeps its own name, and a "
                "function needs another, of up to 64 small letters, digits, - and _"
            )
    # A target takes the place of the default objective. Beside any other, Problem refuses it.
    return {"target": "bulk"} if has_target and found == {"bulk": "bulk"} else found


def _as_json(shared: Mapping[str, Any]) -> dict[str, Any]:
    """The shared arguments as they would be read back from ``sweep.json``."""
    settings = {name: plain(value) for name, value in shared.items() if name not in _NOT_STORED}
    settings = {name: x for name, x in settings.items() if name not in LATER or x != LATER[name]}
    if callable(shared["constraints"]):
        settings["constraints"] = [settings["constraints"]]
    return dict(json.loads(json_text(settings)))
