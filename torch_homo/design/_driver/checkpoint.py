"""A search's state in a file, from which it goes on as if it had never stopped."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...geometry._orbits import Orbits
from ..runs import Run, Step
from .archive import Writer, tensor_of
from .multistart import Search, State
from .settings import differences

FORMAT_VERSION = 1

#: A checkpoint is due only when this many times the last one's writing has passed.
_THRIFT = 20
_START_OVER = "pass resume=False to replace it, or name another checkpoint"
#: What a run's memory keeps on the host, the same on every rank. The rest has a value an orbit.
_SMALL = ("multipliers", "rate")
#: Where x is in a solver's displacements.
_X = 2


class Checkpoint:
    """Saves a search to ``path`` now and then, and restores it."""

    def __init__(
        self, path: str | os.PathLike[str], interval: float, settings: dict[str, Any]
    ) -> None:
        self.path, self.interval, self.settings = Path(path), interval, settings
        self._due, self._failing = time.monotonic() + interval, False

    def save(self, search: Search) -> None:
        """Replace the file. If that fails, the old one is whole."""
        began, writer, canvas = time.monotonic(), Writer(search.problem.ranks), search.canvas
        state = dict(vars(search.state))
        for name in ("waiting", "done"):
            state[name] = [_stored(run, writer, canvas.cell) for run in state[name]]
        state["last_versions"] = [writer.add(each) for each in state["last_versions"]]
        warm = [None if search.finished else solver.solver.warm_start for solver in canvas.solvers]
        contents = {"settings": self.settings, "stages": _outline(search), "search": state}
        contents["warm_starts"] = [
            None if u is None else writer.add(u, canvas.ranks, _X) for u in warm
        ]
        writer.write(self.path, FORMAT_VERSION, contents)
        now = time.monotonic()
        self._due = now + (self.interval and max(self.interval, _THRIFT * (now - began)))

    def save_if_due(self, search: Search) -> None:
        """A full disk costs the checkpoint and not the search, so a failure only warns."""
        due = search.problem.ranks.any(time.monotonic() >= self._due)
        if not (due or search.finished):
            return
        try:
            self.save(search)
        except OSError as error:
            self._due = time.monotonic() + self.interval
            if not self._failing:
                warnings.warn(
                    f"the checkpoint {self.path} could not be written ({error.strerror or error}); "
                    "the run goes on, and the last good checkpoint stays",
                    stacklevel=4,
                )
            self._failing = True
        else:
            self._failing = False

    def restore(self, search: Search) -> bool:
        """Put the search where the file has it. False if there is no file."""
        ranks = search.problem.ranks
        if not ranks.any(self.path.exists()):
            return False
        with ranks.together():
            with self._opened() as arrays:
                contents = json.loads(str(arrays["state"]))
                settings, stages = dict(contents["settings"]), contents["stages"]
                search.state.stage = int(contents["search"]["stage"])
            self._check_run(settings, stages == _outline(search))
        canvas, device = search.canvas, search.problem.device
        canvas.reserve()
        with ranks.together():
            with self._opened() as arrays:
                state = contents["search"]
                for name in ("waiting", "done"):
                    state[name] = [_run(run, arrays, canvas.cell, device) for run in state[name]]
                state["last_versions"] = [
                    tensor_of(arrays, C).to(device) for C in state["last_versions"]
                ]
                search.state = State(**state)
                warm = [
                    u and tensor_of(arrays, u, solver.node_planes)
                    for solver, u in zip(canvas.solvers, contents["warm_starts"], strict=True)
                ]
            self._check_functions(search)
        for solver, u in zip(canvas.solvers, warm, strict=True):
            solver.solver.warm_start = u
        return True

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        """The file's arrays. Whatever goes wrong with them is the file's fault."""
        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
                    yield arrays
                    return
        except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.path} is not a checkpoint of optimize, or is damaged ({error}); "
                + _START_OVER
            ) from error
        raise ValueError(
            f"{self.path} has the checkpoint format {version}, and this torch_homo reads up to "
            f"{FORMAT_VERSION}; upgrade it"
        )

    def _check_run(self, stored: dict[str, Any], same_stages: bool) -> None:
        if changes := differences(stored, self.settings):
            listed = ", ".join(f"{name} was {old!r} and is {new!r}" for name, old, new in changes)
            raise ValueError(
                f"{self.path} belongs to a run with other settings: {listed}; "
                f"repeat those, or {_START_OVER}"
            )
        if not same_stages:
            raise ValueError(
                f"{self.path} was written by a version of torch_homo with other stages; "
                f"resume it with that version, or {_START_OVER}"
            )

    def _check_functions(self, search: Search) -> None:
        """Functions cannot be stored, but they can be asked their last question again."""
        state = search.state
        if not state.last_versions:
            return
        now = search.problem.goal.evaluate(state.last_versions, state.last_step)
        before = state.last_values[: len(now.values)]  # a target's entries may follow
        slack = 1e-4 * np.nan_to_num(now.scales)
        if len(before) < len(slack) or not np.allclose(now.values, before, 1e-4, slack, True):
            raise ValueError(
                f"{self.path} belongs to a run with another objective or other constraints; "
                f"repeat those, or {_START_OVER}"
            )


def _outline(search: Search) -> list[Any]:
    return [[s.name, list(s.shape), s.steps, len(s.starts), s.keep] for s in search.stages]


def _stored(run: Run, writer: Writer, cell: Orbits) -> dict[str, Any]:
    memory = {
        name: writer.add(value) if name in _SMALL else writer.add(value, cell.ranks)
        for name, value in run.memory.items()
    }
    steps = [dataclasses.asdict(step) for step in run.steps]
    return {
        **vars(run),
        "values": writer.add(run.values, cell.ranks),
        "memory": memory,
        "steps": steps,
    }


def _run(stored: dict[str, Any], arrays: Any, cell: Orbits, device: torch.device) -> Run:
    values = tensor_of(arrays, stored["values"], cell.span).to(device)
    memory = {
        name: tensor_of(arrays, entry)
        if name in _SMALL
        else tensor_of(arrays, entry, cell.span).to(device)
        for name, entry in stored["memory"].items()
    }
    steps, (broken, objective) = tuple(Step(**step) for step in stored["steps"]), stored["merit"]
    return Run(stored["origin"], values, memory, steps, (broken, objective))
