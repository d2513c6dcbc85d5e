"""A search's state in a file, from which it goes on as if it had never stopped.

The file is an ``.npz`` without pickles: ``format_version``, a JSON text ``state``, and the arrays
that the text refers to by ``{"array": name}``.
"""

from __future__ import annotations

import dataclasses
import json
import os
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..atomic import replacing
from .runs import Run, Step
from .search import Search, State

FORMAT_VERSION = 1

#: A checkpoint is due only when this many times the last one's writing has passed.
_THRIFT = 20
_START_OVER = "pass resume=False to replace it, or name another checkpoint"
#: Settings that a resumed search may change, and what a run's memory keeps on the host.
_FREE, _ON_HOST = ("device",), ("multipliers", "rate")


class Checkpoint:
    """Saves a search to ``path`` now and then, and restores it."""

    def __init__(
        self, path: str | os.PathLike[str], interval: float, settings: dict[str, Any]
    ) -> None:
        self.path, self.interval, self.settings = Path(path), interval, settings
        self._due, self._failing = time.monotonic() + interval, False

    def save(self, search: Search) -> None:
        """Replace the file. If that fails, the old one is whole."""
        began = time.monotonic()
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
        solvers = [] if search.finished else search.canvas.solvers
        contents = {
            "settings": self.settings,
            "stages": _outline(search),
            "search": search.state,
            "warm_starts": [solver.warm_start for solver in solvers],
        }
        arrays["state"] = json.dumps(contents, default=lambda item: _encoded(item, arrays))
        with replacing(self.path) as aside, open(aside, "wb") as file:
            np.savez(file, **arrays)
        now = time.monotonic()
        self._due = now + (self.interval and max(self.interval, _THRIFT * (now - began)))

    def save_if_due(self, search: Search) -> None:
        """A full disk costs the checkpoint and not the search, so a failure only warns."""
        if time.monotonic() < self._due and not search.finished:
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
        if not self.path.exists():
            return False
        contents = self._read()
        self._check_settings(contents["settings"])
        if contents["stages"] != _outline(search):
            raise ValueError(
                f"{self.path} was written by a version of torch_homo with other stages; "
                f"resume it with that version, or {_START_OVER}"
            )
        state, device = contents["search"], search.problem.device
        for name in ("waiting", "done"):
            state[name] = [_run(run, device) for run in state[name]]
        state["last_versions"] = [C.to(device) for C in state["last_versions"]]
        search.state = State(**state)
        self._check_functions(search)
        search.canvas.reserve()
        for solver, u in zip(search.canvas.solvers, contents["warm_starts"], strict=False):
            solver.warm_start = u
        return True

    def _read(self) -> dict[str, Any]:
        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                if (version := int(arrays["format_version"])) <= FORMAT_VERSION:
                    contents = json.loads(
                        str(arrays["state"]), object_hook=lambda item: _decoded(item, arrays)
                    )
                    return {k: contents[k] for k in ("settings", "stages", "search", "warm_starts")}
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.path} is not a checkpoint of optimize, or is damaged ({error}); "
                + _START_OVER
            ) from error
        raise ValueError(
            f"{self.path} has the checkpoint format {version}, and this torch_homo reads up to "
            f"{FORMAT_VERSION}; upgrade it"
        )

    def _check_settings(self, stored: dict[str, Any]) -> None:
        changes = [
            f"{name} was {value!r} and is {self.settings.get(name)!r}"
            for name, value in stored.items()
            if name not in _FREE and value != self.settings.get(name)
        ]
        if changes:
            raise ValueError(
                f"{self.path} belongs to a run with other settings: {', '.join(changes)}; "
                f"repeat those, or {_START_OVER}"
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


def _encoded(item: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(item, Tensor):
        arrays[name := f"array{len(arrays)}"] = item.detach().cpu().numpy()
        return {"array": name}
    return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}


def _decoded(item: dict[str, Any], arrays: Any) -> Any:
    return torch.from_numpy(arrays[item["array"]]) if set(item) == {"array"} else item


def _run(stored: dict[str, Any], device: torch.device) -> Run:
    memory = {k: v if k in _ON_HOST else v.to(device) for k, v in stored["memory"].items()}
    steps, (broken, objective) = tuple(Step(**step) for step in stored["steps"]), stored["merit"]
    return Run(stored["origin"], stored["values"].to(device), memory, steps, (broken, objective))
