"""Saving the state of a search, so that it can continue as if it had never stopped.

This file spells out the keys of format 1. They are independent of the names in the code, and must
stay as they are: a change needs a new ``FORMAT_VERSION``, and a reader for the old one.
"""

from __future__ import annotations

import json
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._solver.symmetry import orbits
from ...physics._response import Response
from ..options import Checkpoint
from .archive import STORED_STAGES, Writer, opened, steps_of, stored_steps, tensor_of
from .cells import probe
from .evaluation import Evaluation, evaluate
from .multistart import Multistart
from .problem import differences
from .state import Run, State

FORMAT_VERSION = 1

#: The attributes of ``State`` that are stored as they are, under the same keys.
_PLAIN_STATE = ("stage", "step", "count", "converged", "last_step", "last_values")
#: The attributes that are lists of runs.
_RUNS = ("waiting", "done")
#: Format 1 stores a response as one block-diagonal matrix. This is where each block lies.
_BLOCKS = {"stiffness": np.s_[:6, :6], "conductivity": np.s_[-3:, -3:]}
#: The entries of ``Run.memory`` that are on the host and equal on all ranks. The other entries have
#: one value for each orbit.
_REPLICATED = ("multipliers", "rate", "needed")
#: The dimension of a solver's warm start that is the x axis, along which the ranks cut it.
_X_DIM = 2
#: The time between two saves is at least this multiple of the time that the last one took.
_PAUSE_PER_SAVE_TIME = 20
_START_OVER = "pass resume=False to replace it, or name another checkpoint"


class CheckpointFile:
    """Saves a search at intervals, and restores it."""

    def __init__(self, options: Checkpoint, search: Multistart) -> None:
        self.path, self.options, self.search = Path(options.path), options, search
        self.problem, self.ranks = search.problem, search.problem.ranks
        self._due, self._failing = time.monotonic() + options.interval, False
        #: A summary of the stages. If the stored one differs, the stored position means nothing.
        self._outline = [
            [STORED_STAGES.get(s.name, s.name), list(s.shape), s.steps, len(s.starts), s.keep]
            for s in search.stages
        ]

    def save(self) -> None:
        """Replace the file. If that fails, the old file is intact."""
        began, writer, search = time.monotonic(), Writer(self.ranks), self.search
        state = {key: getattr(search.state, key) for key in _PLAIN_STATE}
        for key in _RUNS:
            state[key] = [self._stored_run(run, writer) for run in getattr(search.state, key)]
        if self.problem.formulation.sees_cell and search.state.last_realizations:
            state["last_values"] = self._evaluated().values.tolist()
        state["last_versions"] = [
            writer.add(torch.block_diag(*response.solved.values()))
            for response in search.state.last_realizations
        ]
        batches = [
            None if search.finished else cell.solver.warm_start
            for cell in search.domain.model.values()
        ]
        warm = [  # format 1 has one for each realization and quantity, in that order
            u if u is None else u[index : index + 1]
            for index in range(len(search.domain.thresholds))
            for u in batches
        ]
        warm_starts = [u if u is None else writer.add(u, search.domain.ranks, _X_DIM) for u in warm]
        contents = {"settings": self.problem.settings, "stages": self._outline, "search": state}
        writer.write(self.path, FORMAT_VERSION, contents | {"warm_starts": warm_starts})
        now, interval = time.monotonic(), self.options.interval
        self._due = now + (interval and max(interval, _PAUSE_PER_SAVE_TIME * (now - began)))

    def save_if_due(self) -> None:
        """Save if it is time, or the search has ended. A full disk only gives a warning."""
        if not (self.ranks.any(time.monotonic() >= self._due) or self.search.finished):
            return
        try:
            self.save()
            self._failing = False
        except OSError as error:
            if not self._failing:
                warnings.warn(
                    f"the checkpoint {self.path} could not be written ({error.strerror or error}); "
                    "the run goes on, and the last good checkpoint stays",
                    stacklevel=4,
                )
            self._due, self._failing = time.monotonic() + self.options.interval, True

    def resume(self) -> bool:
        """Restore the search from the file. False if there is none, or it is to be replaced."""
        if not (self.options.resume and self.ranks.any(self.path.exists())):
            return False
        with self.ranks.together():
            with self._opened() as arrays:
                contents = json.loads(str(arrays["state"]))
                settings, outline = dict(contents["settings"]), contents["stages"]
                self.search.state.stage = int(contents["search"]["stage"])
            self._check_settings(settings, outline)
        domain = self.search.domain  # setting up the stage's grid communicates, so it is done here
        domain.reserve()
        with self.ranks.together():
            with self._opened() as arrays:
                self.search.state = self._state_of(contents["search"], arrays)
                cells = list(domain.model.values())
                warm = [
                    u and tensor_of(arrays, u, cell.node_planes)
                    for cell, u in zip(
                        cells * len(domain.thresholds), contents["warm_starts"], strict=True
                    )
                ]
            self._check_functions()
        for index, cell in enumerate(cells):
            own = warm[index :: len(cells)]
            cell.solver.warm_start = None if any(u is None for u in own) else torch.cat(own)
        return True

    def _opened(self) -> Any:
        return opened(self.path, "a checkpoint of optimize", FORMAT_VERSION, _START_OVER)

    def _stored_run(self, run: Run, writer: Writer) -> dict[str, Any]:
        ranks = self.search.domain.ranks
        memory = {
            key: writer.add(value) if key in _REPLICATED else writer.add(value, ranks)
            for key, value in run.memory.items()
        }
        drained = {} if run.channels is None else {"channels": writer.add(run.channels, ranks)}
        return {
            **drained,
            "origin": run.origin,
            "values": writer.add(run.variables, ranks),
            "memory": memory,
            "steps": stored_steps(run.steps),
            "merit": run.score,
        }

    def _run_of(self, stored: dict[str, Any], arrays: Any) -> Run:
        def own_orbits(entry: dict[str, Any]) -> torch.Tensor:
            return tensor_of(arrays, entry, self.search.domain.cell.span).to(self.problem.device)

        memory = {
            key: tensor_of(arrays, entry) if key in _REPLICATED else own_orbits(entry)
            for key, entry in stored["memory"].items()
        }
        variables, steps = own_orbits(stored["values"]), steps_of(stored["steps"])
        channels = own_orbits(stored["channels"]) if "channels" in stored else None
        return Run(stored["origin"], variables, memory, steps, tuple(stored["merit"]), channels)

    def _state_of(self, stored: dict[str, Any], arrays: Any) -> State:
        state = {key: stored[key] for key in _PLAIN_STATE}
        state |= {key: [self._run_of(run, arrays) for run in stored[key]] for key in _RUNS}
        matrices = [tensor_of(arrays, x).to(self.problem.device) for x in stored["last_versions"]]
        blocks = {name: _BLOCKS[name] for name in self.problem.formulation.quantities}
        responses = [Response(**{name: x[at] for name, at in blocks.items()}) for x in matrices]
        return State(**state, last_realizations=responses)

    def _check_settings(self, settings: dict[str, Any], outline: list[Any]) -> None:
        if changes := differences(settings, self.problem.settings):
            raise ValueError(
                f"{self.path} belongs to a run with other settings: {changes}; "
                f"repeat those, or {_START_OVER}"
            )
        if outline != self._outline:
            raise ValueError(
                f"{self.path} was written by a version of torch_homo with other stages; "
                f"resume it with that version, or {_START_OVER}"
            )

    def _evaluated(self) -> Evaluation:
        """The functions at the last step's tensors. A fixed cell stands in for that step's own."""
        problem, state, shape = self.problem, self.search.state, self.search.domain.shape
        responses = state.last_realizations
        if problem.formulation.sees_cell:
            density = orbits.reduce(probe(shape, problem.dtype, problem.device), problem.symmetry)
            responses = [replace(x, cell=problem.source_of(density, shape)) for x in responses]
        return evaluate(problem.formulation, responses, state.last_step)

    def _check_functions(self) -> None:
        """Raise unless the objective and the constraints reproduce their last stored values."""
        state = self.search.state
        if not state.last_realizations:
            return
        now = self._evaluated()
        # After a density step, the stored values go on with the entries of the target.
        if not now.reproduces(state.last_values[: len(now.values)]):
            raise ValueError(
                f"{self.path} belongs to a run with another objective or other constraints; "
                f"repeat those, or {_START_OVER}"
            )
