"""One run of a sweep, and its file.

The file is an ``.npz`` without pickles: ``format_version`` and a JSON text ``run``, and unless the
run failed, the arrays ``C``, ``density`` and ``solid``, ``conductivity`` if it was solved for,
and a JSON text ``design``.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.atomic import replacing
from ..design.result import Design
from ..design.runs import Step

FORMAT_VERSION = 1

_MATRICES = ("C", "conductivity")


class Job(NamedTuple):
    """What tells the runs of a sweep apart."""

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
        objective: the objective's name.
        volume: the volume that was asked for.
        seed: the seed.
        path: the run's file, whose binary design :func:`load` reads.
        status: ``"feasible"``, ``"infeasible"`` (see ``Design.feasible``) or ``"failed"``.
        rank: the rank that ended the run.
        seconds: how long it took, since it was last resumed.
        notes: the design's notes, or the error.
        traceback: where that error was raised.
        value: the objective of the binary design. The less, the better.
        constraints: the entries of its constraints.
        C: its stiffness, on the CPU.
        conductivity: its conductivity there, if the physics has conduction.
        solid_fraction: its volume.
        steps: the steps from the winning start to it.
        converged: as in :class:`Design`.
        origin: the start that won.
    """

    objective: str
    volume: float
    seed: int
    path: Path
    status: str
    rank: int
    seconds: float
    notes: tuple[str, ...]
    traceback: str | None = dataclasses.field(default=None, repr=False)
    value: float | None = None
    constraints: tuple[float, ...] = ()
    C: Tensor | None = dataclasses.field(default=None, repr=False)
    conductivity: Tensor | None = dataclasses.field(default=None, repr=False)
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
            more = json.loads(str(arrays["design"]))
            steps = [Step(**step) for step in more["steps"]]
            return Design(
                density=torch.from_numpy(arrays["density"]),
                solid=torch.from_numpy(arrays["solid"]),
                history=[step.objective for step in steps],
                steps=steps,
                converged=bool(self.converged),
                notes=self.notes,
                feasible=self.status == "feasible",
                origin=str(self.origin),
                settings=more["settings"],
                **_matrices(arrays),
            )


def save(run: SweepRun, design: Design | None) -> None:
    """Write the run's file, whole or not at all."""
    about = {name: value for name, value in vars(run).items() if name not in ("path", *_MATRICES)}
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": json.dumps(about)}
    if design is not None:
        steps = [dataclasses.asdict(step) for step in design.steps]
        arrays["design"] = json.dumps({"steps": steps, "settings": design.settings})
        for name in (*_MATRICES, "density", "solid"):
            if (values := getattr(design, name)) is not None:
                arrays[name] = values.cpu().numpy()
    with replacing(run.path) as aside, open(aside, "wb") as file:
        np.savez_compressed(file, **arrays)


def load(path: Path) -> SweepRun:
    """The run in a file, without its fields."""
    with _opened(path) as arrays:
        about = json.loads(str(arrays["run"]))
        about |= {name: tuple(about[name]) for name in ("notes", "constraints")}
        run = SweepRun(**about, path=path, **_matrices(arrays))
    if path.stem != run.job.name:
        raise ValueError(f"{path} holds the run {run.job.name}; give it that name, or move it away")
    return run


def _matrices(arrays: Any) -> dict[str, Any]:
    return {name: torch.from_numpy(arrays[name]) for name in _MATRICES if name in arrays}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
                yield arrays
                return
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a run of a sweep, or is damaged ({error}); "
            "delete it, and the sweep repeats that run"
        ) from error
    raise ValueError(too_new(path, version))


def too_new(path: Path, version: int) -> str:
    return (
        f"{path} has the sweep format {version}, and this torch_homo reads up to "
        f"{FORMAT_VERSION}; upgrade it"
    )
