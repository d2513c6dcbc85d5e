"""One run of a sweep, and its file.

The file is an ``.npz`` without pickles. It has ``format_version`` and the JSON text ``run``. Unless
the run failed, it also has the JSON text ``design`` and the arrays ``C``, ``density``, ``solid``
and, if those were solved for, ``conductivity``, ``smooth_C``, ``smooth_conductivity`` and
``smooth_strength``.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.atomic import replacing
from ..design._driver import archive
from ..design.result import Design

FORMAT_VERSION = 1

_MATRICES, _SMOOTH = ("C", "conductivity"), ("smooth_C", "smooth_conductivity", "smooth_strength")


class Job(NamedTuple):
    """The objective, volume and seed that identify a run within its sweep."""

    objective: str
    volume: float
    seed: int

    @property
    def name(self) -> str:
        return f"{self.objective}-{self.volume!r}-seed{self.seed}"


@dataclass(frozen=True, eq=False)
class SweepRun:
    """A run of :func:`sweep` that has finished or failed.

    Attributes:
        objective: the name of the objective.
        volume: the requested volume.
        seed: the seed of the random starts.
        path: the run's file. :func:`load` reads the binary design from it.
        status: ``"feasible"``, ``"infeasible"`` (see ``Design.feasible``) or ``"failed"``.
        rank: the rank that completed the run.
        seconds: the run's wall-clock time since it was last resumed.
        notes: the notes of the design, or the error if the run failed.
        traceback: the traceback of that error.
        value: the objective of the binary design. Lower is better.
        constraints: the values of all constraint entries at the binary design.
        C: the stiffness of the binary design, on the CPU.
        conductivity: its conductivity, on the CPU, if the physics includes conduction.
        solid_fraction: its volume fraction.
        steps: the number of steps from the best start to the binary design.
        converged: as in :class:`Design`.
        origin: the name of the best start.
    """

    objective: str
    volume: float
    seed: int
    path: Path
    status: str
    rank: int
    seconds: float
    notes: tuple[str, ...]
    traceback: str | None = field(default=None, repr=False)
    value: float | None = None
    constraints: tuple[float, ...] = ()
    C: Tensor | None = field(default=None, repr=False)
    conductivity: Tensor | None = field(default=None, repr=False)
    solid_fraction: float | None = None
    steps: int | None = None
    converged: bool | None = None
    origin: str | None = None

    @property
    def job(self) -> Job:
        return Job(self.objective, self.volume, self.seed)

    def design(self) -> Design:
        """The whole design, read from ``path`` onto the CPU."""
        if self.C is None:
            raise ValueError(f"the run {self.job.name} has no design; it failed: {self.notes[0]}")
        with _opened(self.path) as arrays:
            stored = json.loads(str(arrays["design"]))
            steps = archive.steps_of(stored["steps"])
            return Design(
                density=torch.from_numpy(arrays["density"]),
                solid=torch.from_numpy(arrays["solid"]),
                history=[step.objective for step in steps],
                steps=steps,
                converged=bool(self.converged),
                notes=self.notes,
                feasible=self.status == "feasible",
                origin=str(self.origin),
                settings=stored["settings"],
                **_matrices(arrays, (*_MATRICES, *_SMOOTH)),
            )


def save(run: SweepRun, design: Design | None) -> None:
    """Write the run's file atomically. Its JSON keys are the public fields of ``SweepRun``."""
    about = {name: value for name, value in vars(run).items() if name not in ("path", *_MATRICES)}
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": json.dumps(about)}
    if design is not None:
        steps = archive.stored_steps(design.steps)
        arrays["design"] = json.dumps({"steps": steps, "settings": design.settings})
        for name in (*_MATRICES, *_SMOOTH, "density", "solid"):
            if (values := getattr(design, name)) is not None:
                arrays[name] = values.cpu().numpy()
    with replacing(run.path) as aside, open(aside, "wb") as file:
        np.savez_compressed(file, **arrays)


def load(path: Path) -> SweepRun:
    """The run in a file. The voxel fields are read only by :meth:`SweepRun.design`."""
    with _opened(path) as arrays:
        about = json.loads(str(arrays["run"]))
        about |= {name: tuple(about[name]) for name in ("notes", "constraints")}
        run = SweepRun(**about, path=path, **_matrices(arrays))
    if path.stem != run.job.name:
        raise ValueError(f"{path} holds the run {run.job.name}; give it that name, or move it away")
    return run


def _matrices(arrays: Any, names: tuple[str, ...] = _MATRICES) -> dict[str, Any]:
    return {name: torch.from_numpy(arrays[name]) for name in names if name in arrays}


def _opened(path: Path) -> Any:
    remedy = "delete it, and the sweep repeats that run"
    return archive.opened(path, "a run of a sweep", FORMAT_VERSION, remedy)
