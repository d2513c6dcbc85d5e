"""What a sweep is asked to do, checked, and whether a folder's runs were asked the same."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments
from .._distributed.launch import local_device
from .._solver.report import ConvergenceError
from ..design._driver.evaluation import Goal, Verdict
from ..design._driver.formulation import goal_of
from ..design._driver.response import PHYSICS
from ..design._driver.settings import differences, plain
from ..design.objectives import NAMES, Objective
from ..design.optimize import optimize
from ..design.optimizers import oc
from ..design.result import Design
from ..design.targets import checked_target
from ..io.matrix import json_text
from .runs import Job, SweepRun

Objectives = str | Iterable[str] | Mapping[str, Objective | str]

#: The arguments of ``optimize`` that the sweep sets, and those that do not change a design.
_TAKEN = ("objective", "volume", "seed", "checkpoint", "resume", "progress", "group")
_FREE = ("device", "callback", "checkpoint_interval")
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(optimize).parameters.items()
    if name not in _TAKEN
}
_HINTS = {name: f"; pass {name}s" for name in Job._fields} | {
    "group": "; each run is one rank's, and torchrun's ranks share the runs without it"
}
_START_OVER = "repeat those, or choose another folder"


class _EnoughError(Exception):
    """Ends a trial after its first step."""


class Plan:
    """The jobs, and the arguments of ``optimize`` that they share."""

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
        self.shared["resolution"] = arguments.grid_shape(self.shared["resolution"], "resolution")
        self.shared["device"] = arguments.device_of(_own(self.shared["device"]))
        self.objectives = _objectives(objectives, self.shared["target"] is not None)
        for objective in self.objectives.values():
            self._goal(objective, young=1.0, staged=True)  # it raises if there is no such goal
        fractions = [_volume(volume) for volume in _listed(volumes, "volumes")]
        if not _is_many(seeds):
            seeds = range(arguments.whole_number(seeds, "seeds"))
        numbers = [arguments.whole_number(seed, "a seed", 0) for seed in _listed(seeds, "seeds")]
        # Seed by seed, so that a sweep that is stopped early has something of every setting.
        jobs = (Job(o, v, s) for s in numbers for o in self.objectives for v in fractions)
        self.jobs = list(dict.fromkeys(jobs))

    @property
    def settings(self) -> dict[str, Any]:
        """What all runs in one folder have in common, as JSON holds it."""
        return _as_json(self.shared)

    def arguments(self, job: Job) -> dict[str, Any]:
        own = job._asdict() | {"objective": self.objectives[job.objective], "progress": False}
        if callable(start := self.shared["start"]):
            own["start"] = start(job.volume, job.seed)
        return self.shared | own

    def try_a_step(self) -> None:
        """Raise on a mistake in the shared arguments, which would else fail every run."""

        def stop(_: object) -> None:
            raise _EnoughError

        roomiest = max(self.jobs, key=lambda job: job.volume)
        trial = self.arguments(roomiest)
        trial["callback"] = stop
        if callable(trial["objective"]):  # a fault of that function fails only its own runs
            trial["objective"] = _stand_in
        with contextlib.suppress(_EnoughError, ConvergenceError):
            optimize(**trial)

    def _goal(self, objective: Objective | str, young: float, staged: bool) -> Goal:
        shared, target = self.shared, self.shared["target"]
        return goal_of(
            objective,
            shared["constraints"],
            None if target is None else checked_target(target, shared["symmetry"]),
            **{name: shared[name] for name in ("isotropic", "physics", "symmetry")},
            young=young,
            staged=staged,
        )

    def judge(self, name: str, design: Design) -> Verdict:
        """The objective and the constraints of a design, at one step for all, so as to compare."""
        objective = self.objectives.get(name, name if name in NAMES else _stand_in)
        settings, matrices = design.settings, {6: design.C, 3: design.conductivity}
        with torch.inference_mode(False), torch.enable_grad():
            goal = self._goal(objective, settings["young"], settings["recipe"] == "staged")
            response = torch.block_diag(*(matrices[size] for size in PHYSICS[goal.physics]))
            step = settings["max_iterations"] - 1
            return goal.evaluate([response.to(self.shared["device"])], step)

    def check_settings(self, stored: Mapping[str, Any], folder: Path) -> None:
        before = _as_json(_DEFAULTS) | dict(stored)  # an earlier version had fewer arguments
        changes = [
            f"{name} was {old!r} and is {new!r}"
            for name, new, old in differences(self.settings, before)
        ]
        if changes:
            raise ValueError(
                f"{folder} holds a sweep with other settings: {', '.join(changes)}; {_START_OVER}"
            )

    def check_functions(self, runs: Sequence[SweepRun], folder: Path) -> None:
        """Functions cannot be stored, but they can be asked again about a stored design."""
        for run in {run.objective: run for run in runs if run.status != "failed"}.values():
            if not (callable(self.objectives.get(run.objective)) or self.shared["constraints"]):
                continue
            now = self.judge(run.objective, run.design())
            before = np.array([run.value, *run.constraints])
            asked = run.objective in self.objectives
            if len(before) == len(now.values):
                slack = 1e-4 * np.nan_to_num(now.scales)
                same = np.isclose(now.values, before, 1e-4, slack, equal_nan=True)
                if same[1:].all() and (same[0] or not asked):
                    continue
            raise ValueError(
                f"{folder} holds a sweep with another objective named {run.objective!r}, or with "
                f"other constraints; {_START_OVER}"
            )


def _stand_in(*matrices_and_step: Any) -> Tensor:
    """An objective that suits any physics, where only the constraints matter."""
    return -torch.trace(matrices_and_step[0])


def _own(device: torch.device | str) -> torch.device | str:
    return local_device(device) if str(device) == "cuda" else device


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
    """To six digits, so that 0.1 + 0.2 and a float32 0.3 name the same runs as 0.3."""
    return float(f"{arguments.volume_fraction(volume, oc.MIN_DENSITY):.6g}")


def _objectives(given: Objectives, has_target: bool) -> dict[str, Objective | str]:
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
    if has_target and names != ["bulk"]:
        raise ValueError("a target is an objective, so give one of the two")
    return {"target": "bulk"} if has_target else found


def _as_json(shared: Mapping[str, Any]) -> dict[str, Any]:
    def nested(value: Any) -> Any:
        if dataclasses.is_dataclass(value) and not callable(value):
            return {name: nested(each) for name, each in vars(value).items()}
        return [nested(each) for each in value] if isinstance(value, list | tuple) else plain(value)

    settings = {name: nested(value) for name, value in shared.items() if name not in _FREE}
    if callable(shared["constraints"]):
        settings["constraints"] = [settings["constraints"]]
    return dict(json.loads(json_text(settings)))
